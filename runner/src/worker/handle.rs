//! The sweep's side of a worker.

use std::cell::RefCell;
use std::io::Read;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use nix::sys::signal::Signal;

use super::board::{Board, Phase, Traffic};
use super::{Report, Spec, WORKER_COMMAND};
use crate::child::Child;
use crate::interrupt;

/// How long the jobs may take over their last operation.
const STOP_LIMIT: Duration = Duration::from_secs(120);

/// Dropping it kills the process.
pub(crate) struct Worker {
    child: RefCell<Child>,
    board: Board,
}

impl Worker {
    /// Returns once all jobs have their data and are running.
    pub(crate) fn start(spec: &Spec, mut waiting: impl FnMut()) -> Result<Self> {
        let (board, file) =
            Board::create(spec.load.numjobs).context("cannot share memory with the jobs")?;
        // Unlike the binary's path, this one survives a rebuild during the sweep.
        let mut command = Command::new("/proc/self/exe");
        command.arg0("pmbench").arg(WORKER_COMMAND).arg(serde_json::to_string(spec)?);
        let child = Child::spawn(command.stdin(file).stdout(Stdio::piped()))
            .context("cannot start the jobs")?;
        let worker = Self { child: RefCell::new(child), board };
        while worker.board.is(Phase::Preparing) {
            worker.check()?;
            waiting();
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(worker)
    }

    pub(crate) fn traffic(&self) -> Traffic<'_> {
        Traffic(&self.board)
    }

    pub(crate) fn enter(&self, phase: Phase) {
        self.board.set(phase);
    }

    /// Fails if the jobs have, or if the user has interrupted the sweep.
    pub(crate) fn check(&self) -> Result<()> {
        interrupt::check()?;
        let Some(status) = self.child.borrow_mut().process.try_wait()? else { return Ok(()) };
        self.report(status)?;
        bail!("the jobs ended early")
    }

    pub(crate) fn stop(self) -> Result<Report> {
        self.enter(Phase::Stop);
        let status = self.child.borrow_mut().wait(STOP_LIMIT, true);
        self.report(status.context("the jobs did not stop; see the kernel log (`dmesg`)")?)
    }

    fn report(&self, status: ExitStatus) -> Result<Report> {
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
        if let Some(stdout) = &mut self.child.borrow_mut().process.stdout {
            stdout.read_to_string(&mut text)?;
        }
        let result: Result<Report, String> = serde_json::from_str(&text)
            .with_context(|| format!("the jobs ended without a report ({status})"))?;
        result.map_err(|message| anyhow!(message))
    }
}
