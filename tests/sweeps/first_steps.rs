//! What a new user does first.

use std::process::{Command, Stdio};

use pmbench_testing::{Lab, assert_mentions, binary, number};

#[test]
fn the_quick_config_runs_without_root_and_leaves_only_results() {
    let lab = Lab::new();
    lab.run_without_root("init").expect(0, &[]).snapshot();
    let swept = lab.run_without_root("sweep --quick quick.toml");
    swept.expect(0, &["[1/9]", "ETA"]);
    swept.prints(&["current-fs", "tmpfs", "mapped-dram", "GiB/s", "s/GiB", "quick"]);

    assert_eq!(lab.list(""), ["data", "pmbench", "quick.toml", "results", "tmp"]);
    let [folder] = &lab.list("results")[..] else { panic!("not one result folder") };
    assert!(folder.starts_with("quick-2"), "{folder}");
    let folder = format!("results/{folder}");
    assert_eq!(
        lab.list(&folder),
        [
            ".derived",
            "counters.csv",
            "energy.csv",
            "figures",
            "latency.csv",
            "manifest.json",
            "output.csv",
            "profile.csv",
            "report.html",
            "report.tex",
            "runs.csv",
            "samples.csv",
            "summary.csv",
            "tables"
        ]
    );
    let runs = lab.rows(&format!("{folder}/runs.csv"));
    assert_eq!(runs.len(), 9);
    for run in &runs {
        assert_eq!([&run["status"], &run["quick"]], ["ok", "true"]);
        assert!(number(run, "bandwidth_gib_s") > 0.0 && number(run, "runtime_s") < 1.0);
    }
    let figure = lab.read(&format!("{folder}/figures/efficiency.svg"));
    assert_mentions(&figure, &["(GiB/s", "(s/GiB", "mapped-dram", "quick"]);
}

#[test]
fn init_never_overwrites() {
    let lab = Lab::new();
    lab.write("nova.toml", "mine");
    lab.run("init nova").refuses();
    assert_eq!(lab.read("nova.toml"), "mine");
    lab.run("init quik").refuses();
}

#[test]
fn a_dry_run_prints_the_plan_and_writes_nothing() {
    let lab = Lab::with("[[target]]\nname = 'files'\ndirectory = 'data'");
    let plan = lab.sweep("--dry-run --set workload.numjobs=1,2 --set workload.runtime=1h");
    plan.expect(0, &[]).snapshot_about(&["2 h"]).prints(&["files numjobs=1", "files numjobs=2"]);
    assert!(!lab.path("out").exists());
    lab.assert_cleaned_up();
}

#[test]
fn doctor_examines_the_machine_and_a_config() {
    let lab = Lab::with("[[target]]\nname = 'lost'\ndirectory = 'nowhere'");
    lab.run_without_root("doctor").expect(0, &[]).prints(&["/proc/stat", "NOVA", "root"]);
    lab.run("doctor test.toml").expect(2, &[]).snapshot_errors().snapshot_about(&["lost"]);
    lab.run("sweep test.toml").expect(2, &[]).snapshot_about(&["lost"]).snapshot_errors();
    assert!(!lab.path("results").exists());
}

#[test]
fn a_closed_pipe_costs_no_results() {
    let lab = Lab::with("[[target]]\nname = 'null'\nengine = 'null'");
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut command = Command::new(binary());
    command
        .args(["sweep", "test.toml", "--out", "out"])
        .current_dir(lab.path(""))
        .stdin(Stdio::null());
    assert!(command.stdout(writer.try_clone().unwrap()).stderr(writer).status().unwrap().success());
    assert_eq!(lab.rows("out/summary.csv").len(), 1);
}

#[test]
#[ignore = "needs script, from bsdutils"]
fn a_terminal_gets_a_bar_with_an_eta() {
    let lab = Lab::with("[[target]]\nname = 'null'\nengine = 'null'");
    let on_terminal =
        ["sh", "-c", r#"TERM=xterm exec script -qec "stty cols 90; '$0' $*" /dev/null"#];
    let shown = lab.start_under(&on_terminal, "sweep test.toml --set sweep.repetitions=2").wait();
    shown.expect(0, &[]).prints(&["] 1/2, ETA 1 s: null numjobs=1", "[2/2] null"]);
}
