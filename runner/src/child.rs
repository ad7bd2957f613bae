//! Child processes that Ctrl-C does not reach and that never outlive their owner.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use pmbench_schema::units::format_duration;

use crate::interrupt;

/// A process stuck in the kernel cannot be killed, so waiting for it must end.
const KILL_LIMIT: Duration = Duration::from_secs(30);

pub(crate) struct Child {
    pub(crate) process: std::process::Child,
}

impl Child {
    /// In a process group of its own, so that the sweep alone decides what an
    /// interrupt ends, and in which order.
    pub(crate) fn spawn(command: &mut Command) -> io::Result<Self> {
        command.process_group(0).spawn().map(|process| Self { process })
    }

    pub(crate) fn wait(&mut self, limit: Duration, interruptible: bool) -> Result<ExitStatus> {
        let start = Instant::now();
        loop {
            if let Some(status) = self.process.try_wait()? {
                return Ok(status);
            }
            if interruptible {
                interrupt::check()?;
            }
            ensure!(start.elapsed() < limit, "it did not end within {}", format_duration(limit));
            std::thread::sleep(Duration::from_millis(2));
        }
    }
}

/// Sleeps for at most `limit`, and says whether there is data or the end to read.
pub(crate) fn await_readable(from: &impl AsFd, limit: Duration) -> Result<bool> {
    match ppoll(&mut [PollFd::new(from.as_fd(), PollFlags::POLLIN)], Some(limit.into()), None) {
        Err(Errno::EINTR) => Ok(false),
        ready => Ok(ready? > 0),
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if matches!(self.process.try_wait(), Ok(None)) {
            let _ = killpg(Pid::from_raw(self.process.id() as i32), Signal::SIGKILL);
            let _ = self.wait(KILL_LIMIT, false);
        }
    }
}
