//! Programs with several files, and files that are out of sight.

use pmbench_testing::programs::{marked, place};
use pmbench_testing::{Ended, Lab, ROOT};

fn app(lab: &Lab, steps: &str, more: &str) -> Ended {
    lab.app_with(&format!("setup = './it {{dir}}'\nrun = './it {{dir}} {steps}'\nrecover = './it {{dir}} print'\n{more}"))
}

fn check(lab: &Lab, options: &str, steps: &str) -> Ended {
    lab.sh("rm -rf out data/*");
    lab.run(&format!("crash check --out out {options} -- ./it data {steps}"))
}

/// `RULE FILE` for each finding.
fn files_named(lab: &Lab) -> Vec<String> {
    let findings = lab.findings("out");
    let name = |it: &serde_json::Value| {
        format!("{} {}", it["rule"].as_str().unwrap(), it["file"].as_str().unwrap())
    };
    findings["findings"].as_array().unwrap().iter().map(name).collect()
}

#[test]
fn a_crash_takes_all_files_at_one_instant() {
    let lab = Lab::with_program("files.c", "");
    app(&lab, "set", "").expect(0, &[]);
    app(&lab, "set-badly", "").expect(1, &[]).snapshot();
    let finding = lab.finding("not-atomic");
    assert_eq!(place(&finding), marked("files.c", "log"));
    assert_eq!(
        (&finding["lost"][0]["file"], &finding["lost"][0]["address"]),
        (&"log".into(), &64.into())
    );

    lab.run("crash replay out not-atomic --out image").expect(1, &[]);
    assert_eq!(lab.sh("./it image/crash.img print"), "1 0");
    lab.run("crash images out/tests/test/trace --out images").expect(0, &[]);
    assert_eq!(lab.list("images/000000.img"), ["data", "log"]);
}

#[test]
fn what_the_kernel_copies_for_a_recovery_counts_as_read() {
    let lab = Lab::with_program("files.c", "");
    let recover = "./it {dir}; copy=$(mktemp -p {dir}/..); cat {dir}/log >$copy; cksum <$copy";
    lab.app_with(&format!(
        "setup = './it {{dir}}'\nrun = './it {{dir}} set-badly'\nrecover = '{recover}'"
    ))
    .expect(1, &[]);
    assert_eq!(place(&lab.finding("multiple-final-states")), marked("files.c", "log"));
}

#[test]
fn files_may_be_made_grown_and_renamed() {
    let lab = Lab::with_program("files.c", "-DFIXED");
    for steps in
        ["grow", "segment", "write-synced manifest.new install sync set", "set write notes"]
    {
        let promise = if steps.contains("install") { "promise = 'durable'" } else { "" };
        app(&lab, steps, promise).expect(0, &[]);
        assert!(lab.findings("out")["operations"][0]["states"].as_u64() >= Some(2), "{steps}");
    }
    app(&lab, "segment-early", "").expect(1, &[]);
    assert_eq!(lab.verdicts(), ["not-atomic"]);

    lab.compile("files.c", "");
    app(&lab, "grow", "").expect(1, &[]);
    assert_eq!(place(&lab.finding("multiple-final-states")), marked("files.c", "grown"));
}

#[test]
fn a_file_that_no_image_shows_truly_stops_the_test() {
    let lab = Lab::with_program("files.c", "");
    for (steps, named) in [
        ("set write-synced journal", &["untraced-file {dir}/journal"][..]),
        ("segment-unsynced", &["unsynced-change {dir}/segment"]),
        ("set write manifest.new install sync", &["unsynced-change {dir}/manifest"]),
        ("set write-synced manifest.new install", &["unsynced-change {dir}/manifest"]),
        ("set write-synced $PWD/synced", &["untraced-file synced"]),
    ] {
        app(&lab, steps, "").expect(2, &[]).snapshot_errors();
        assert_eq!(files_named(&lab), named, "{steps}");
        assert_eq!(lab.verdicts(), [""; 0]);
    }
    for (test, named) in [
        (
            "setup = './it {dir} segment'\nrun = './it {dir} set drop-segment'\nrecover = './it {dir} print'",
            "unsynced-change {dir}/segment",
        ),
        (
            "run = 'LOG=$PWD/log ./it {dir} set'\nrecover = 'LOG=$PWD/log ./it {dir} print'",
            "untraced-file log",
        ),
        (
            "run = './it {dir} set write $PWD/state'\nrecover = './it {dir} read $PWD/state'",
            "untraced-file state",
        ),
        // `cat` has the kernel copy the file, and `test` only looks at it.
        (
            "run = './it {dir} set write-synced manifest.new install'\nrecover = 'cat {dir}/manifest; true'",
            "unsynced-change {dir}/manifest",
        ),
        (
            "run = './it {dir} set write flag'\nrecover = 'test -e {dir}/flag; echo $?'",
            "untraced-file {dir}/flag",
        ),
    ] {
        lab.app_with(test).expect(2, &[named.split_once(' ').unwrap().1]);
        assert_eq!(files_named(&lab), [named]);
    }

    lab.write("known", "untraced-file journal\n");
    app(&lab, "set write journal", "suppress = 'known'\npromise = 'durable'").expect(0, &[]);
    lab.app_with(
        "setup = 'ln -s data {dir}/link'\nrun = './it {dir} set'\nrecover = './it {dir} print'",
    )
    .refuses();
}

