//! fio job files as the argument of `sweep`.

use nix::sys::signal::Signal;

use pmbench_testing::disk::Disk;
use pmbench_testing::{Ended, Lab, assert_mentions, number, wait_for};

const MIB: f64 = (1 << 20) as f64;

/// Spaces stand for line breaks.
fn write_job_file(lab: &Lab, job_file: &str) {
    lab.write("test.fio", format!("[global]\ndirectory=data\n{job_file}\n").replace(' ', "\n"));
}

fn lab(job_file: &str) -> Lab {
    let lab = Lab::new();
    write_job_file(&lab, job_file);
    lab
}

fn arguments(options: &str) -> String {
    format!("sweep test.fio --out out --set sweep.idle=0 {options}")
}

fn sweep(lab: &Lab, options: &str) -> Ended {
    lab.run(&arguments(options))
}

#[test]
fn groups_are_runs_in_their_order_and_each_job_ends_by_its_own_limit() {
    let lab = lab(
        "size=1m group_reporting [fill] rw=write numjobs=2 [short] stonewall [long] rw=randread bs=8k time_based runtime=1",
    );
    let swept = sweep(&lab, "--set sweep.repetitions=2");
    swept.expect(0, &[]).snapshot_about(&["group_reporting"]).prints(&["short+long"]);
    let runs = lab.runs();
    assert!(runs.iter().map(|run| &run["target"]).eq(["fill", "short+long", "fill", "short+long"]));
    assert_eq!([number(&runs[0], "write_bytes"), number(&runs[0], "numjobs")], [2.0 * MIB, 2.0]);
    assert_eq!(
        [&runs[1]["rw"], &runs[1]["bs_bytes"], &runs[1]["bytes_source"]],
        ["read+randread", "", "pmbench"]
    );
    let jobs = lab.rows("out/counters.csv");
    assert_eq!((&*jobs[0]["part"], number(&jobs[0], "value")), ("short", MIB));
    assert!(
        number(&runs[1], "seconds") >= 1.0
            && number(&jobs[1], "value") + MIB == number(&runs[1], "bytes")
    );
    lab.assert_cleaned_up();
}

#[test]
fn set_sweeps_a_job_file_and_config_brings_the_meters() {
    let lab = lab("[a] rw=write size=1g");
    lab.write("meters.toml", "[[collector]]\nkind = 'rapl'\nsimulate = true");
    let options = "--config meters.toml --set workload.numjobs=1,2 --set workload.size=1MiB --set workload.loops=1,3 --set job.a.bs=1KiB";
    sweep(&lab, &format!("{options} --set workload.size=1000k")).expect(0, &["rapl"]);
    assert_eq!(lab.manifest()["energy_domain"], "rapl");
    let summary = lab.rows("out/summary.csv");
    let points = summary.iter().map(|point| {
        (&*point["target"], number(point, "bytes") / 1_024_000.0, &*point["bs_bytes"])
    });
    assert!(points.eq([
        ("a loops=1", 1.0, "1000"),
        ("a loops=1", 2.0, "1000"),
        ("a loops=3", 3.0, "1000"),
        ("a loops=3", 6.0, "1000")
    ]));
    assert_mentions(&lab.read("out/figures/efficiency.svg"), &["a loops=3"]);
}

#[test]
fn includes_and_variables_are_stored_and_resume_notices_their_change() {
    let lab = lab("[a] size=${SIZE} include\tmore");
    lab.write("more", "\u{feff}rw=write\r\n");
    let with_size = |size: &str, options| {
        lab.start_under(&["env", &format!("SIZE={size}")], &arguments(options)).wait()
    };
    with_size("", "").refuses();
    with_size("1m", "").expect(0, &[]);
    assert_eq!(
        lab.manifest()["config"]["job_file"]["text"],
        "[global]\ndirectory=data\n[a]\nsize=1m\nrw=write\n"
    );
    with_size("1m", "--resume").expect(0, &["nothing is left"]);
    with_size("2m", "--resume").refuses();
}

