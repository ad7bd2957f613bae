//! What is measured, and doubted, when a group of jobs goes through fio.

use std::os::unix::fs::PermissionsExt;

use pmbench_testing::{Ended, Lab, Row, assert_mentions, number};

const METADATA: &str = include_str!("../../configs/metadata.fio");
const SWEEP: &str = "sweep test.fio --out out --set sweep.idle=0";

/// Spaces stand for line breaks.
fn lab(job_file: &str) -> Lab {
    let lab = Lab::new();
    lab.write("test.fio", format!("[global]\ndirectory=data\n{job_file}\n").replace(' ', "\n"));
    lab
}

fn has(run: &Row, warning: &str) -> bool {
    run["warnings"].split(' ').any(|code| code == warning)
}

/// The names of the runs that have `warning`.
fn doubted(lab: &Lab, warning: &str) -> Vec<String> {
    let runs = lab.runs().into_iter().filter(|run| has(run, warning));
    runs.map(|run| run["target"].clone()).collect()
}

/// Sweeps with a `fio` that pipes the real one's output through `filter`.
fn sweep_with_filter(lab: &Lab, filter: &str) -> Ended {
    let real = lab.sh("command -v fio");
    let script = format!("#!/bin/bash\nset -o pipefail\n{} \"$@\" | {filter}\n", real.trim());
    lab.write("fio", script);
    std::fs::set_permissions(lab.path("fio"), PermissionsExt::from_mode(0o755)).unwrap();
    let path = format!("PATH={}:{}", lab.path("").display(), std::env::var("PATH").unwrap());
    lab.start_under(&["env", &path], SWEEP).wait()
}

#[test]
#[ignore = "needs fio and strace"]
fn the_metadata_load_has_operations_and_no_bytes_and_its_windows_hold_only_those() {
    let lab = Lab::new();
    lab.write("test.fio", METADATA);
    let options = "--set workload.directory=data --set workload.nrfiles=50 \
                   --set job.stat.time_based=0 --set sweep.repetitions=2";
    let strace = ["strace", "-ff", "-o", "calls", "-e", "trace=%file,%process"];
    lab.start_under(&strace, &format!("{SWEEP} {options}")).wait().expect(0, &[]);
    let runs = lab.runs();
    assert!(runs.iter().map(|run| &run["target"]).eq(["create", "stat", "unlink"].repeat(2)));
    for run in &runs {
        assert_eq!(run["operations"], "50");
        for column in ["bytes", "bandwidth_gib_s", "cpu_s_per_gib", "rw", "bs_bytes"] {
            assert_eq!(run[column], "", "{column}");
        }
        assert!(number(run, "lat_p50_ns") > 0.0);
    }
    lab.assert_cleaned_up();

    // A job starts one shell for the gate and one at its end. Between them is its window.
    let mut windows = Vec::new();
    for log in lab.list("").iter().filter(|name| name.starts_with("calls.")) {
        let calls = lab.read(log);
        let parts = Vec::from_iter(calls.split("CLONE_VFORK"));
        if let [_, window, _] = parts[..] {
            let on_files = window.lines().filter(|line| line.contains("/file.0."));
            let names = Vec::from_iter(on_files.map(|line| line.split('(').next().unwrap()));
            if !names.is_empty() {
                assert!(
                    names.len() == 50 && names.iter().all(|name| *name == names[0]),
                    "{window}"
                );
                windows.push(["open", "stat", "unlink"].map(|call| names[0].contains(call)));
            }
        }
    }
    let count = |at: usize| windows.iter().filter(|calls| calls[at]).count();
    assert_eq!([0, 1, 2].map(count), [2; 3]);
}

#[test]
#[ignore = "needs fio"]
fn an_operation_is_a_file_and_not_its_blocks_and_each_repetition_creates_anew() {
    // A file that was only opened would keep the length that the other group gives it.
    let lab = lab("nrfiles=4 filesize=64k filename_format=f.$filenum \
         [create] ioengine=filecreate exec_postrun=cat\tdata/*/f.*|wc\t-c>>lengths \
         [fill] stonewall rw=write [look] stonewall ioengine=filestat disable_lat=1 [scan] \
         [lay-out] stonewall create_only=1");
    lab.run(&format!("{SWEEP} --set sweep.repetitions=2")).expect(0, &[]);
    assert_eq!(lab.read("lengths"), "0\n0\n");
    let runs = lab.runs();
    let work = runs[..4].iter().map(|run| [&*run["operations"], &*run["bytes"]]);
    assert!(work.eq([["4", ""], ["64", "262144"], ["68", "262144"], ["", ""]]), "{runs:?}");
}

#[test]
#[ignore = "needs fio"]
fn caches_are_doubted_as_on_pmbenchs_own_engines() {
    let lab = lab(
        "stonewall ioengine=pvsync size=256k [mapped] ioengine=mmap filename=shared numjobs=2 \
         [direct] direct=1 [buffered] rw=write [flushed] rw=write fdatasync=8 [warm] invalidate=0 \
         [large] rw=write size=1t io_size=64k fallocate=none direct=1 [none] ioengine=null loops=2 io_size=1m",
    );
    lab.run(SWEEP).expect(0, &[]);
    assert_eq!(doubted(&lab, "page-cache"), ["mapped", "buffered", "warm"]);
    let small = ["mapped", "direct", "buffered", "flushed", "warm"];
    assert_eq!(doubted(&lab, "fits-cpu-cache"), small);
}

