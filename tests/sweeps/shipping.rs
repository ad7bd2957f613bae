//! What is installed: the package, the completions and the man pages.

use serde_json::Value;

use pmbench_testing::{Lab, assert_mentions, binary, shell};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// Else `cargo install --git` asks which one is meant.
#[test]
fn only_one_package_has_a_binary() {
    let listed = shell(&format!(
        "'{}' metadata --offline --no-deps --format-version 1 --manifest-path '{ROOT}/Cargo.toml'",
        env!("CARGO")
    ));
    let metadata: Value = serde_json::from_str(&listed).unwrap();
    let targets = metadata["packages"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|package| package["targets"].as_array().unwrap());
    assert_eq!(
        Vec::from_iter(
            targets.filter(|target| target["kind"][0] == "bin").map(|target| &target["name"])
        ),
        ["pmbench"]
    );
}

#[test]
#[ignore = "needs dpkg-dev, man-db, cc and root"]
fn the_package_works_without_the_checkout() {
    let binary = binary();
    let lab = Lab::with_program("slots.c", "");
    lab.configure("[[target]]\nname = 'memory'\nmemory = 'dram'");
    let control = lab.sh(&format!(
        "deb=$('{ROOT}/setup/package' '{binary}' .) && dpkg-deb -x $deb root && dpkg-deb -f $deb"
    ));
    assert_mentions(&control, &["Package: pmbench", "Depends: libc6"]);
    lab.write("script", format!("mount -t tmpfs none '{ROOT}' && PATH=$PWD/root/usr/bin:$PATH && pmbench init kernel-module && \
        pmbench sweep test.toml --out out && echo i 1 | pmbench crash check --pm pool -- ./it pool 2>&1"));
    assert_mentions(
        &lab.sh("unshare --mount sh script"),
        &["report.html", "make -C pm_mitigation"],
    );
    assert_eq!(
        lab.sh(&format!(
            "diff -rq pm_mitigation '{ROOT}/mitigation/kernel' | grep -v '^Only in {ROOT}' || true"
        )),
        ""
    );
    assert!(lab.path("pm_mitigation/Makefile").exists());
    assert_eq!(lab.sh(&format!("diff -r root/usr/share/doc/pmbench/docs '{ROOT}/docs'")), "");

    lab.write(
        "main.c",
        "#include <pmbench_mitigation.h>\nint main(void) { return !pmbench_writer_new(0); }",
    );
    lab.sh("export LD_LIBRARY_PATH=root/usr/lib/x86_64-linux-gnu; \
            cc main.c -Iroot/usr/include -L$LD_LIBRARY_PATH -lpmbench_mitigation && ./a.out");

    let page =
        |name: &str| lab.sh(&format!("MANWIDTH=110 man -l root/usr/share/man/man1/{name}.1.gz"));
    assert_mentions(&page("pmbench"), &["pmbench-sweep(1)", "128+N"]);
    assert_mentions(
        &page("pmbench-crash-fuzz"),
        &["--until-error", "pmbench crash fuzz store.toml --time 10min\n"],
    );
    let complete = |words: &str| {
        let script = format!(
            ". root/usr/share/bash-completion/completions/pmbench; COMP_WORDS=({words}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1)); \
            _pmbench pmbench \"${{COMP_WORDS[-1]}}\" \"${{COMP_WORDS[-2]}}\"; echo ${{COMPREPLY[*]}}"
        );
        lab.write("script", script);
        lab.sh("bash script").trim().to_owned()
    };
    assert_eq!(
        ["pmbench crash fu", "pmbench sweep --exec", "pmbench _"].map(complete),
        ["fuzz", "--executor", ""]
    );
}

#[test]
#[ignore = "needs what `pmbench setup` installs"]
fn setup_finds_its_work_done() {
    let lab = Lab::new();
    lab.run("setup 6.12").expect(0, &[]).snapshot_about(&["pmbench crash"]);
    lab.run("setup latest").refuses();
}

#[test]
#[ignore = "needs root"]
fn on_another_system_the_set_up_says_what_is_needed_and_changes_nothing() {
    let lab = Lab::new();
    lab.write("os-release", "PRETTY_NAME=\"Ubuntu 24.04\"\nID=ubuntu\nVERSION_ID=\"24.04\"\n");
    lab.write("tool", "#!/bin/sh\necho \"${0##*/} $1\" >>$CALLS\nexit 100\n");
    lab.sh("for name in apt-get apt-cache sudo cargo rustup; do install -D tool bin/$name; done");
    for (command, need) in [
        (format!("'{}' setup", binary()), "busybox"),
        (format!("'{ROOT}/setup/test'"), "setup/test quick"),
    ] {
        lab.write("script", format!("mount --bind os-release /etc/os-release; CALLS=$PWD/calls PATH=$PWD/bin:$PATH {command} 2>&1; echo status $?"));
        assert_mentions(&lab.sh("unshare --mount sh script"), &["Ubuntu 24.04", need, "status 2"]);
    }
    assert_eq!(lab.read("calls"), "apt-cache show\n".repeat(2));
}