#[test]
fn mistakes_name_their_line() {
    let lab = Lab::new();
    for job_file in [
        "[a] rw=randwirte",
        "[a] size=1.5m",
        "[a] direct",
        "[a] numjobs=99999",
        "[a] size=9p",
        "[a] ramp_time=1 [b]",
        "[a] include\ttest.fio",
        "size=1m",
    ] {
        write_job_file(&lab, job_file);
        sweep(&lab, "").refuses();
        assert!(!lab.path("out").exists());
    }
}

#[test]
fn text_that_fio_passes_over_is_no_mistake() {
    let lab =
        lab("[pair]\t//\tgo rw=write size=1m\t//\teach numjobs=2\t//\tcores filename=new/deep/f");
    sweep(&lab, "--set job.pair.runtime=(5*60)").expect(0, &[]);
    let run = lab.run_on("pair");
    assert_eq!([number(&run, "bytes"), number(&run, "runtime_s")], [2.0 * MIB, 300.0]);
    lab.assert_cleaned_up();
}

#[test]
fn reading_holes_of_the_users_file_is_doubted_and_the_file_stays() {
    let lab = lab("filename=mine size=1m [written] [sparse] stonewall offset=512k");
    lab.sh("head -c 1M /dev/urandom >data/mine && truncate -s 2M data/mine");
    let before = lab.tree("data");
    sweep(&lab, "").expect(0, &["reads-holes"]);
    assert!(!lab.run_on("written")["warnings"].contains("reads-holes"));
    assert_mentions(&lab.run_on("sparse")["note"], &["50%", "data/mine"]);
    assert_eq!(lab.tree("data"), before);
}

#[test]
fn a_file_of_the_users_is_used_in_place_and_never_replaced_or_deleted() {
    let lab = lab("[a] filename=mine rw=write");
    lab.write("data/mine", [0; 8192]);
    sweep(&lab, "--set job.a.size=1m").expect(2, &[]).snapshot_about(&["mine"]);
    sweep(&lab, "--set job.a.size=(1024*1024)").expect(2, &[]).snapshot_about(&["mine"]);
    sweep(&lab, "--set job.a.unlink=1").expect(2, &[]).snapshot_about(&["mine"]);
    sweep(&lab, "--set job.a.filename=/dev/pmem99 --set job.a.size=1m")
        .expect(2, &[])
        .snapshot_about(&["pmem99"]);
    sweep(&lab, "").expect(0, &[]).snapshot_about(&["mine"]);
    let bytes = std::fs::read(lab.path("data/mine")).unwrap();
    assert!(bytes.len() == 8192 && bytes != [0; 8192] && lab.run_on("a")["bytes"] == "8192");
}

#[test]
#[ignore = "needs fio"]
fn what_needs_more_runs_through_fio_and_shares_files_with_the_rest() {
    let lab = lab(
        "size=2m [aio(1)] ioengine=libaio iodepth=4 rw=randrw numjobs=2 exec_prerun=echo\thello \
         [checked] stonewall filename=f rw=write verify=crc32c do_verify=0 \
         [own] stonewall filename=f [check] stonewall filename=f rw=read verify=crc32c",
    );
    sweep(&lab, "").expect(0, &[]).snapshot_about(&["`ioengine`"]);
    let runs = lab.runs();
    let seen =
        runs.iter().map(|run| (&*run["engine"], &*run["bytes_source"], number(run, "bytes") / MIB));
    assert!(
        seen.eq([
            ("fio:libaio", "fio", 4.0),
            ("fio:psync", "fio", 2.0),
            ("fio:psync", "fio", 2.0),
            ("fio:psync", "fio", 2.0)
        ]),
        "{runs:?}"
    );
    assert!(runs.iter().all(|run| number(run, "lat_p50_ns") > 0.0));
    let logs: Vec<_> = lab.list("").into_iter().filter(|name| name.ends_with("run.txt")).collect();
    assert!(logs.len() == 1 && lab.read(&logs[0]) == "hello\n");
    lab.assert_cleaned_up();
}