#[test]
#[ignore = "needs sqlite3"]
fn sqlite_is_sent_to_a_real_file_system() {
    let lab = Lab::new();
    for (journal, name) in [("delete", "pool-journal"), ("wal", "pool-wal")] {
        let sqlite =
            format!("sqlite3 {{pool}} 'pragma mmap_size=1000000; pragma journal_mode={journal};");
        let test = format!(
            "setup = \"{sqlite} create table t(a)'\"\nrun = \"{sqlite} select * from t; insert into t values(2)'\"\nrecover = \"{sqlite} select * from t'\""
        );
        lab.app_with(&test).expect(2, &[name, "--on ext4-nvme"]);
        assert_eq!(lab.verdicts(), [""; 0]);
    }
}

#[test]
fn a_check_takes_files_and_folders_and_names_what_it_was_not_given() {
    let lab = Lab::with_program("files.c", "");
    for options in ["--pm data", "--pm data/log --pm data/data --trace"] {
        check(&lab, options, "set").expect(0, &[]);
        check(&lab, options, "set-badly").expect(1, &["offset 0x40 of data/log"]);
        assert_eq!(lab.errors(), [format!("missing-flush {}", marked("files.c", "log"))]);
    }
    lab.run("crash images out/trace --out images").expect(0, &[]);
    assert_eq!(lab.list("images/000000.img"), ["data", "log"]);

    check(&lab, "--pm data", "set write ../notes write data.lock").expect(0, &[]);
    for (options, steps, named) in [
        ("--pm data/data", "set", "untraced-file data/log"),
        ("--pm data", "set write notes", "untraced-file data/notes"),
        (
            "--pm data/data --pm data/log",
            "set write data-journal",
            "untraced-file data/data-journal",
        ),
        ("--pm data", "segment-unsynced", "unsynced-change data/segment"),
    ] {
        check(&lab, options, steps).refuses();
        assert_eq!(files_named(&lab), [named]);
    }
    check(&lab, "--pm data", "print").refuses();
}

#[test]
#[ignore = "needs libpmemobj-dev"]
fn a_pool_set_is_checked_and_crashed() {
    let lab = Lab::with_program("counter.c", "-lpmemobj");
    let make_set = "printf 'PMEMPOOLSET\\n8M %s/one\\n16M %s/two\\n'";
    let check = |step: &str| {
        lab.sh(&format!("rm -rf out data/*; {make_set} $PWD/data $PWD/data >my.set"));
        lab.run(&format!("crash check --out out --pm my.set -- ./it my.set {step}"))
    };
    let second = marked("counter.c", "second");
    check("add").expect(0, &[]);
    check("add-badly").expect(1, &["of data/two"]);
    assert_eq!(place(&lab.finding("unlogged-store")), second);

    lab.write("make-set", format!("{make_set} $1 $1 >$1/set"));
    let app = |step: &str| {
        lab.app_with(&format!(
            "setup = ['sh make-set {{dir}}', './it {{dir}}/set']\nrun = './it {{dir}}/set {step}'\nrecover = './it {{dir}}/set'"
        ))
    };
    app("add").expect(0, &[]);
    app("add-badly").expect(1, &[]);
    let finding = lab.finding("multiple-final-states");
    assert_eq!((place(&finding), &finding["lost"][0]["file"]), (second, &"two".into()));
    // A flush would not mend it.
    assert!(finding["is_unlogged"] == true && finding["fix"].as_str().unwrap().contains("TX_ADD"));
    lab.run("crash replay out multiple-final-states --out image").expect(1, &[]);
    assert_eq!(lab.sh("./it image/crash.img/set"), "1 0");
}

#[test]
fn a_trace_and_a_corpus_of_format_2_open() {
    let lab = Lab::with_program("files.c", "");
    let fixtures = format!("{ROOT}/tests/fixtures");
    lab.sh(&format!(
        "cp '{fixtures}/trace-format-2' trace; cp -r '{fixtures}/corpus-format-2' out"
    ));
    lab.run("crash trace trace").expect(0, &[]).snapshot();
    lab.run("crash images trace --out images").expect(0, &[]);
    assert_eq!(lab.sh("./it images/$(ls images | grep img | tail -1) print"), "1 1\nsegment 7");

    lab.run("report out").expect(0, &[]);
    lab.run("crash replay out case-0 --out case").expect(1, &[]).prints(&["the same image"]);
    assert_eq!(lab.list("case/start.img"), ["data", "log"]);
}
