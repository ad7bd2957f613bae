//! The parts that are shuffled sweeps of the real binary.

use std::hint::black_box;
use std::process::Command;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use anyhow::{Result, ensure};
use pmbench_schema::Run;

use crate::outcome::{COLUMNS, Contest, Outcome, Trial, name_of};

const NEIGHBOURS: u32 = 8;
const OPTANE: &str = "
    [[target]]
    name = 'optane'
    memory = 'emulated-optane'
    mitigation = { strategy = ['none', 'semaphore', 'workqueue', 'adaptive'], limit = [1, 2, 3, 4] }";

fn optane_config(numjobs: &str, numa: &str, runtime: &str) -> String {
    format!(
        "workload = {{ rw = 'randwrite', bs = '16k', size = '16MiB', numjobs = {numjobs}, numa = {numa}, runtime = '{runtime}', ramp_time = '300ms' }}
         sweep = {{ repetitions = 3, idle = 0 }}
         {OPTANE}"
    )
}

pub(crate) fn optane(numa: &str) -> Result<()> {
    let runs = sweep(&optane_config("[1, 2, 3, 4, 5, 6, 7, 8]", &format!("'{numa}'"), "1s"))?;
    println!("\nEmulated Optane, {numa}; medians of 3 runs, as GiB/s and s/GiB.\n");
    println!("| Jobs | {COLUMNS}");
    for jobs in 1..=8 {
        let contest = contest(&runs, |run| run.numjobs == Some(jobs));
        println!("| {jobs} | {}", contest.row(contest.best_fixed()?));
    }
    Ok(())
}

/// The CPU cost includes that of the neighbours here, so only the bandwidth tells.
pub(crate) fn neighbours() -> Result<()> {
    let is_over = AtomicBool::new(false);
    let runs = thread::scope(|scope| {
        for _ in 0..NEIGHBOURS {
            // Not `spin_loop`, for which a hypervisor would take the CPU away.
            scope.spawn(|| while !black_box(is_over.load(Relaxed)) {});
        }
        let runs = sweep(&optane_config("8", "['local', 'remote']", "2s"));
        is_over.store(true, Relaxed);
        runs
    })?;
    println!("\n8 jobs among {NEIGHBOURS} busy neighbours, against the fastest fixed strategy.\n");
    println!("| Jobs are | {COLUMNS}");
    for numa in ["local", "remote"] {
        let contest = contest(&runs, |run| run.numa == numa);
        println!("| {numa} | {}", contest.row(contest.fastest_fixed()?));
    }
    Ok(())
}

pub(crate) fn dram() -> Result<()> {
    let runs = sweep(
        "workload = { rw = 'randwrite', bs = ['4k', '16k'], size = '128MiB', runtime = '300ms', ramp_time = '50ms' }
         sweep = { repetitions = 41, idle = 0 }
         [[target]]
         name = 'dram'
         memory = 'dram'
         mitigation.strategy = ['none', 'adaptive']",
    )?;
    println!("\nOne job on DRAM, medians of 41 runs.\n");
    for kib in [4, 16] {
        let contest = contest(&runs, |run| run.bs_bytes == Some(kib << 10));
        let (none, adaptive) = (contest.median_of("none"), contest.median_of("adaptive"));
        println!("{kib} KiB: none {none}; adaptive {adaptive}; ratios {}.", adaptive.over(none));
    }
    Ok(())
}

fn contest(runs: &[Run], is_wanted: impl Fn(&Run) -> bool) -> Contest {
    let trial = |run: &Run| {
        Some(Trial {
            strategy: name_of(run.strategy.as_ref()?, run.limit),
            chosen: name_of(run.chosen_way.as_deref().unwrap_or_default(), run.chosen_limit),
            outcome: Outcome { gib_s: run.bandwidth_gib_s?, s_per_gib: run.cpu_s_per_gib? },
        })
    };
    Contest(runs.iter().filter(|run| is_wanted(run)).filter_map(trial).collect())
}

fn sweep(config: &str) -> Result<Vec<Run>> {
    let scratch = tempfile::tempdir()?;
    std::fs::write(scratch.path().join("bench.toml"), config)?;
    let mut command = Command::new(env!("CARGO_BIN_EXE_pmbench"));
    let output =
        command.args(["sweep", "bench.toml", "--out", "out"]).current_dir(&scratch).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(pmbench_store::read_sweep(&scratch.path().join("out"))?.runs)
}
