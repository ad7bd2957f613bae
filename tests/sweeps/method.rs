//! The numbers agree with their definitions and with each other.

use std::time::{Duration, Instant};

use pmbench_testing::{Lab, Row, assert_mentions, number, wait_for};

const TWO: &str =
    "[[target]]\nname = 'files'\ndirectory = 'data'\n[[target]]\nname = 'dram'\nmemory = 'dram'";
const GIB: f64 = (1 << 30) as f64;

#[track_caller]
fn assert_close(a: f64, b: f64) {
    assert!((a - b).abs() <= 1e-3 * b.abs(), "{a} is not {b}");
}

#[test]
fn runs_samples_and_summary_tell_the_same() {
    let lab = Lab::with(TWO);
    lab.sweep("--set sweep.repetitions=3 --set sweep.idle=100ms --set sweep.interval=20ms")
        .expect(0, &[]);
    let (runs, samples) = (lab.runs(), lab.rows("out/samples.csv"));
    for run in &runs {
        let (gib, seconds) = (number(run, "bytes") / GIB, number(run, "seconds"));
        assert!(seconds >= 0.2 && number(run, "bytes") % 4096.0 == 0.0);
        assert_close(number(run, "bandwidth_gib_s"), gib / seconds);
        assert_close(number(run, "cpu_s_per_gib"), number(run, "cpu_seconds") / gib);
        assert_close(number(run, "active_cpus"), number(run, "cpu_seconds") / seconds);
        let parts =
            ["user", "system", "irq"].map(|part| number(run, &format!("cpu_{part}_seconds")));
        assert_close(parts.iter().sum(), number(run, "cpu_seconds"));
        let latencies =
            ["p50", "p90", "p99", "p999", "max"].map(|p| number(run, &format!("lat_{p}_ns")));
        assert!(latencies[0] > 0.0 && latencies.is_sorted(), "{latencies:?}");

        for (channel, total) in [("io/write", gib), ("cpu/busy", number(run, "cpu_seconds"))] {
            let (mut time, mut sum) = (0.0, 0.0);
            for sample in &samples {
                if [&sample["run"], &sample["phase"], &sample["channel"]]
                    == [&run["run"], "window", channel]
                {
                    sum += number(sample, "value") * (number(sample, "time_s") - time);
                    time = number(sample, "time_s");
                }
            }
            assert_close(time, seconds);
            assert_close(sum, total);
        }
    }
    assert!(["idle", "ramp"].iter().all(|phase| samples.iter().any(|s| s["phase"] == *phase)));

    let summary = lab.rows("out/summary.csv");
    assert!(summary.iter().map(|point| &point["target"]).eq(["files", "dram"]));
    for point in &summary {
        let own = runs.iter().filter(|run| run["target"] == point["target"]);
        let values: Vec<_> = own.map(|run| number(run, "bandwidth_gib_s")).collect();
        let mean = values.iter().sum::<f64>() / 3.0;
        let variance = values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / 2.0;
        assert_close(number(point, "bandwidth_gib_s"), mean);
        assert_close(number(point, "bandwidth_gib_s_ci95"), 4.3027 * (variance / 3.0).sqrt());
    }
}

#[test]
fn the_seed_decides_the_order_and_the_sweep_keeps_to_the_plan() {
    let lab = Lab::with(TWO);
    let matrix = "--set workload.numjobs=1,2,3";
    let plan = |seed: u32| {
        let printed = lab.sweep(&format!("{matrix} --set sweep.seed={seed} --dry-run")).stdout;
        String::from_iter(printed.split_inclusive('\n').filter(|line| line.contains("numjobs=")))
    };
    let planned = plan(7);
    assert!(planned == plan(7) && planned != plan(8));
    lab.sweep(&format!("{matrix} --set sweep.seed=7")).expect(0, &[]);
    let line =
        |run: &Row| format!("{:>3}  {} numjobs={}\n", run["run"], run["target"], run["numjobs"]);
    assert_eq!(lab.runs().iter().map(line).collect::<String>(), planned);
    assert_eq!(lab.manifest()["seed"], 7);
}

#[test]
fn doubtful_runs_get_a_warning_with_a_next_step() {
    let lab = Lab::with("[[target]]\nname = 'dram'\nmemory = 'dram'");
    let sweep = lab
        .start_sweep("--set sweep.idle=500ms --set workload.size=64k --set workload.runtime=100ms");
    wait_for("the run", || {
        // This thread is the other program that keeps the machine busy.
        let start = Instant::now();
        while start.elapsed() < Duration::from_millis(100) {
            std::hint::spin_loop();
        }
        ["[1/1]", "error"].iter().any(|end| sweep.stderr().contains(end)).then_some(())
    });
    let culprit = format!("(pid {}, ", std::process::id());
    let ended = sweep.wait();
    ended.expect(0, &["busy-idle", &culprit]).snapshot_about(&["fits-cpu-cache"]);
    let stored = lab.manifest()["baselines"][0]["busy_processes"].clone();
    assert!(stored.as_array().unwrap().iter().any(|process| process["pid"] == std::process::id()));
    assert_mentions(&lab.run_on("dram")["warnings"], &["busy-idle", "fits-cpu-cache"]);
    assert_mentions(&lab.read("out/figures/efficiency.svg"), &["busy-idle"]);
}

#[test]
#[ignore = "needs strace"]
fn an_impossible_placement_is_skipped_and_a_possible_one_pins_the_jobs() {
    let lab = Lab::with("[[target]]\nname = 'dram'\nmemory = 'dram'");
    // With one CPU allowed, no second node can run jobs.
    let allowed = procfs::process::Process::myself().unwrap().status().unwrap().cpus_allowed_list;
    let cpu = allowed.unwrap()[0].0;
    let wrapper = format!("taskset -c {cpu} strace -f -e trace=sched_setaffinity -o trace");
    let arguments = "sweep test.toml --out out --set workload.numa=local,remote,999";
    let swept = lab.start_under(&Vec::from_iter(wrapper.split(' ')), arguments).wait();
    swept.expect(0, &["numa=remote", "numa=999", "node 999"]);
    assert_mentions(&lab.read("trace"), &["sched_setaffinity(0, ", &format!("[{cpu}]")]);

    let [run] = &lab.runs()[..] else { panic!("a skipped placement ran") };
    assert_eq!([&run["numa"], &run["data_node"]], ["local", &run["cpu_node"]]);
}
