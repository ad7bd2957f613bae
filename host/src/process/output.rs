//! Runs a tool to its end, within limits of time and output.

use std::fmt;
use std::fs::File;
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use pmbench_schema::units::{MIB, format_duration, format_size};

use super::{Child, Role};
use crate::{interrupt, memory_file};

/// How often the size of the output is looked at.
const POLL: Duration = Duration::from_millis(20);

/// The limits under which a tool runs.
#[derive(Clone, Copy)]
pub struct Capture {
    time: Duration,
    bytes: u64,
    is_interruptible: bool,
}

pub struct Output {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

/// The error of a tool that was killed at a limit.
#[derive(Debug, PartialEq, Eq)]
pub enum Unfinished {
    TimedOut(Duration),
    PrintedOver(u64),
}

impl Capture {
    pub fn within(time: Duration) -> Self {
        Self { time, bytes: 64 * MIB, is_interruptible: true }
    }

    /// The most that the tool may print, on each of its two outputs.
    pub fn at_most(self, bytes: u64) -> Self {
        Self { bytes, ..self }
    }

    /// For a clean-up, which an interrupt is the reason for, and a step that must not be torn.
    pub fn despite_interrupt(self) -> Self {
        Self { is_interruptible: false, ..self }
    }

    /// If the tool cannot be started, the error is an [`std::io::Error`].
    pub fn run(self, command: &mut Command) -> Result<Output> {
        // Files and not pipes, which a daemon that the tool starts would keep open for good.
        let (stdout, stderr) = (memory_file::empty()?, memory_file::empty()?);
        command.stdin(Stdio::null()).stdout(stdout.try_clone()?).stderr(stderr.try_clone()?);
        let mut child = Child::spawn(command, Role::Tool)?;
        let start = Instant::now();
        loop {
            let has_ended = child.has_ended_within(POLL);
            if stdout.metadata()?.len().max(stderr.metadata()?.len()) > self.bytes {
                bail!(Unfinished::PrintedOver(self.bytes));
            }
            if has_ended {
                break;
            }
            if self.is_interruptible {
                interrupt::check()?;
            }
            if start.elapsed() >= self.time {
                bail!(Unfinished::TimedOut(self.time));
            }
        }
        let status = child.try_wait()?.context("a process has ended without a status")?;
        let text = |file: &File| {
            memory_file::read(file, self.bytes).map(|bytes| String::from_utf8_lossy(&bytes).into())
        };
        let output = Output { status, stdout: text(&stdout)?, stderr: text(&stderr)? };
        for line in output.stderr.lines() {
            log::debug!("process {} said: {line}", child.id());
        }
        Ok(output)
    }
}

impl fmt::Display for Unfinished {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::TimedOut(time) => {
                write!(formatter, "it did not end within {}", format_duration(time))
            }
            Self::PrintedOver(bytes) => write!(formatter, "it printed over {}", format_size(bytes)),
        }
    }
}

impl std::error::Error for Unfinished {}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(capture: Capture, script: &str) -> Result<Output> {
        capture.run(Command::new("/bin/sh").args(["-c", script]))
    }

    #[test]
    fn a_tool_gives_its_status_and_outputs_although_its_daemon_goes_on() {
        let output = run(
            Capture::within(Duration::from_secs(60)),
            "sleep 300 & echo $!; echo b >&2; exit 3",
        );
        let Output { status, stdout, stderr } = output.unwrap();
        crate::process::kill_with_descendants(stdout.trim().parse().unwrap());
        assert_eq!((status.code(), &*stderr), (Some(3), "b\n"));
    }

    #[test]
    fn a_tool_is_killed_at_either_limit() {
        let time = Duration::from_millis(50);
        let late = run(Capture::within(time), "sleep 300").err().unwrap();
        assert_eq!(late.downcast_ref(), Some(&Unfinished::TimedOut(time)));
        let loud =
            run(Capture::within(Duration::from_secs(60)).at_most(1000), "yes").err().unwrap();
        assert_eq!(loud.downcast_ref(), Some(&Unfinished::PrintedOver(1000)));
    }
}
