//! A result folder is claimed before any work, and no result in it is lost.

use std::fs::File;
use std::process::Command;

use nix::sys::signal::Signal;
use pmbench_testing::{Lab, ROOT, wait_for};
use serde_json::Value;

const NULL_TARGET: &str = "[[target]]\nname = 'null'\nengine = 'null'";
const TEST: &str = "name = 'store'\nrecover = './it {pool} print'\n";
const FUZZ: &str = "run = 'echo i 1 | ./it {pool}'\nrecover = 'echo p | ./it {pool}'\n\
                    [fuzz]\ncommand = './it {pool}'\nseeds = ['i 1']";

/// With `good.toml` and `faulty.toml`, which have one name.
fn two_programs() -> Lab {
    let lab = Lab::with_program("store.c", "");
    lab.write("good.toml", format!("{TEST}run = './it {{pool}} set'"));
    lab.write("faulty.toml", format!("{TEST}run = './it {{pool}} set-badly'"));
    lab
}

fn error_count(findings: &Value) -> usize {
    let findings = findings["findings"].as_array().unwrap();
    findings.iter().filter(|finding| finding["severity"] == "error").count()
}

#[test]
fn crash_tests_that_start_together_get_a_folder_each() {
    let lab = two_programs();
    let running =
        ["faulty", "good", "good", "good"].map(|test| lab.start(&format!("crash app {test}.toml")));
    assert_eq!(running.map(|it| it.wait().code.unwrap()), [1, 0, 0, 0]);
    let folders = lab.list("results");
    let has_errors =
        |folder: &&String| error_count(&lab.findings(&format!("results/{folder}"))) > 0;
    assert_eq!((folders.len(), folders.iter().filter(has_errors).count()), (4, 1), "{folders:?}");
}

#[test]
fn sweeps_that_start_together_get_a_folder_each() {
    let lab = Lab::with(NULL_TARGET);
    let running = [(); 3].map(|()| lab.start("sweep test.toml"));
    assert_eq!(running.map(|it| it.wait().code.unwrap()), [0; 3]);
    let folders = lab.list("results");
    assert_eq!(folders.len(), 3);
    for folder in folders {
        assert_eq!(lab.rows(&format!("results/{folder}/runs.csv")).len(), 1);
    }
}

#[test]
fn a_folder_that_will_not_do_is_refused_before_any_work() {
    let lab = Lab::new();
    let work = "touch worked";
    lab.write("test.toml", format!("setup = '{work}'\n{FUZZ}"));
    let holder = lab.start("crash check --pm pool --out busy -- sh -c ': >ready; sleep 900'");
    wait_for("the first command", || lab.path("ready").exists().then_some(()));
    for out in ["busy", "test.toml", "test.toml/out", "/proc/out", "."] {
        for command in [
            format!("measure --out {out} -- {work}"),
            format!("crash check --pm pool --out {out} -- {work}"),
            format!("crash app test.toml --out {out}"),
            format!("crash fuzz test.toml --time 1s --out {out}"),
            format!("report {ROOT}/tests/fixtures/results-format-1 --out {out}"),
        ] {
            lab.run(&command).expect(2, &[out, "--out"]);
            assert!(!lab.path("worked").exists(), "{command}");
        }
    }
    holder.signal(Signal::SIGINT).expect(130, &[]);
}

#[test]
#[ignore = "needs root, and unshare"]
fn a_full_disk_is_refused_before_any_work() {
    let lab = Lab::new();
    let script = "mount -t tmpfs -o size=64k none data && exec \"$@\"";
    let wrapper = ["unshare", "--mount", "sh", "-c", script, "sh"];
    let refused = lab.start_under(&wrapper, "measure --out data/out -- touch worked").wait();
    refused.refuses();
    assert!(!lab.path("worked").exists());
}

