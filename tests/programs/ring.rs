//! Our own ring buffer, in a Rust program: as it is, and without each fence of an append.

use std::path::Path;

use pmbench_testing::Lab;
use pmbench_testing::ROOT;
use pmbench_testing::programs::{PROGRAMS, marked};

const TEST: &str =
    "setup = './it {pool} format'\nrun = './it {pool} append'\nrecover = './it {pool} print'";
/// Each fence, as the text that it is part of and that text without it.
const FENCES: [(&str, &str); 2] = [
    ("self.stores.fence();\n        store_padded(head", "\n        store_padded(head"),
    ("header.encode());\n        self.stores.fence();", "header.encode());\n"),
];

/// Builds `./it` on a copy of the library, in a workspace like ours.
fn build(lab: &Lab, (old, new): (&str, &str)) {
    let ring = std::fs::read_to_string(format!("{ROOT}/mitigation/src/ring/mod.rs")).unwrap();
    assert!(old.is_empty() || ring.matches(old).count() == 1, "{old}");
    let manifest = std::fs::read_to_string(format!("{ROOT}/Cargo.toml")).unwrap();
    let shared = &manifest
        [manifest.find("[workspace.package]").unwrap()..manifest.find("[workspace.lints").unwrap()];
    let own = "[package]\nname = 'it'\nedition = '2024'\n[[bin]]\nname = 'it'\npath = 'ring.rs'\n[profile.release]\ndebug = true\n\
               [dependencies]\npmbench-annotate.path = 'annotate'\npmbench-mitigation.path = 'mitigation'\n[workspace.lints]\n";
    lab.write("Cargo.toml", [own, shared].concat());
    lab.sh(&format!("cp -r '{ROOT}/mitigation' '{ROOT}/crash/annotate' '{ROOT}/Cargo.lock' '{PROGRAMS}/ring.rs' ."));
    lab.write("mitigation/src/ring/mod.rs", ring.replacen(old, new, 1));
    let (cargo, home) = (
        Path::new(env!("CARGO")),
        option_env!("CARGO_HOME").map(|home| format!("CARGO_HOME='{home}'")),
    );
    let tools = format!(
        "{} RUSTC='{}' '{}'",
        home.unwrap_or_default(),
        cargo.with_file_name("rustc").display(),
        cargo.display()
    );
    lab.sh(&format!(
        "{tools} build --quiet --offline --release --target-dir built; cp built/release/it it"
    ));
}

fn check(lab: &Lab) -> pmbench_testing::Ended {
    lab.sh("rm -rf out pool; ./it pool format");
    lab.run("crash check --out out --pm pool -- ./it pool append")
}

#[test]
fn the_ring_passes_and_fails_without_either_fence() {
    let lab = Lab::new();
    build(&lab, ("", ""));
    check(&lab).expect(0, &[]);
    lab.app_with(&format!("{TEST}\ncrash.strategy = 'exhaustive'")).expect(0, &[]);
    assert_eq!(lab.verdicts(), ["atomic"; 4]);
    lab.check("", "forget").expect(1, &[]);
    assert_eq!(lab.found(None), [format!("epoch-not-durable {}", marked("ring.rs", "epoch"))]);

    build(&lab, FENCES[0]);
    lab.app_with(TEST).expect(1, &[]).prints(&["not-atomic", "not-robust"]);
    assert!(lab.finding("not-atomic")["diff"].as_str().unwrap().contains("+damaged: [1]"));
    assert!(lab.finding("not-robust")["stack"].to_string().contains("Ring::commit"));

    build(&lab, FENCES[1]);
    check(&lab).expect(1, &["missing-fence"]);
    lab.app_with(TEST).expect(1, &[]);
    assert_eq!(lab.verdicts()[0], "multiple-final-states");
}
