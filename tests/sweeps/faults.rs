//! A fault costs its own run, and every file stays whole.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use pmbench_testing::disk::Mount;
use pmbench_testing::{FILES, Lab, assert_mentions, await_worker, shell};

const DRAM: &str = "[[target]]\nname = 'dram'\nmemory = 'dram'\n";

#[track_caller]
fn assert_only_files_failed(lab: &Lab, cause: &[&str]) {
    let failed = lab.run_on("files");
    assert_mentions(&failed["error"], cause);
    lab.snapshot_stored("error", &failed["error"]);
    assert_eq!(
        ["status", "bytes", "bandwidth_gib_s"].map(|column| &failed[column]),
        ["failed", "", ""]
    );
    assert_eq!(lab.run_on("dram")["status"], "ok");
    let summary = lab.rows("out/summary.csv");
    assert_eq!([&summary[0]["failed_runs"], &summary[0]["bandwidth_gib_s"]], ["1", ""]);
    assert!(lab.rows("out/samples.csv").iter().all(|sample| sample["run"] != failed["run"]));
    assert!(lab.manifest()["finished"].is_string());
    lab.assert_cleaned_up();
}

#[test]
fn a_write_that_fails_fails_its_run_only() {
    let lab = Lab::with(&format!("{FILES}{DRAM}"));
    let limited = ["sh", "-c", r#"ulimit -f 4096; exec "$0" "$@""#];
    let swept =
        lab.start_under(&limited, "sweep test.toml --out out --set workload.size=8m").wait();
    swept.expect(1, &[]).snapshot_errors().prints(&["failed"]);
    assert_only_files_failed(&lab, &["File too large", "ulimit -f"]);
}

#[test]
#[ignore = "needs root"]
fn a_full_disk_fails_its_run_only() {
    // Too few bytes are seen beforehand, too few inodes only by trying.
    for limit in ["size=512k", "nr_inodes=2"] {
        let lab = Lab::with(&format!("{FILES}{DRAM}"));
        let _mount = Mount::new(&format!("-t tmpfs -o {limit} none"), lab.path("data"));
        lab.sweep("").expect(1, &[]);
        assert_only_files_failed(&lab, &["No space left on device"]);
    }
}

#[test]
#[ignore = "needs root"]
fn a_full_result_disk_ends_the_sweep_with_whole_files_and_resume_goes_on() {
    let lab = Lab::with(DRAM);
    let mount = Mount::new("-t tmpfs -o size=2m none", lab.path("out"));
    let options = "--set sweep.repetitions=12 --set sweep.interval=10ms";
    // A disk that is full from the start is refused, so this one fills up on the way.
    let sweep = lab.start_sweep(options);
    pmbench_testing::wait_for("the first run", || sweep.stderr().contains("1/12]").then_some(()));
    assert!(std::fs::write(lab.path("out/filler"), vec![1; 2 << 20]).is_err());
    sweep.wait().expect(1, &["No space left on device", "--resume"]);
    let kept = lab.runs();
    assert!((1..12).contains(&kept.len()) && !lab.rows("out/samples.csv").is_empty());
    assert!(lab.manifest()["finished"].is_null());

    mount.resize("8m");
    lab.sweep(&format!("{options} --resume")).expect(0, &[]);
    assert!(lab.runs().len() == 12 && lab.runs().starts_with(&kept));
}

#[test]
fn jobs_that_are_killed_fail_their_run_only() {
    let lab = Lab::with(FILES);
    let sweep = lab.start_sweep("--set workload.runtime=2s --set sweep.repetitions=2");
    kill(Pid::from_raw(await_worker(sweep.pid()).pid), Signal::SIGKILL).unwrap();
    sweep.wait().expect(1, &[]).snapshot_errors();
    assert!(lab.runs().iter().map(|run| &run["status"]).eq(["failed", "ok"]));
    lab.assert_cleaned_up();
}

#[test]
fn a_mapping_that_breaks_fails_its_run() {
    let lab = Lab::with(&format!("{FILES}engine = 'nt'"));
    let sweep = lab.start_sweep("--set workload.runtime=60s");
    let (file, worker) = (lab.await_job_file("data"), await_worker(sweep.pid()));
    let is_mapped = || shell(&format!("cat /proc/{}/maps", worker.pid)).contains("job-0");
    pmbench_testing::wait_for("the mapping", || is_mapped().then_some(()));
    std::fs::write(file, "").unwrap();
    sweep.wait().expect(1, &[]).snapshot_errors();
    lab.assert_cleaned_up();
}

#[test]
fn only_pmbenchs_own_files_are_deleted() {
    let lab = Lab::with(FILES);
    lab.write("data/job-0.old", "mine");
    let sweep = lab.start_sweep("--set workload.runtime=2s");
    let stranger = lab.await_job_file("data").with_file_name("notes.txt");
    std::fs::write(&stranger, "mine too").unwrap();
    sweep.wait().expect(0, &[]).snapshot_about(&["pmbench-"]);
    assert_eq!(lab.read("data/job-0.old"), "mine");
    assert!(stranger.exists() && !stranger.with_file_name("job-0").exists());
}
