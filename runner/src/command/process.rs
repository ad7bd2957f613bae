//! The user's command as a child. It keeps the terminal, and so gets Ctrl-C itself.

use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;
use pmbench_schema::Phase;

use super::bytes::{Evidence, KernelCounts};
use super::tee::Tee;
use crate::interrupt;
use crate::measure::Workload;
use crate::target::find_program;

pub(super) struct Process<'a> {
    words: &'a [String],
    /// Whether its output passes through us, to be searched for fio's report.
    captures: bool,
    running: Option<Running>,
    pub(super) evidence: Evidence,
}

struct Running {
    child: Child,
    /// Closes when the command has ended, which leaves it to be reaped.
    ended: Receiver<()>,
    output: Option<Tee>,
}

impl<'a> Process<'a> {
    pub(super) fn new(words: &'a [String], captures: bool) -> Self {
        let evidence = Evidence {
            started: SystemTime::now(),
            output: Vec::new(),
            output_bytes: 0,
            kernel: None,
        };
        Self { words, captures, running: None, evidence }
    }
}

impl Workload for Process<'_> {
    fn enter(&mut self, _: Phase) -> Result<()> {
        let program = &self.words[0];
        let mut command = Command::new(
            find_program(program).filter(|_| !program.contains('/')).unwrap_or(program.into()),
        );
        command.args(&self.words[1..]).stdout(if self.captures {
            Stdio::piped()
        } else {
            Stdio::inherit()
        });
        let mut child = command.spawn().with_context(|| format!("cannot run {program}"))?;
        let (pid, (sender, ended)) = (Pid::from_raw(child.id() as i32), mpsc::channel());
        std::thread::spawn(move || {
            while waitid(Id::Pid(pid), WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT)
                == Err(Errno::EINTR)
            {}
            drop(sender);
        });
        self.running = Some(Running { output: child.stdout.take().map(Tee::start), child, ended });
        Ok(())
    }

    fn sleep(&mut self, limit: Duration) -> Result<bool> {
        Ok(self.running.as_ref().is_none_or(|running| running.has_ended(limit)))
    }

    fn finish(&mut self) -> Result<()> {
        let running = self.running.as_mut().context("the command did not start")?;
        if let Some(tee) = running.output.take() {
            (self.evidence.output, self.evidence.output_bytes) = tee.finish();
        }
        // Reaping adds the counts of the command and of its children to our own.
        let before = KernelCounts::own();
        let status = running.child.wait()?;
        self.evidence.kernel =
            KernelCounts::own().zip(before).map(|(after, before)| after.since(before));
        self.running = None;
        ensure!(status.success(), "the command failed ({status})");
        Ok(())
    }
}

impl Running {
    fn has_ended(&self, within: Duration) -> bool {
        self.ended.recv_timeout(within) != Err(mpsc::RecvTimeoutError::Timeout)
    }
}

/// Only an interrupt or an error leaves it running.
impl Drop for Process<'_> {
    fn drop(&mut self) {
        let Some(mut running) = self.running.take() else { return };
        interrupt::stop_command(running.child.id(), |patience| running.has_ended(patience));
        let _ = running.child.try_wait();
    }
}
