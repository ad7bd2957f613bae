//! Runs the programs that format, mount and unmount.

use std::io::{Read, Seek, SeekFrom};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::memfd::{MFdFlags, memfd_create};

use crate::child::Child;

/// Enough for mkfs on a large disk.
const SETUP_LIMIT: Duration = Duration::from_secs(1800);
const CLEANUP_LIMIT: Duration = Duration::from_secs(300);
const SHOWN_BYTES: u64 = 400;

pub(super) fn program(name: &str) -> Command {
    Command::new(super::find_program(name).unwrap_or_else(|| name.into()))
}

pub(super) fn shell(script: &str) -> Command {
    let mut command = Command::new("/bin/sh");
    command.args(["-e", "-c", script]);
    command
}

/// Ctrl-C ends the command.
pub(super) fn set_up(what: &str, command: &mut Command) -> Result<()> {
    run(command, SETUP_LIMIT, true).with_context(|| format!("{what} failed"))
}

/// Ctrl-C does not end the command: it is why the command runs.
pub(super) fn clean_up(what: &str, command: &mut Command) -> Result<()> {
    run(command, CLEANUP_LIMIT, false).with_context(|| format!("{what} failed"))
}

fn run(command: &mut Command, limit: Duration, interruptible: bool) -> Result<()> {
    // A file and not a pipe, which a FUSE daemon would keep open for good.
    let mut log = std::fs::File::from(memfd_create("pmbench-log", MFdFlags::MFD_CLOEXEC)?);
    command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log.try_clone()?);
    let status = Child::spawn(command)?.wait(limit, interruptible)?;

    let mut output = Vec::new();
    log.seek(SeekFrom::Start(0))?;
    log.take(SHOWN_BYTES).read_to_end(&mut output)?;
    ensure!(status.success(), "{} ({status})", String::from_utf8_lossy(&output).trim());
    Ok(())
}
