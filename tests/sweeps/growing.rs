//! Sweeps that grow: `--extend`, `--retry-failed`, and the end of `--dry-run`.

use std::collections::BTreeSet;

use pmbench_testing::{FILES, Lab, Row, assert_mentions};

/// Each run notes its value in `done`, and fails while there is a file `broken-VALUE`.
const COMMANDS: &str = "[sweep]\nrepetitions = 2\nidle = '100ms'\ninterval = '20ms'\n[workload]\n\
    command = 'echo {n} >>done; [ ! -e broken-{n} ]'\noperations = '{n}'\nparameters.n = [2, 8]\n";
const MORE: &str = "[[target]]\nname = 'more'\ndirectory = 'data'\n";

fn lab() -> Lab {
    let lab = Lab::new();
    lab.write("test.toml", format!("{COMMANDS}{FILES}"));
    lab
}

fn runs_done(lab: &Lab) -> usize {
    lab.read("done").lines().count()
}

#[track_caller]
fn assert_each_point_once(runs: &[Row], count: usize) {
    let point = |row: &Row| ["target", "n", "repetition"].map(|column| row[column].clone());
    let numbers: BTreeSet<_> = runs.iter().map(|row| &row["run"]).collect();
    let points: BTreeSet<_> = runs.iter().map(point).collect();
    assert_eq!([runs.len(), numbers.len(), points.len()], [count; 3]);
    assert!(runs.iter().all(|row| row["operations"] == row["n"]), "{runs:?}");
}

#[test]
fn an_extension_runs_only_what_was_added() {
    let lab = lab();
    lab.sweep("").expect(0, &[]);
    let first = lab.read("out/runs.csv");

    let more_values = "--resume --set workload.parameters.n=1,2,4,8";
    lab.sweep(more_values).refuses();
    lab.sweep(&format!("{more_values} --extend --dry-run")).prints(&["4 runs after the 4"]);
    lab.sweep(&format!("{more_values} --extend")).expect(0, &[]);
    assert_each_point_once(&lab.runs(), 8);

    lab.write("test.toml", format!("{COMMANDS}{MORE}{FILES}"));
    let all = format!("{more_values} --set sweep.repetitions=3");
    lab.sweep(&format!("{all} --extend")).expect(0, &[]);
    assert_each_point_once(&lab.runs(), 24);
    assert!(lab.read("out/runs.csv").starts_with(&first));

    lab.sweep(&all).expect(0, &["nothing is left"]);
    assert_eq!(runs_done(&lab), 24);
    let manifest = lab.manifest();
    assert_eq!((&manifest["planned_runs"], &manifest["expected_runs"]), (&24.into(), &24.into()));
    assert_eq!(lab.rows("out/summary.csv").len(), 8);
}

#[test]
fn an_extension_may_not_drop_or_change_anything() {
    let lab = lab();
    lab.sweep("").expect(0, &[]);
    let before = lab.tree("out");
    for change in [
        "workload.parameters.n=2,4",
        "workload.parameters.m=1",
        "target.files.directory=tmp",
        "sweep.repetitions=1",
        "sweep.seed=2",
    ] {
        lab.sweep(&format!("--resume --extend --set {change}")).refuses();
    }
    lab.sweep("--extend").expect(2, &["--resume"]);
    assert!(before == lab.tree("out"));
}

#[test]
fn a_single_strategy_grows_into_a_list() {
    let lab = Lab::with(
        "[[target]]\nname = 'a'\nmemory = 'dram'\nmitigation = { strategy = 'semaphore', limit = 1 }",
    );
    lab.sweep("").expect(0, &[]);
    lab.sweep("--resume --extend --set target.a.mitigation.strategy=none,semaphore").expect(0, &[]);
    let strategies = Vec::from_iter(lab.runs().into_iter().map(|row| row["strategy"].clone()));
    assert_eq!(strategies, ["semaphore", "none"]);
}

