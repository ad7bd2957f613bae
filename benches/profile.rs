//! `cargo bench --bench profile [-- SECONDS]`: the same runs with and without `sweep.profile`, and
//! under `perf record` where that is installed. It needs root.
//!
//! Every load keeps all CPUs busy, so whatever the profile uses is missing from the work done.
#![allow(clippy::print_stdout)]

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use pmbench_profile::PERIOD_NS;
use pmbench_schema::{PROFILE_FILE, RUNS_FILE, Run, read_rows};

const BINARY: &str = env!("CARGO_BIN_EXE_pmbench");
const DEFAULT_SECONDS: u64 = 210;
/// Fewer give no 95% interval.
const MIN_ROUNDS: usize = 6;
const GOAL: f64 = 1.02;
/// In the order in which [`times`] gives them.
const LOADS: [&str; 3] = ["The null engine", "4 KiB writes to tmpfs", "Starting programs"];

#[derive(Clone, Copy, PartialEq)]
enum Sampler {
    Nobody,
    Profile,
    Perf,
}

fn main() -> Result<()> {
    let seconds = std::env::args().find_map(|word| word.parse().ok()).unwrap_or(DEFAULT_SECONDS);
    let scratch = tempfile::tempdir_in("/dev/shm")?;
    std::env::set_current_dir(&scratch)?;
    write_loads(std::thread::available_parallelism()?.get())?;
    let mut samplers = vec![Sampler::Nobody, Sampler::Profile];
    match pmbench_host::find_program("perf") {
        Some(_) => samplers.push(Sampler::Perf),
        None => println!("perf is not installed, so its column is left out.\n"),
    }

    // Each round has the times of each sampler. They take turns in going first.
    let mut rounds = Vec::new();
    let start = Instant::now();
    while rounds.len() < MIN_ROUNDS || start.elapsed() < Duration::from_secs(seconds) {
        let mut round = vec![Vec::new(); samplers.len()];
        for turn in 0..samplers.len() {
            let at = (turn + rounds.len()) % samplers.len();
            round[at] = times(samplers[at])?;
        }
        rounds.push(round);
    }

    println!(
        "The time for the same work, over that without sampling: the median of {} rounds, and its \
         95% interval.\n",
        rounds.len()
    );
    println!("| Load, on all CPUs | `sweep.profile` | `perf record -a` | Under 1.02 |");
    println!("|---|---|---|---|");
    for (load, name) in LOADS.iter().enumerate() {
        let ratio = |sampler: usize| {
            median_with_interval(rounds.iter().map(|round| round[sampler][load] / round[0][load]))
        };
        let show = |[median, low, high]: [f64; 3]| format!("{median:.3} ({low:.3} to {high:.3})");
        let verdict = match ratio(1) {
            [_, _, high] if high < GOAL => "met",
            [_, low, _] if low >= GOAL => "MISSED",
            _ => "within the noise",
        };
        let perf = if samplers.len() > 2 { show(ratio(2)) } else { String::new() };
        println!("| {name} | {} | {perf} | {verdict} |", show(ratio(1)));
    }
    Ok(())
}

fn write_loads(cpus: usize) -> Result<()> {
    let config = format!(
        "sweep = {{ repetitions = 1, idle = 0 }}\n\
         report = {{ figures = 'efficiency' }}\n\
         target = [{{ name = 'null', engine = 'null' }}, {{ name = 'tmpfs', directory = '.' }}]\n\
         [workload]\nrw = 'randwrite'\nbs = '4k'\nsize = '4m'\nnumjobs = {cpus}\n\
         runtime = '400ms'\nramp_time = '50ms'\n"
    );
    fs::write("jobs.toml", config)?;
    let script =
        format!("for _ in $(seq {cpus}); do for _ in $(seq 600); do /bin/true; done & done; wait");
    Ok(fs::write("programs.sh", script)?)
}

/// For each of [`LOADS`], the seconds for a fixed amount of its work.
fn times(sampler: Sampler) -> Result<Vec<f64>> {
    let jobs = run(sampler, "sweep", &["jobs.toml"])?;
    let time_for_gib = |target: &str| {
        let bandwidth = jobs.iter().find(|run| run.target == target)?.bandwidth_gib_s?;
        Some(1.0 / bandwidth)
    };
    let programs = run(sampler, "measure", &["--set", "sweep.idle=0", "--", "sh", "programs.sh"])?;
    let times = [time_for_gib("null"), time_for_gib("tmpfs"), programs[0].seconds];
    times.into_iter().collect::<Option<_>>().context("a run has no result")
}

fn run(sampler: Sampler, verb: &str, arguments: &[&str]) -> Result<Vec<Run>> {
    let mut command = Command::new(if sampler == Sampler::Perf { "perf" } else { BINARY });
    if sampler == Sampler::Perf {
        // The same timer and the same stacks, and nothing of perf's work at the end.
        command.args(["record", "-a", "-e", "cpu-clock", "-c", &PERIOD_NS.to_string()]);
        command.args(["-g", "--kernel-callchains", "--no-buildid", "--no-bpf-event", "--", BINARY]);
    }
    let has_profile = sampler == Sampler::Profile;
    command.args([verb, "--out", "out", "--set", &format!("sweep.profile={has_profile}")]);
    let output = command.args(arguments).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));

    let folder = Path::new("out");
    let has_rows = fs::read_to_string(folder.join(PROFILE_FILE))?.lines().count() > 1;
    ensure!(has_rows == has_profile, "no profile was taken; are you root?");
    let runs = read_rows(&folder.join(RUNS_FILE))?;
    fs::remove_dir_all(folder)?;
    Ok(runs)
}

/// The interval is by ranks, so one disturbed round does not widen it.
fn median_with_interval(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    let count = values.len() as f64;
    let outside = ((count - 1.96 * count.sqrt()) / 2.0 - 0.5).max(0.0) as usize;
    [values[values.len() / 2], values[outside], values[values.len() - 1 - outside]]
}
