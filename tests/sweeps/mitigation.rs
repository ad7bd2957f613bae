//! Strategies, emulated Optane and the ring in a sweep on this machine.

use pmbench_testing::{Lab, assert_mentions, await_worker, number, shell, wait_for};

const OPTANE: &str = "[[target]]\nname = 'pm'\nmemory = 'emulated-optane'\n";

#[test]
fn each_variant_runs_under_its_targets_name_and_gets_a_line_of_its_own() {
    let lab = Lab::with(&format!(
        "{OPTANE}mitigation = {{ strategy = ['none', 'semaphore', 'workqueue', 'dma', 'adaptive'] }}"
    ));
    let ended = lab.sweep("--set target.pm.mitigation.limit=1,2 --set workload.numjobs=3");
    ended.expect(0, &[]).snapshot_about(&["strategy=dma"]).prints(&[
        "pm/none",
        "pm/semaphore-2",
        "pm/adaptive",
        "emulated",
    ]);
    let mut rows = Vec::from_iter(lab.runs().iter().map(|run| {
        ["target", "strategy", "limit", "status", "emulated"].map(|column| &*run[column]).join(" ")
    }));
    rows.sort();
    let expected =
        ["adaptive ", "none ", "semaphore 1", "semaphore 2", "workqueue 1", "workqueue 2"];
    assert_eq!(rows, expected.map(|variant| format!("pm {variant} ok true")));
    let summary = lab.rows("out/summary.csv");
    assert!(summary.len() == 6 && summary.iter().all(|row| row["target"] == "pm"));

    lab.run("compare out --baseline pm/semaphore-1")
        .expect(0, &[])
        .prints(&["pm/none", "pm/semaphore-1"]);
    let figure = "--set figure.limits.x=limit --set figure.limits.targets=pm/semaphore,pm/workqueue --set report.labels.pm=PM";
    lab.run(&format!("report out {figure}")).expect(0, &[]);
    let drawn = lab.rows("out/figures/limits.csv");
    let drawn =
        Vec::from_iter(drawn.iter().map(|row| format!("{} {}", row["target"], row["limit"])));
    assert_eq!(drawn, ["PM/semaphore 1", "PM/semaphore 2", "PM/workqueue 1", "PM/workqueue 2"]);
    lab.sweep("--set target.pm.mitigation.limit=1,3 --set workload.numjobs=3 --resume").refuses();
}

/// A busy machine only makes it slower, so the bounds are from above.
#[test]
fn emulated_optane_never_beats_its_model_and_has_its_distance_on_any_machine() {
    let lab = Lab::with(OPTANE);
    lab.sweep("--set workload.numa=local,remote --set workload.rw=write,read")
        .expect(0, &[])
        .snapshot_about(&["rw=read"]);
    for run in lab.runs() {
        let most = if run["numa"] == "local" { 1.9 } else { 4.4 / 6.0 };
        assert!(number(&run, "bandwidth_gib_s") < most * 1.02, "{run:?}");
    }
    assert_eq!(lab.runs().len(), 2);
    assert_mentions(&lab.read("out/figures/efficiency.svg"), &["emulated"]);
}

/// Which choice wins depends on how busy this machine is; the search's own tests judge that.
#[test]
fn the_results_say_what_adaptive_chose() {
    let lab = Lab::with(&format!("{OPTANE}mitigation.strategy = ['semaphore', 'adaptive']"));
    lab.sweep("--set workload.numjobs=1,4 --set workload.numa=local,remote").expect(0, &[]);
    assert_eq!(lab.runs().len(), 8);
    for run in lab.runs() {
        let (way, limit) = (&*run["chosen_way"], &*run["chosen_limit"]);
        if run["strategy"] != "adaptive" {
            assert_eq!([way, limit, &run["chosen_share"]], [""; 3]);
            continue;
        }
        let possible: &[&str] = match (&*run["numjobs"], &*run["numa"]) {
            ("1", "local") => &["direct"],
            ("1", _) => &["direct", "workqueue"],
            (_, "local") => &["direct", "semaphore"],
            _ => &["direct", "semaphore", "workqueue"],
        };
        assert!(possible.contains(&way), "{run:?}");
        assert_eq!(limit.is_empty(), way == "direct");
        assert!((0.1..=1.0).contains(&number(&run, "chosen_share")), "{run:?}");
    }
}

#[test]
fn a_workqueue_has_its_workers() {
    let lab = Lab::with(&format!("{OPTANE}mitigation = {{ strategy = 'workqueue', limit = 2 }}"));
    let running = lab.start_sweep("--set workload.runtime=60s --set workload.numjobs=5");
    let worker = await_worker(running.pid());
    wait_for("two workers that have been woken often", || {
        let threads = worker.tasks().ok()?.flatten().filter_map(|task| task.status().ok());
        let workers = Vec::from_iter(threads.filter(|status| status.name == "pm-worker"));
        let switches = |status: &procfs::process::Status| {
            status.voluntary_ctxt_switches.unwrap() + status.nonvoluntary_ctxt_switches.unwrap()
        };
        (workers.len() == 2 && workers.iter().map(switches).sum::<u64>() > 50).then_some(())
    });
    running.signal(nix::sys::signal::Signal::SIGINT).expect(130, &[]);
}

#[test]
fn the_ring_is_an_engine_with_variants() {
    let lab = Lab::with(
        "[[target]]\nname = 'log'\nmemory = 'dram'\nengine = 'ring'\ncommitters = [1, 2]\nalignment = [64, 256]",
    );
    let ended = lab.sweep("--set workload.numjobs=3 --set workload.bs=1000,1m");
    ended
        .expect(0, &[])
        .snapshot_about(&["`chunk_size`"])
        .prints(&["log/committers-2/alignment-64"]);
    // Far more than the ring holds, so it has gone round.
    assert!(
        lab.runs()
            .iter()
            .map(|run| run["engine"] == "ring" && number(run, "bytes") > 3e6)
            .eq([true; 4])
    );
}

#[test]
fn what_cannot_be_mitigated_is_an_error_or_a_skip() {
    let lab = Lab::new();
    for keys in [
        "mitigation = { strategy = 'semafore' }",
        "mitigation = { limit = 2 }",
        "mitigation = { strategy = 'semaphore', limit = 0 }",
        "strategy = 'semaphore'",
        "committers = 2",
        "engine = 'ring'\nalignment = 128",
        "engine = 'ring'\nmitigation.strategy = 'none'",
    ] {
        lab.configure(&format!("{OPTANE}{keys}"));
        lab.sweep("").refuses();
    }
    let lab = Lab::with(
        "[[target]]\nname = 'shm'\ndirectory = '/dev/shm'\nmitigation.strategy = 'semaphore'",
    );
    lab.sweep("").expect(2, &[]).snapshot_about(&["shm"]).snapshot_errors();
}

#[test]
fn every_built_in_config_is_sound() {
    let lab = Lab::new();
    for name in ["nova", "mitigation", "access-sizes", "ring"] {
        lab.run(&format!("init {name}")).expect(0, &[]);
        lab.run(&format!("sweep {name}.toml --dry-run")).expect(0, &[]).prints(&["numjobs="]);
    }
    assert_eq!(shell(&format!("ls '{}'", lab.path("").display())).lines().count(), 6);
}
