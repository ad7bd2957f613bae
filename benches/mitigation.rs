//! `cargo bench --bench mitigation [-- local|remote|dram]`: each strategy beside
//! `none`, in one shuffled sweep of the real binary.
#![allow(clippy::print_stdout)]

use std::process::Command;

use anyhow::{Context, Result, ensure};
use pmbench_schema::Run;
use pmbench_schema::units::format_number;

const JOBS: [u32; 6] = [1, 2, 3, 4, 6, 8];
/// A fixed strategy competes on CPU cost if it has this share of the highest bandwidth.
const MIN_BANDWIDTH: f64 = 0.8;

struct Point {
    name: String,
    jobs: u32,
    gib_s: f64,
    s_per_gib: f64,
}

fn main() -> Result<()> {
    let word = std::env::args().skip(1).find(|word| !word.starts_with('-')).unwrap_or_default();
    for numa in ["local", "remote"].into_iter().filter(|numa| numa.contains(&word)) {
        optane(numa)?;
    }
    if "dram".contains(&word) {
        dram()?;
    }
    Ok(())
}

fn optane(numa: &str) -> Result<()> {
    let points = sweep(&format!(
        "workload = {{ rw = 'randwrite', bs = '16k', size = '16MiB', numjobs = {JOBS:?}, numa = '{numa}', runtime = '1s', ramp_time = '300ms' }}
         sweep = {{ repetitions = 3, idle = 0 }}
         [[target]]
         name = 'optane'
         memory = 'emulated-optane'
         mitigation = {{ strategy = ['none', 'semaphore', 'workqueue', 'adaptive'], limit = [1, 2, 4] }}"
    ))?;
    println!("\nEmulated Optane, {numa}; medians of 3 runs, as GiB/s and s/GiB.\n");
    println!(
        "| Jobs | `none` | Best fixed | | Over `none` | `adaptive` | Over the best fixed |\n|---|---|---|---|---|---|---|"
    );
    for jobs in JOBS {
        let fixed = || points.iter().filter(|point| point.jobs == jobs && point.name.contains(' '));
        let highest = fixed().map(|point| point.gib_s).fold(0.0, f64::max);
        let best = fixed()
            .filter(|point| point.gib_s >= MIN_BANDWIDTH * highest)
            .min_by(|a, b| a.s_per_gib.total_cmp(&b.s_per_gib));
        let (best, none, adaptive) = (
            best.context("no runs")?,
            find(&points, "none", jobs)?,
            find(&points, "adaptive", jobs)?,
        );
        println!(
            "| {jobs} | {} | {} | {} | {} | {} | {} |",
            values(none),
            best.name,
            values(best),
            ratios(best, none),
            values(adaptive),
            ratios(adaptive, best)
        );
    }
    let most = points.iter().filter(|point| point.jobs == 8);
    println!(
        "\nWith 8 jobs: {}.",
        Vec::from_iter(most.map(|point| format!("{} {}", point.name, values(point)))).join("; ")
    );
    Ok(())
}

fn dram() -> Result<()> {
    let points = sweep(
        "workload = { rw = 'randwrite', bs = '16k', size = '128MiB', runtime = '300ms', ramp_time = '50ms' }
         sweep = { repetitions = 61, idle = 0 }
         [[target]]
         name = 'dram'
         memory = 'dram'
         mitigation.strategy = ['none', 'adaptive']",
    )?;
    let (none, adaptive) = (find(&points, "none", 1)?, find(&points, "adaptive", 1)?);
    println!(
        "\nOne job on DRAM, medians of 61 runs: none {}; adaptive {}; ratios {}.",
        values(none),
        values(adaptive),
        ratios(adaptive, none)
    );
    Ok(())
}

fn find<'a>(points: &'a [Point], name: &str, jobs: u32) -> Result<&'a Point> {
    points
        .iter()
        .find(|point| point.name == name && point.jobs == jobs)
        .context("a point is missing")
}

fn values(point: &Point) -> String {
    format!("{}, {}", format_number(point.gib_s), format_number(point.s_per_gib))
}

fn ratios(over: &Point, under: &Point) -> String {
    format!("{:.2}, {:.2}", over.gib_s / under.gib_s, over.s_per_gib / under.s_per_gib)
}

fn sweep(config: &str) -> Result<Vec<Point>> {
    let scratch = tempfile::tempdir()?;
    std::fs::write(scratch.path().join("bench.toml"), config)?;
    let mut command = Command::new(env!("CARGO_BIN_EXE_pmbench"));
    let output =
        command.args(["sweep", "bench.toml", "--out", "out"]).current_dir(&scratch).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));

    let name = |run: &Run| {
        run.strategy.clone().unwrap_or_default()
            + &run.limit.map(|limit| format!(" {limit}")).unwrap_or_default()
    };
    let mut runs = pmbench_store::read_sweep(&scratch.path().join("out"))?.runs;
    runs.sort_by_key(|run| (name(run), run.numjobs));
    let point = |runs: &[Run]| {
        let median = |of: fn(&Run) -> Option<f64>| {
            let mut values = Vec::from_iter(runs.iter().filter_map(of));
            values.sort_by(f64::total_cmp);
            values.get(values.len() / 2).copied()
        };
        Some(Point {
            name: name(&runs[0]),
            jobs: runs[0].numjobs?,
            gib_s: median(|run| run.bandwidth_gib_s)?,
            s_per_gib: median(|run| run.cpu_s_per_gib)?,
        })
    };
    Ok(runs
        .chunk_by(|a, b| (name(a), a.numjobs) == (name(b), b.numjobs))
        .filter_map(point)
        .collect())
}
