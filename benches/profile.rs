//! `cargo bench --bench profile [-- SECONDS]`: how much the profiler of `sweep.profile` slows a
//! load, beside `perf record` where that is installed. It needs root.
//!
//! Every load keeps all CPUs busy, so whatever sampling uses is missing from the work done. A shared
//! machine's speed drifts by more than that within a second. So the load runs without a pause,
//! and the samplers take turns in short slices.
#![allow(clippy::print_stdout)]

use std::fs::File;
use std::hint::black_box;
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::stat::Mode;
use pmbench_host::process::{Child, Role};
use pmbench_profile::{PERIOD_NS, Profiler};

const DEFAULT_SECONDS: u64 = 360;
/// A sweep's default `interval`, after which it empties the profiler's buffers.
const SLICE: Duration = Duration::from_millis(100);
/// Fewer give no 95% interval.
const MIN_ROUNDS: usize = 6;
const GOAL: f64 = 1.02;

/// One piece of work. Each thread has a file on tmpfs.
type Work = fn(&File) -> std::io::Result<()>;

const LOADS: [(&str, Work); 3] = [
    ("Computing", |_| {
        black_box((0..20_000u64).fold(1u64, |sum, step| black_box(sum).wrapping_mul(31) ^ step));
        Ok(())
    }),
    ("4 KiB writes to tmpfs", |file| {
        (0..64).try_for_each(|block| file.write_all_at(&[7; 4096], block * 4096))
    }),
    ("Starting programs", |_| Command::new("/bin/true").status().map(drop)),
];

enum Sampler {
    Nobody,
    Profile(Box<Profiler>),
    Perf(Perf),
}

/// It samples only while it is told to.
struct Perf {
    _child: Child,
    orders: File,
    answers: File,
}

fn main() -> Result<()> {
    let seconds = std::env::args().find_map(|word| word.parse().ok()).unwrap_or(DEFAULT_SECONDS);
    let scratch = tempfile::tempdir_in("/dev/shm")?;
    let mut samplers = vec![Sampler::Nobody, Sampler::Profile(Box::new(Profiler::open()?))];
    match pmbench_host::find_program("perf") {
        Some(program) => samplers.push(Sampler::Perf(Perf::start(&program, scratch.path())?)),
        None => println!("perf is not installed, so its column is left out.\n"),
    }

    println!(
        "The time for the same work, over that without sampling: the median, and its 95% interval.\n"
    );
    println!("| Load, on all CPUs | Rounds | `sweep.profile` | `perf record -a` | Under {GOAL} |");
    println!("|---|---|---|---|---|");
    for (name, work) in LOADS {
        let time = Duration::from_secs(seconds) / LOADS.len() as u32;
        let rounds =
            under_load(work, scratch.path(), |done| take_turns(&mut samplers, done, time))?;
        let ratio =
            |at: usize| median_with_interval(rounds.iter().map(|rates| rates[0] / rates[at]));
        let show = |[median, low, high]: [f64; 3]| format!("{median:.3} ({low:.3} to {high:.3})");
        let verdict = match ratio(1) {
            [_, _, high] if high < GOAL => "met",
            [_, low, _] if low >= GOAL => "MISSED",
            _ => "within the noise",
        };
        let perf = if samplers.len() > 2 { show(ratio(2)) } else { String::new() };
        println!("| {name} | {} | {} | {perf} | {verdict} |", rounds.len(), show(ratio(1)));
    }
    Ok(())
}

/// Repeats `work` on every CPU while `watch` runs, which gets the count of finished pieces.
fn under_load<T>(
    work: Work,
    folder: &Path,
    watch: impl FnOnce(&AtomicU64) -> Result<T>,
) -> Result<T> {
    let (done, must_stop) = (AtomicU64::new(0), AtomicBool::new(false));
    let repeat = || {
        let file = tempfile::tempfile_in(folder)?;
        while !must_stop.load(Relaxed) {
            work(&file)?;
            done.fetch_add(1, Relaxed);
        }
        anyhow::Ok(())
    };
    let cpus = std::thread::available_parallelism()?.get();
    std::thread::scope(|scope| {
        let threads = Vec::from_iter((0..cpus).map(|_| scope.spawn(repeat)));
        let seen = watch(&done);
        must_stop.store(true, Relaxed);
        for thread in threads {
            thread.join().ok().context("a thread of the load has failed")??;
        }
        seen
    })
}

