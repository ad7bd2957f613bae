//! Ctrl-C, SIGKILL and `--resume`.

use nix::sys::signal::Signal;

use pmbench_testing::simulator::Device;
use pmbench_testing::{FILES, Lab, Running, await_worker, wait_for};

const OPTIONS: &str = "--set workload.runtime=1s --set sweep.repetitions=3 --set sweep.idle=100ms";

/// Returns within the second run.
fn halfway(lab: &Lab, arguments: &str) -> Running {
    let sweep = lab.start(arguments);
    wait_for("the first run", || sweep.stderr().contains("[1/3]").then_some(()));
    lab.await_job_file("data");
    sweep
}

#[test]
fn an_interrupt_cleans_up_keeps_the_finished_runs_and_says_how_to_go_on() {
    for (signal, status) in [(Signal::SIGINT, 130), (Signal::SIGTERM, 143)] {
        let lab = Lab::with(FILES);
        let stopped = halfway(&lab, &format!("sweep test.toml {OPTIONS}")).signal(signal);
        stopped.expect(status, &[]).prints(&["files"]).snapshot_about(&[
            "unfinished",
            "Interrupted",
            "--resume",
        ]);
        lab.assert_cleaned_up();

        let (_, advice) = stopped.stderr.trim().rsplit_once("pmbench ").unwrap();
        lab.run(advice).expect(0, &["[3/3]"]).snapshot_about(&["intervals"]);
        assert_eq!(lab.list("results").len(), 1);
    }
}

#[test]
fn resume_after_a_kill_cleans_up_and_does_only_what_is_missing() {
    let lab = Lab::with(FILES);
    let sweep = halfway(&lab, &format!("sweep test.toml --out out {OPTIONS}"));
    let worker = await_worker(sweep.pid());
    assert_eq!(sweep.signal(Signal::SIGKILL).code, None);
    wait_for("the jobs to die with the sweep", || (!worker.is_alive()).then_some(()));
    let before = lab.runs();
    assert!(!before.is_empty() && before.len() < 3 && lab.list("data").len() == 1);

    // As if the kill had come in the middle of storing a run.
    lab.write("out/samples.csv", lab.read("out/samples.csv") + "3,window,9.9,torn,1.0,W\n3,wind");
    lab.write("out/runs.csv", lab.read("out/runs.csv") + "3,files,sy");
    lab.sweep(&format!("{OPTIONS} --resume")).expect(0, &[]);
    let runs = lab.runs();
    assert!(runs.starts_with(&before) && runs.iter().map(|run| &run["run"]).eq(["1", "2", "3"]));
    assert!(lab.rows("out/samples.csv").iter().all(|sample| sample["channel"] != "torn"));
    assert_eq!(lab.manifest()["baselines"].as_array().unwrap().len(), 2);
    lab.assert_cleaned_up();

    lab.sweep(&format!("{OPTIONS} --resume")).expect(0, &[]).snapshot_about(&["test:"]);
    assert_eq!(lab.runs(), runs);
}

#[test]
fn resume_refuses_a_changed_config_but_not_a_changed_comment() {
    let lab = Lab::with(FILES);
    lab.run("sweep test.toml --resume").refuses();
    lab.run("sweep test.toml").expect(0, &[]);
    for change in ["--set workload.bs=8k", "--set sweep.seed=2", "--quick"] {
        lab.run(&format!("sweep test.toml --resume {change}")).refuses();
    }
    let original = lab.read("test.toml");
    lab.write("test.toml", original.replace("'data'", "'tmp'"));
    lab.run("sweep test.toml --resume").refuses();
    lab.write("test.toml", format!("# a remark\n{}", original.replace("'1m'", "'1024k'")));
    lab.run("sweep test.toml --resume").expect(0, &[]).snapshot_about(&["test:"]);
}

#[test]
fn results_are_never_overwritten_or_shared() {
    let lab = Lab::with(FILES);
    let sweep = halfway(&lab, &format!("sweep test.toml --out out {OPTIONS}"));
    lab.sweep(&format!("{OPTIONS} --resume")).refuses();
    sweep.wait().expect(0, &[]);
    let runs = lab.runs();
    lab.sweep(OPTIONS).refuses();
    assert_eq!(lab.runs(), runs);
}

#[test]
fn resume_never_averages_two_energy_domains() {
    let lab = Lab::new();
    let usb = Device::start(&lab, "simulate powenetics --link port");
    lab.configure(&format!("{FILES}{}[[collector]]\nkind = 'rapl'\nsimulate = true", usb.table));
    halfway(&lab, &format!("sweep test.toml --out out {OPTIONS}"))
        .signal(Signal::SIGINT)
        .expect(130, &[]);
    usb.process.signal(Signal::SIGTERM).expect(0, &[]);
    lab.sweep(&format!("{OPTIONS} --resume")).expect(0, &["skipped collector powenetics"]);
    let runs = lab.runs();
    assert_eq!(
        [&runs[0]["energy_domain"], &runs[2]["energy_domain"], &runs[2]["power_w"]],
        ["powenetics", "", ""]
    );
}