#[test]
fn a_job_files_single_value_grows_into_a_column_and_a_name() {
    let lab = Lab::new();
    lab.write("a.fio", "[a]\ndirectory=data\nsize=64k\n");
    let sweep = "sweep a.fio --out out --set sweep.idle=0 --set workload.loops=";
    lab.run(&format!("{sweep}2")).expect(0, &[]);
    lab.run(&format!("{sweep}1,2 --resume --extend")).expect(0, &[]);
    let cells = |row: Row| ["target", "loops", "bytes"].map(|column| row[column].clone()).join("|");
    let runs = Vec::from_iter(lab.runs().into_iter().map(cells));
    assert_eq!(runs, ["a loops=2|2|131072", "a loops=1|1|65536"]);
}

#[test]
#[ignore = "needs fio"]
fn an_extension_that_would_change_the_driver_is_refused() {
    let lab = Lab::new();
    lab.write("a.fio", "[a]\ndirectory=data\nsize=64k\n");
    let sweep = "sweep a.fio --out out --set sweep.idle=0 --set workload.ioengine=psync,sync";
    lab.run(sweep).expect(0, &[]);
    lab.run(&format!("{sweep},mmap --resume --extend")).refuses();
    assert_eq!(lab.runs().len(), 2);
}

#[test]
fn shards_that_are_extended_alike_merge() {
    let lab = lab();
    let extension = "--resume --extend --set workload.parameters.n=1,2,4,8";
    let sweep = |shard, options| {
        lab.run(&format!("sweep test.toml --shard {shard}/2 --out {shard} {options}"))
            .expect(0, &[]);
    };
    for (shard, options) in [(1, ""), (2, ""), (1, extension)] {
        sweep(shard, options);
    }
    lab.run("merge 1 2 --out out").expect(2, &["workload"]);
    sweep(2, extension);
    lab.run("merge 1 2 --out out").expect(0, &[]);
    assert_each_point_once(&lab.runs(), 8);
    assert_eq!(runs_done(&lab), 8);
}

#[test]
fn failed_runs_are_done_again_and_the_others_keep_their_baseline() {
    // With one of the two, the first run is among the failed ones.
    for broken in ["broken-2", "broken-8"] {
        let lab = lab();
        lab.write(broken, "");
        lab.sweep("").expect(1, &[]);
        let good = Vec::from_iter(lab.runs().into_iter().filter(|row| row["status"] == "ok"));
        lab.sweep("--resume").expect(1, &["nothing is left"]);

        std::fs::remove_file(lab.path(broken)).unwrap();
        lab.sweep("--resume --retry-failed").expect(0, &["2 failed runs"]);
        let runs = lab.runs();
        assert_each_point_once(&runs, 4);
        assert!(runs.starts_with(&good) && runs_done(&lab) == 6);

        let served = BTreeSet::from([runs[0]["run"].clone(), runs[2]["run"].clone()]);
        let manifest = lab.manifest();
        let baselines = manifest["baselines"].as_array().unwrap().iter();
        assert_eq!(BTreeSet::from_iter(baselines.map(|it| it["first_run"].to_string())), served);
        let idle = lab.rows("out/samples.csv").into_iter().filter(|row| row["phase"] == "idle");
        assert_eq!(BTreeSet::from_iter(idle.map(|row| row["run"].clone())), served);
    }
}

#[test]
fn a_dry_run_ends_with_its_summary_and_skips() {
    let lab = Lab::with(&format!("{FILES}[[target]]\nname = 'gone'\ndirectory = 'missing'"));
    let arguments = "sweep test.toml --dry-run --set sweep.repetitions=300";
    let ended = lab.run(arguments);
    ended.expect(0, &[]);
    let (list, summary) = ended.stdout.split_once("\n\n").unwrap();
    assert_eq!(list.lines().count(), 1 + 300);
    assert_mentions(summary, &["300 runs", "skipped gone"]);

    let on_terminal =
        lab.sh(&format!("script -qec \"'{}' {arguments}\" /dev/null", pmbench_testing::binary()));
    assert_mentions(&on_terminal, &["290 more", "skipped gone"]);
}
