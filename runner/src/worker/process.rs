//! The worker's `main`: starts the jobs together and reports for them all.

use std::ffi::CString;
use std::fs::File;
use std::io::{self, BufReader, Seek, SeekFrom, Write};
use std::os::fd::AsFd;
use std::sync::Barrier;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow};
use nix::errno::Errno;
use nix::sys::prctl;
use pmbench_schema::Latency;

use super::board::{Phase, SharedJobState};
use super::job::{Job, Outcome, Timing};
use super::shared::Shared;
use super::{JobGroup, Report, Spec, WORKER_NAME, chase};
use crate::mitigation::{ChoiceUse, Strategy};
use crate::sys::Clock;

/// The hidden command under which the binary must call [`worker_main`].
pub const WORKER_COMMAND: &str = "__worker";

/// Runs the jobs of one run. `jobs` is the argument after [`WORKER_COMMAND`].
pub fn worker_main(jobs: u32) -> ! {
    std::panic::set_hook(Box::new(|panic| finish(Err(format!("internal error: {panic}")))));
    finish(run(jobs).map_err(|error| format!("{error:#}")))
}

/// The first caller's result is the process's: it keeps the lock until the exit.
fn finish(result: Result<Report, String>) -> ! {
    let mut stdout = io::stdout().lock();
    let sent = serde_json::to_writer(&mut stdout, &result).is_ok() && stdout.flush().is_ok();
    std::process::exit(if sent && result.is_ok() { 0 } else { 1 })
}

fn run(jobs: u32) -> Result<Report> {
    let mut file = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let spec = file.seek(SeekFrom::Start(SharedJobState::bytes(jobs))).ok();
    let spec = spec.and_then(|_| serde_json::from_reader(BufReader::new(&file)).ok());
    let spec: Spec = spec.context("this command is for pmbench's own use")?;
    let _ = CString::new(WORKER_NAME).map(|name| prctl::set_name(&name));
    // If memory runs out, this process should be the one to go.
    let _ = std::fs::write("/proc/self/oom_score_adj", "1000");
    pmbench_host::interrupt::survive_file_size_limit()?;
    let (board, clock) = (SharedJobState::open(&file, jobs)?, Clock::new());

    let mut memories = Vec::from_iter(spec.teams.iter().map(|_| None));
    let shared =
        spec.teams.iter().zip(&mut memories).map(|(team, memory)| Shared::new(team, memory));
    let shared: Vec<_> = shared.collect::<Result<_>>()?;

    let (prepared, awake, ended) =
        (Barrier::new(jobs as usize), AtomicU32::new(0), AtomicU32::new(0));
    let start_together = || {
        // Sleep while others still write their data, then spin through the wake-ups.
        if prepared.wait().is_leader() {
            board.set(Phase::Ready);
            while board.is(Phase::Ready) {
                thread::sleep(Duration::from_millis(1));
            }
        }
        prepared.wait();
        if awake.fetch_add(1, SeqCst) + 1 == jobs {
            board.set(Phase::Armed);
        }
        while board.is(Phase::Arming) || board.is(Phase::Armed) {
            thread::yield_now();
        }
    };
    let announce_end = || {
        if ended.fetch_add(1, SeqCst) + 1 == jobs {
            let _ = writeln!(io::stdout());
        }
    };

    let adaptive_team =
        spec.teams.iter().position(|team| team.mitigation.strategy == Strategy::Adaptive);
    let adaptive = adaptive_team.map(|team| &shared[team]);
    let mut chosen_before_window = Vec::new();

    let outcomes: Vec<Outcome> = thread::scope(|scope| {
        let spawn = |(overall_number, ((team, number), slot)): (usize, ((usize, u32), _))| {
            let shared = &shared[team];
            let (team, board, start_together, announce_end) =
                (&spec.teams[team], &board, &start_together, &announce_end);
            let job = Job {
                shared,
                team,
                number,
                overall_number,
                board,
                slot,
                clock,
                start_together,
                announce_end,
            };
            let fail = move |error| finish(Err(explain(number, &error, team)));
            let body = move || job.run().unwrap_or_else(fail);
            let spawned = thread::Builder::new().spawn_scoped(scope, body);
            spawned.unwrap_or_else(|error| {
                finish(Err(format!("cannot start job {number}: {error}; lower `numjobs`")))
            })
        };
        let threads: Vec<_> = spec.jobs().zip(board.slots()).enumerate().map(spawn).collect();
        if let Some(adaptive) = adaptive {
            while !board.is(Phase::Window) && ended.load(SeqCst) < jobs {
                thread::sleep(Duration::from_millis(2));
            }
            chosen_before_window = adaptive.bytes_by_choice();
        }
        threads.into_iter().map(|thread| thread.join()).collect::<Result<_, _>>()
    })
    .map_err(|_| anyhow!("a job died; see the kernel log"))?;
    let choices = adaptive.map(|adaptive| adaptive.choices_since(&chosen_before_window));
    summarize(&outcomes, choices.unwrap_or_default(), clock.ns_per_tick())
}

fn summarize(outcomes: &[Outcome], choices: Vec<ChoiceUse>, ns_per_tick: f64) -> Result<Report> {
    let mapping = outcomes.first().context("no jobs")?.mapping;
    let (mut histograms, mut chased) = (Vec::new(), Vec::new());
    for outcome in outcomes {
        match &outcome.timing {
            Timing::Each(histogram) => histograms.push(histogram),
            Timing::Batches(batches) => chased.push(*batches),
        }
    }
    // The jobs beside a chase count only with their bytes.
    if !chased.is_empty() {
        let operations = chased.iter().map(|job| job.loads).collect();
        let latency = chase::latency(&chased, ns_per_tick);
        return Ok(Report { latency, operations, mapping, choices });
    }
    let mut all = histograms[0].clone();
    for other in &histograms[1..] {
        all.add(*other)?;
    }
    let operations = histograms.iter().map(|histogram| histogram.len()).collect();
    Ok(Report { latency: Latency::of(&all, ns_per_tick), operations, mapping, choices })
}

fn explain(job: u32, error: &Error, team: &JobGroup) -> String {
    let errno = error.downcast_ref().and_then(io::Error::raw_os_error).map(Errno::from_raw);
    let remedy = match errno {
        Some(Errno::ENOSPC | Errno::EDQUOT) => "; free some space, or lower `size` or `numjobs`",
        Some(Errno::EFBIG) => "; lower `size`, or raise `ulimit -f`",
        Some(Errno::ENOMEM) => "; lower `size`, `bs` or `numjobs`",
        Some(Errno::EINVAL) if team.load.direct => {
            "; `direct` needs a file system with O_DIRECT and a `bs` of whole sectors"
        }
        Some(Errno::EIO | Errno::EROFS) => "; check the device and the kernel log (`dmesg`)",
        _ => "",
    };
    format!("job {job}: {error:#}{remedy}")
}
