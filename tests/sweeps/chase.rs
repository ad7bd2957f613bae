//! `engine = "chase"`. Its speed is held against a chase in C by `benches/chase.rs`.

use pmbench_testing::{Lab, assert_mentions, number};

const CHASE: &str = "[[target]]\nname = 'dram'\nmemory = 'dram'\nengine = 'chase'\n";

#[test]
fn a_chase_has_a_mean_latency_that_accounts_for_its_window_on_memory_and_on_files() {
    let files = "[[target]]\nname = 'files'\ndirectory = 'data'\nengine = 'chase'";
    let lab = Lab::with(&format!("{CHASE}{files}"));
    lab.sweep("--set workload.rw=read --set workload.size=16k")
        .expect(0, &[])
        .prints(&["dependent loads with", "mean latency"]);
    for run in lab.runs() {
        let chasing_seconds = number(&run, "lat_mean_ns") * number(&run, "operations") / 1e9;
        assert!((chasing_seconds / number(&run, "seconds") - 1.0).abs() < 0.1, "{run:?}");
        assert!((number(&run, "bytes") / number(&run, "operations") / 64.0 - 1.0).abs() < 0.1);
        assert_eq!([&run["lat_p99_ns"], &run["write_bytes"]], ["", "0"]);
    }
    lab.assert_cleaned_up();
}

#[test]
fn a_stepped_load_beside_it_adds_bytes_and_gives_the_curve() {
    let lab = Lab::with(CHASE);
    let steps = "--set workload.load_jobs=1,1000 --set workload.load_delay_ns=0,1000000";
    lab.sweep(steps).expect(0, &["load_jobs=1000", "1001 jobs"]);
    let runs = lab.runs();
    assert_eq!(runs.len(), 2);
    for run in runs {
        let writes_per_second = number(&run, "write_bytes") / 4096.0 / number(&run, "seconds");
        assert_eq!(writes_per_second < 1050.0, run["load_delay_ns"] == "1000000", "{run:?}");
        assert!(writes_per_second > 0.0 && run["load_jobs"] == "1");
    }
    assert_mentions(&lab.read("out/figures/curve.csv"), &["lat_mean_ns", "bandwidth_gib_s"]);
}

#[test]
fn what_a_chase_cannot_measure_is_refused() {
    let lab = Lab::with(CHASE);
    lab.sweep("--set workload.load_jobs=1 --set target.dram.engine=nt").refuses();
    lab.sweep("--set workload.load_jobs=1 --set workload.driver=fio").refuses();
    lab.sweep("--set workload.load_delay_ns=100").refuses();
    lab.sweep("--set target.dram.memory=emulated-optane").refuses();
    lab.sweep("--set workload.bs=8 --set workload.size=8").refuses();
    lab.sweep("--set target.dram.memory=cxl --set target.dram.node=0").refuses();
}
