//! Runs the programs that format, mount and unmount.

use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pmbench_host::find_program;
use pmbench_host::process::{Capture, Output};

/// Enough for mkfs on a large disk.
const SETUP_LIMIT: Duration = Duration::from_secs(1800);
const CLEANUP_LIMIT: Duration = Duration::from_secs(300);
const SHOWN_CHARS: usize = 400;

pub(super) fn program(name: &str) -> Command {
    Command::new(find_program(name).unwrap_or_else(|| name.into()))
}

pub(super) fn shell(script: &str) -> Command {
    let mut command = Command::new("/bin/sh");
    command.args(["-e", "-c", script]);
    command
}

/// Ctrl-C ends the command.
pub(super) fn set_up(what: &str, command: &mut Command) -> Result<()> {
    run(command, Capture::within(SETUP_LIMIT)).with_context(|| format!("{what} failed"))
}

/// Ctrl-C does not end the command: it is why the command runs.
pub(super) fn clean_up(what: &str, command: &mut Command) -> Result<()> {
    run(command, Capture::within(CLEANUP_LIMIT).despite_interrupt())
        .with_context(|| format!("{what} failed"))
}

fn run(command: &mut Command, capture: Capture) -> Result<()> {
    let Output { status, stdout, stderr } = capture.run(command)?;
    let said = String::from_iter((stderr + &stdout).trim().chars().take(SHOWN_CHARS));
    ensure!(status.success(), "{said} ({status})");
    Ok(())
}