/// For each round, the load's rate under each sampler. They take turns in going first.
fn take_turns(samplers: &mut [Sampler], done: &AtomicU64, time: Duration) -> Result<Vec<Vec<f64>>> {
    let (mut rounds, start) = (Vec::new(), Instant::now());
    while rounds.len() < MIN_ROUNDS || start.elapsed() < time {
        let mut rates = vec![0.0; samplers.len()];
        for turn in 0..samplers.len() {
            let at = (turn + rounds.len()) % samplers.len();
            rates[at] = samplers[at].rate_in_slice(done)?;
        }
        rounds.push(rates);
    }
    Ok(rounds)
}

impl Sampler {
    /// The slice holds what a sweep's window does: the samples, and reading them.
    fn rate_in_slice(&mut self, done: &AtomicU64) -> Result<f64> {
        match self {
            Self::Nobody => Ok(rate(done, || {})),
            Self::Profile(profiler) => {
                let mut recording = profiler.start()?;
                // A sweep does this before the window, so it reads no backlog within.
                recording.keep_up();
                recording.open_window();
                let rate = rate(done, || recording.keep_up());
                ensure!(
                    profiler.name(&recording.finish(SLICE)).cpu_seconds > 0.0,
                    "no samples came"
                );
                Ok(rate)
            }
            Self::Perf(perf) => {
                perf.order("enable")?;
                let rate = rate(done, || {});
                perf.order("disable")?;
                Ok(rate)
            }
        }
    }
}

fn rate(done: &AtomicU64, at_end: impl FnOnce()) -> f64 {
    let (start, before) = (Instant::now(), done.load(Relaxed));
    std::thread::sleep(SLICE);
    at_end();
    (done.load(Relaxed) - before) as f64 / start.elapsed().as_secs_f64()
}

impl Perf {
    /// With the same timer and the same stacks.
    fn start(program: &Path, folder: &Path) -> Result<Self> {
        let open = |name| {
            nix::unistd::mkfifo(&folder.join(name), Mode::S_IRWXU)?;
            anyhow::Ok(File::options().read(true).write(true).open(folder.join(name))?)
        };
        let (orders, answers) = (open("orders")?, open("answers")?);
        let mut command = Command::new(program);
        command.args(["record", "-a", "-e", "cpu-clock", "-c", &PERIOD_NS.to_string()]);
        command.args(["-g", "--kernel-callchains", "--no-buildid", "--no-bpf-event", "--quiet"]);
        command.args(["--delay=-1", "--control=fifo:orders,answers", "--output=/dev/null"]);
        let child = Child::spawn(command.current_dir(folder).stdin(Stdio::null()), Role::Tool)?;
        Ok(Self { _child: child, orders, answers })
    }

    fn order(&mut self, order: &str) -> Result<()> {
        self.orders.write_all(format!("{order}\n").as_bytes())?;
        let has_answer = pmbench_host::process::await_readable(&self.answers, 100 * SLICE)?;
        ensure!(has_answer, "perf does not answer; it needs version 5.10 or later");
        ensure!(self.answers.read(&mut [0; 16])? > 0, "perf has ended");
        Ok(())
    }
}

/// The interval is by ranks, so one disturbed round does not widen it.
fn median_with_interval(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    let count = values.len() as f64;
    let outside = ((count - 1.96 * count.sqrt()) / 2.0 - 0.5).max(0.0) as usize;
    [values[values.len() / 2], values[outside], values[values.len() - 1 - outside]]
}
