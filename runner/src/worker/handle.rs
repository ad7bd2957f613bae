//! The sweep's side of a worker.

use std::io::Read;
use std::os::unix::fs::FileExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{ChildStdout, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::sys::signal::Signal;
use pmbench_host::interrupt;
use pmbench_host::process::{Child, Role, await_readable};
use pmbench_schema::Warning;

use super::account::Account;
use super::board::{Phase, SharedJobState, Slot, Traffic};
use super::{JobGroup, Report, Spec, WORKER_COMMAND};
use crate::measure::{Measurement, Moved, Rig, Workload, has_few_operations};

/// How long the jobs may take over their last operation.
const STOP_LIMIT: Duration = Duration::from_secs(120);

/// Runs `teams` side by side. With `runtime`,
/// the window is that long and the jobs run on through its end; without, it
/// lasts until the last job has ended. It also gives each team's bytes.
pub(crate) fn measure(
    teams: Vec<JobGroup>,
    ramp: Duration,
    runtime: Option<Duration>,
    rig: &mut Rig,
) -> Result<(Measurement, Vec<u64>)> {
    let spec = Spec { teams };
    let (board, file) = SharedJobState::create(spec.jobs().count() as u32)
        .context("cannot share memory with the jobs")?;
    let mut worker = Worker::start(&spec, &board, file)?;
    worker.await_phase(Phase::Ready, rig.tick)?;
    let open = |pin| Account::open(worker.child.id(), board.slots().map(Slot::memory), pin);
    let account = spec.teams[0].account.clone().map(open).transpose()?;
    let mut sampled = rig.sample(&mut worker, Some(&mut Traffic(&board)), ramp, runtime)?;
    let accounted = account.map(|it| it.close(&spec.teams[0])).transpose()?;
    let (account_counts, has_account_gaps) = accounted.unwrap_or_default();
    sampled.slow_counts.extend(account_counts);
    let Report { latency, operations, mapping, choices } =
        worker.report.context("the jobs gave no report")?;

    let bytes =
        |name| sampled.window.amount(name).map(|bytes| bytes as u64).map_err(anyhow::Error::msg);
    let (read, written) = (bytes(Traffic::READ)?, bytes(Traffic::WRITE)?);
    ensure!(read + written > 0, "no operation ended within the window; raise `runtime`");
    let mut team_bytes = vec![0; spec.teams.len()];
    spec.jobs()
        .zip(&operations)
        .for_each(|((team, _), count)| team_bytes[team] += count * spec.teams[team].load.bs);
    let has_size = |team: &JobGroup, bs| team.load.bs == bs && !team.engine.is_chase();
    let one_size =
        Some(spec.teams[0].load.bs).filter(|&bs| spec.teams.iter().all(|team| has_size(team, bs)));
    let bytes_with_ramp = board.totals().iter().sum();
    let moved = Moved {
        source: "pmbench",
        bytes: Some(read + written),
        read_bytes: Some(read),
        write_bytes: Some(written),
        operations: Some(one_size.map_or(operations.iter().sum(), |bs| (read + written) / bs)),
        bytes_with_ramp: Some(bytes_with_ramp),
        operations_with_ramp: one_size.map(|bs| bytes_with_ramp / bs),
        written_with_ramp: Some(board.totals()[1]),
    };
    let mut measurement =
        Measurement { mapping, choices, ..Measurement::new(sampled, Some(moved), latency) };
    if (runtime.is_some() || !ramp.is_zero()) && operations.iter().copied().any(has_few_operations)
    {
        measurement.doubts.push(Warning::FewOperations);
    }
    measurement.doubts.extend(has_account_gaps.then_some(Warning::AccountGap));
    Ok((measurement, team_bytes))
}

/// Dropping it kills the process.
struct Worker<'a> {
    child: Child,
    /// Becomes readable when the last job has ended, or the process has.
    stdout: ChildStdout,
    board: &'a SharedJobState,
    /// For each job, how long after the window's start it is stopped.
    runtimes: Vec<Option<Duration>>,
    opened: Option<Instant>,
    report: Option<Report>,
}

impl<'a> Worker<'a> {
    fn start(spec: &Spec, board: &'a SharedJobState, file: std::fs::File) -> Result<Self> {
        let runtimes: Vec<_> =
            spec.jobs().map(|(team, _)| spec.teams[team].course.runtime).collect();
        let jobs = runtimes.len() as u32;
        file.write_all_at(&serde_json::to_vec(spec)?, SharedJobState::bytes(jobs))
            .context("cannot share memory with the jobs")?;
        // Unlike the binary's path, this one survives a rebuild during the sweep.
        let mut command = Command::new("/proc/self/exe");
        command.arg0("pmbench").arg(WORKER_COMMAND).arg(jobs.to_string());
        let mut child = Child::spawn(command.stdin(file).stdout(Stdio::piped()), Role::Tool)
            .context("cannot start the jobs")?;
        let stdout = child.take_stdout().context("the jobs have no output")?;
        Ok(Self { child, stdout, board, runtimes, opened: None, report: None })
    }

    fn await_phase(&mut self, phase: Phase, waiting: &mut dyn FnMut()) -> Result<()> {
        while !self.board.is(phase) {
            if self.sleep(Duration::from_millis(2))? {
                self.finish()?;
                bail!("the jobs ended early");
            }
            interrupt::check()?;
            waiting();
        }
        Ok(())
    }

    fn read_report(&mut self, status: ExitStatus) -> Result<Report> {
        if let Some(signal) = status.signal().and_then(|number| Signal::try_from(number).ok()) {
            let cause = match signal {
                Signal::SIGBUS => {
                    ": a mapped page could not be read or written; check free space and `dmesg`"
                }
                Signal::SIGKILL => "; if memory ran out (see `dmesg`), lower `size` or `numjobs`",
                _ => "; see the kernel log (`dmesg`)",
            };
            bail!("the jobs were killed by {signal}{cause}");
        }
        let mut text = String::new();
        self.stdout.read_to_string(&mut text)?;
        let result: Result<Report, String> = serde_json::from_str(&text)
            .with_context(|| format!("the jobs ended without a report ({status})"))?;
        result.map_err(|message| anyhow!(message))
    }
}

impl Workload for Worker<'_> {
    fn root_pid(&self) -> Option<u32> {
        Some(self.child.id())
    }

    fn arm(&mut self) -> Result<()> {
        self.board.set(Phase::Arming);
        self.await_phase(Phase::Armed, &mut || {})
    }

    fn enter(&mut self, phase: pmbench_schema::Phase) -> Result<()> {
        let is_window = phase == pmbench_schema::Phase::Window;
        self.board.set(if is_window { Phase::Window } else { Phase::Ramp });
        self.opened = (is_window && self.runtimes.iter().any(Option::is_some)).then(Instant::now);
        Ok(())
    }

    fn sleep(&mut self, mut limit: Duration) -> Result<bool> {
        if let Some(elapsed) = self.opened.map(|opened| opened.elapsed()) {
            for (slot, runtime) in self.board.slots().zip(&mut self.runtimes) {
                runtime.take_if(|runtime| *runtime <= elapsed).inspect(|_| slot.stop());
                limit = runtime.map_or(limit, |runtime| limit.min(runtime - elapsed));
            }
        }
        await_readable(&self.stdout, limit)
    }

    fn finish(&mut self) -> Result<()> {
        self.board.slots().for_each(|slot| slot.stop());
        let status = self.child.wait(STOP_LIMIT);
        self.report =
            Some(self.read_report(
                status.context("the jobs did not stop; see the kernel log (`dmesg`)")?,
            )?);
        Ok(())
    }
}