/// A limited rate makes the right bandwidth known.
#[test]
#[ignore = "needs fio"]
fn fios_start_and_ramp_stay_outside_the_window() {
    let lab = lab(
        "[a] size=8m rate=1m time_based ramp_time=2 runtime=4 exec_prerun=sleep\t2 exec_postrun=sleep\t2",
    );
    sweep(&lab, "").expect(0, &[]);
    let run = lab.run_on("a");
    assert!((number(&run, "bandwidth_gib_s") * 1024.0 - 1.0).abs() < 0.15, "{run:?}");
    assert!(lab.rows("out/samples.csv").iter().any(|sample| sample["phase"] == "ramp"));
}

#[test]
#[ignore = "needs fio"]
fn fios_refusals_and_failures_are_passed_on() {
    sweep(&lab("[a] size=1m verfy=md5"), "").expect(2, &["test.fio:5", "verify?"]);
    sweep(&lab("[a] size=1m ioengine=libaoi rw=write"), "").expect(2, &["test.fio:5", "`libaio`"]);
    let lab = lab("size=1m [bad] ioengine=libaio direct=1 bs=1000 rw=write [good] stonewall");
    sweep(&lab, "").expect(1, &["bad", "Invalid argument"]);
    assert_eq!(lab.run_on("good")["status"], "ok");
    lab.assert_cleaned_up();
}

#[test]
#[ignore = "needs fio"]
fn fio_does_not_outlive_the_sweep() {
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let lab = lab("[a] size=1m rate=1m time_based runtime=3600");
        let users = || {
            let processes = procfs::process::all_processes().unwrap().flatten();
            processes.filter(|process| process.cwd().is_ok_and(|cwd| cwd == lab.path(""))).count()
        };
        let running = lab.start(&arguments(""));
        wait_for("fio's job", || (users() >= 3).then_some(()));
        assert_ne!(running.signal(signal).code, Some(0));
        wait_for("fio's end", || (users() == 0).then_some(()));
        assert_eq!(lab.list("data").len(), usize::from(signal == Signal::SIGKILL));
    }
}

#[test]
#[ignore = "needs root and fio"]
fn a_job_writes_to_a_device_only_with_permission() {
    let lab = Lab::new();
    let disk = Disk::new(&lab, "disk.img");
    let (device, before) = (&disk.path, disk.checksum());
    let (folder, name) = device.rsplit_once('/').unwrap();
    for naming in [
        format!("[a]\nfilename={device}"),
        format!("[{device}]"),
        format!("[a]\ndirectory={folder}\nfilename={name}"),
        format!("[a]\ndirectory={folder}\nfilename_format={name}"),
    ] {
        lab.write("test.fio", format!("{naming}\nrw=write\nsize=1m\n"));
        sweep(&lab, "").expect(2, &[&format!("--format-device {device}")]);
    }
    lab.run("sweep test.fio --set workload.rw=read --set sweep.idle=0").expect(0, &[]);
    assert_eq!(disk.checksum(), before);
    sweep(&lab, &format!("--format-device {device}")).expect(0, &[]);
    assert_ne!(disk.checksum(), before);
}

#[test]
fn without_fio_only_the_groups_that_need_it_are_skipped() {
    let lab = lab("size=1m [own] [aio] stonewall ioengine=libaio [typo] stonewall numjob=2");
    let swept = lab.start_under(&["env", "PATH="], &arguments("")).wait();
    swept.expect(0, &[]).snapshot_about(&["`ioengine`", "`numjobs`"]);
    assert!(lab.runs().iter().map(|run| &run["target"]).eq(["own"]));
}
