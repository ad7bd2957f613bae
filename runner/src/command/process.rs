//! The user's command as a child. It keeps the terminal, and so gets Ctrl-C itself.

use std::process::{Command, Stdio};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use pmbench_host::find_program;
use pmbench_host::process::{Child, Role};
use pmbench_schema::Phase;

use super::bytes::{Evidence, KernelCounts};
use super::tee::Tee;
use crate::measure::Workload;

pub(super) struct Process<'a> {
    words: &'a [String],
    /// Whether its output passes through us, to be searched for fio's report.
    captures: bool,
    running: Option<Running>,
    pub(super) evidence: Evidence,
}

struct Running {
    child: Child,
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
    fn root_pid(&self) -> Option<u32> {
        self.running.as_ref().map(|running| running.child.id())
    }

    fn enter(&mut self, _: Phase) -> Result<()> {
        let program = &self.words[0];
        let mut command = Command::new(find_program(program).unwrap_or(program.into()));
        command.args(&self.words[1..]).stdout(if self.captures {
            Stdio::piped()
        } else {
            Stdio::inherit()
        });
        let mut child = Child::spawn(&mut command, Role::Foreground)
            .with_context(|| format!("cannot run {program}"))?;
        self.running = Some(Running { output: child.take_stdout().map(Tee::start), child });
        Ok(())
    }

    fn sleep(&mut self, limit: Duration) -> Result<bool> {
        Ok(self.running.as_mut().is_none_or(|running| running.child.has_ended_within(limit)))
    }

    fn finish(&mut self) -> Result<()> {
        let running = self.running.as_mut().context("the command did not start")?;
        if let Some(tee) = running.output.take() {
            (self.evidence.output, self.evidence.output_bytes) = tee.finish();
        }
        // Reaping adds the counts of the command and of its children to our own.
        let before = KernelCounts::own();
        let status = running.child.wait(Duration::MAX)?;
        self.evidence.kernel =
            KernelCounts::own().zip(before).map(|(after, before)| after.since(before));
        self.running = None;
        ensure!(status.success(), "the command failed ({status})");
        Ok(())
    }
}