#[test]
#[ignore = "needs fio"]
fn an_unsteady_load_and_few_operations_are_doubted() {
    let lab = lab("size=1m time_based runtime=2 [steady] rate_iops=500 numjobs=2 \
         [halved] stonewall rate_iops=500 [early] rate_iops=500 runtime=1 \
         [slow] stonewall rate_iops=10 runtime=1");
    lab.run(SWEEP).expect(0, &[]);
    assert!(number(&lab.run_on("steady"), "bandwidth_cv") < 0.1);
    // The five slices have 2, 2, 1.5, 1 and 1 shares.
    let halved = lab.run_on("halved+early");
    assert!((number(&halved, "bandwidth_cv") - 0.33).abs() < 0.08 && has(&halved, "unsteady"));
    assert_eq!(doubted(&lab, "few-operations"), ["slow"]);
    lab.assert_cleaned_up();
}

#[test]
#[ignore = "needs fio"]
fn holes_that_an_earlier_group_left_are_filled_before_the_window() {
    let lab = lab("filename=f size=1m ioengine=pvsync [begin] rw=write io_size=64k \
         [scan] stonewall exec_postrun=cp\tdata/*/f\tseen");
    lab.run(SWEEP).expect(0, &[]);
    let seen = std::fs::read(lab.path("seen")).unwrap();
    assert!(seen.len() == 1 << 20 && seen.chunks(4096).all(|block| block != [0; 4096]));
    assert_eq!(doubted(&lab, "reads-holes"), [""; 0]);
}

#[test]
#[ignore = "needs fio"]
fn the_histogram_gives_fios_own_percentiles() {
    let lab = lab("[a] ioengine=libaio direct=1 iodepth=4 rw=randread size=8m");
    sweep_with_filter(&lab, "tee printed").expect(0, &[]);
    let printed = lab.read("printed");
    let report: serde_json::Value =
        serde_json::from_str(&printed[printed.find("{\n").unwrap()..]).unwrap();
    let fios = &report["jobs"][0]["read"]["lat_ns"];

    let (run, bins) = (lab.run_on("a"), lab.rows("out/latency.csv"));
    assert_eq!(bins.iter().map(|bin| number(bin, "count")).sum::<f64>(), 2048.0);
    for (percent, column) in [(50.0, "lat_p50_ns"), (90.0, "lat_p90_ns"), (99.0, "lat_p99_ns")] {
        let expected = fios["percentile"][format!("{percent:.6}")].as_f64().unwrap();
        assert!((number(&run, column) / expected - 1.0).abs() < 0.002, "{column}");
        let mut counted = 0.0;
        let reaches = |bin: &&Row| {
            counted += number(bin, "count");
            counted >= percent / 100.0 * 2048.0
        };
        let bin = bins.iter().find(reaches).unwrap();
        assert!((number(bin, "from_ns")..number(bin, "to_ns")).contains(&expected), "{column}");
    }
    assert_eq!(number(&run, "lat_max_ns"), fios["max"].as_f64().unwrap());
}

#[test]
#[ignore = "needs fio"]
fn a_window_that_is_not_the_time_for_which_fio_counted_is_doubted() {
    let job_file = "[a] size=1m rate=1m time_based ramp_time=200ms runtime=2";
    let honest = lab(job_file);
    honest.run(SWEEP).expect(0, &[]);
    assert_eq!(doubted(&honest, "includes-setup"), [""; 0], "{:?}", honest.runs());

    // As a fio would report that has ended its ramp late.
    let late = lab(job_file);
    sweep_with_filter(&late, r#"sed -E 's/"runtime" : 2[0-9]{3}/"runtime" : 1500/'"#)
        .expect(0, &[]);
    assert!(has(&late.run_on("a"), "includes-setup"));
    assert_mentions(&late.run_on("a")["note"], &["1.500 s"]);

    // As one that has counted from the jobs' start.
    let early = lab(job_file);
    sweep_with_filter(&early, r#"sed -E 's/"runtime" : 2[0-9]{3}/"runtime" : 3000/'"#)
        .expect(1, &["skipped its ramp"]);

    lab("[a] size=1m ramp_size=64k").run(SWEEP).expect(2, &["`ramp_size`", "`ramp_time`"]);
}

#[test]
#[ignore = "needs fio"]
fn a_report_with_nan_is_read() {
    let lab = lab("[a] size=1m ioengine=pvsync");
    sweep_with_filter(&lab, r#"sed -E 's/("(stddev|bw_dev)" : )[0-9.]+/\1-nan/'"#).expect(0, &[]);
    assert_eq!(lab.run_on("a")["bytes"], "1048576");
}

#[test]
#[ignore = "needs fio"]
fn a_failure_comes_with_its_reason_wherever_fio_prints_that() {
    let lab = lab(
        "size=1m stonewall [pm] ioengine=libpmem thread rw=write [prepared] exec_prerun=exit\t7",
    );
    lab.start_under(&["env", "PMEM_IS_PMEM_FORCE=0"], SWEEP).wait().expect(1, &[]);
    assert_mentions(&lab.run_on("pm")["error"], &["persistent memory"]);
    assert_mentions(&lab.run_on("prepared")["error"], &["status 7", "prepared.prerun.txt"]);
}

#[test]
#[ignore = "needs fio"]
fn a_depth_without_effect_is_named() {
    for (options, is_idle) in [
        ("ioengine=mmap", true),
        ("ioengine=libaio", true),
        ("ioengine=libaio direct=1", false),
        ("ioengine=io_uring", false),
        ("io_submit_mode=offload", false),
    ] {
        let planned =
            lab(&format!("[a] size=1m iodepth=8 {options}")).run("sweep test.fio --dry-run");
        let plan = format!("{}{}", planned.expect(0, &[]).stdout, planned.stderr);
        assert_eq!(plan.contains("`iodepth` has no effect"), is_idle, "{options}");
    }
}