#[test]
fn findings_are_printed_although_they_cannot_be_written() {
    let lab = two_programs();
    // The command itself puts a folder, or a file, in the place of one of the results.
    for (block, file) in
        [("mkdir -p", "program.json"), ("mkdir -p", "report.html"), ("touch", "tests")]
    {
        lab.sh("rm -rf out");
        lab.write(
            "blocked.toml",
            format!("setup = '{block} out/{file}'\n{}", lab.read("faulty.toml")),
        );
        lab.run("crash app blocked.toml --out out").expect(2, &[file]).prints(&["store.c:"]);
    }

    lab.sh("rm -rf out");
    let script = "mkdir out/program.json; ./it pool set-badly";
    let checked = lab.run(&format!("crash check --pm pool --out out -- sh -c '{script}'"));
    checked.expect(2, &["missing-flush", "store.c:", "program.json"]);
}

#[test]
fn a_resume_by_another_version_is_recorded_and_said_and_keeps_a_merge_from_mixing() {
    let lab = Lab::with(NULL_TARGET);
    let sweep = |shard: u8, options: &str| {
        let points = "--set workload.bs=4k,8k --set sweep.repetitions=2";
        lab.run(&format!("sweep test.toml {points} --shard {shard}/2 --out {shard} {options}"))
    };
    sweep(1, "").expect(0, &[]);
    sweep(2, "").expect(0, &[]);
    let current = env!("CARGO_PKG_VERSION");
    let manifest = |shard: u8| -> Value {
        serde_json::from_str(&lab.read(&format!("{shard}/manifest.json"))).unwrap()
    };
    lab.write("1/manifest.json", lab.read("1/manifest.json").replace(current, "0.0.7"));

    // With nothing left to do, this version adds nothing.
    sweep(1, "--resume").expect(0, &[]);
    assert_eq!(manifest(1)["version_changes"], serde_json::json!([]));

    lab.sh("sed -i '$d' 1/runs.csv");
    sweep(1, "--resume").expect(0, &["0.0.7", current]);
    let (first, change) = (&manifest(1)["pmbench"], &manifest(1)["version_changes"][0]);
    assert!(first == "0.0.7" && change["pmbench"] == current && change["finished_before"] == 1);
    lab.run("report 1").expect(0, &["0.0.7", current]);
    lab.run("merge 1 2 --out merged").expect(2, &["0.0.7"]);
    assert!(!lab.path("merged").exists());
}

#[test]
fn a_corpus_that_another_version_resumes_says_so() {
    let lab = Lab::with_program("slots.c", "");
    lab.write("test.toml", FUZZ);
    let fuzz = |options| lab.run(&format!("crash fuzz test.toml --time 200ms --jobs 1 {options}"));
    fuzz("").expect(0, &[]);
    let folder = format!("results/{}", lab.list("results")[0]);
    // The first release wrote no such file.
    lab.sh(&format!("rm {folder}/fuzz.json"));
    fuzz("--resume").expect(0, &[]).prints(&["0.1.0", env!("CARGO_PKG_VERSION")]);
    let manifest: Value = serde_json::from_str(&lab.read(&format!("{folder}/fuzz.json"))).unwrap();
    assert_eq!(manifest["pmbench"], "0.1.0");
    assert_eq!(manifest["version_changes"][0]["pmbench"], env!("CARGO_PKG_VERSION"));
}

#[test]
fn a_huge_or_endless_manifest_is_refused_at_once() {
    let lab = Lab::new();
    for (fixture, file) in [
        ("results-format-1", "manifest.json"),
        ("crash-format-1", "campaign.json"),
        ("crash-format-1", "tests/t/result.json"),
        ("program-format-1", "program.json"),
    ] {
        lab.sh(&format!("rm -rf out; cp -r '{ROOT}/tests/fixtures/{fixture}' out"));
        let path = lab.path(&format!("out/{file}"));
        File::options().write(true).open(&path).unwrap().set_len(3 << 30).unwrap();
        lab.run("report out").refuses();

        std::fs::remove_file(&path).unwrap();
        assert!(Command::new("mkfifo").arg(&path).status().unwrap().success());
        lab.run("report out").expect(2, &[file]);
    }
}
