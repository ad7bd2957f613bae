//! Runs the programs that format, mount and unmount.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pmbench_host::find_program;
use pmbench_host::process::{Capture, Output};

use crate::host::file_name;
use crate::template;

/// The placeholder for the name of a pool or a mapped device. Its value is the random name of the
/// run's mount point, so nothing else on the machine has it.
pub(super) const STACK_NAME: &str = "name";
/// Enough for mkfs on a large disk.
const SETUP_LIMIT: Duration = Duration::from_secs(1800);
const CLEANUP_LIMIT: Duration = Duration::from_secs(300);
const SHOWN_CHARS: usize = 400;

pub(super) fn program(name: &str) -> Command {
    Command::new(find_program(name).unwrap_or_else(|| name.into()))
}

/// It stops at the first command that fails.
pub(crate) fn shell(script: &str) -> Command {
    let mut command = Command::new("/bin/sh");
    command.args(["-e", "-c", script]);
    command
}

/// Those of a target's own commands.
pub(crate) fn placeholder_names(extra_devices: usize) -> Vec<String> {
    let extras = (1..=extra_devices).map(|number| format!("extra{number}"));
    ["mountpoint", STACK_NAME, "device"].map(String::from).into_iter().chain(extras).collect()
}

/// One of those commands, with its placeholders filled in. `devices` starts with `{device}`.
pub(super) fn with_devices(
    script: &str,
    mountpoint: &Path,
    devices: &[PathBuf],
) -> Result<Command> {
    let names = placeholder_names(devices.len().saturating_sub(1));
    let stack_name = Path::new(file_name(mountpoint));
    let paths = [mountpoint, stack_name].into_iter().chain(devices.iter().map(PathBuf::as_path));
    let values = names.into_iter().zip(paths.map(|path| path.to_string_lossy().into()));
    Ok(shell(&template::expand(script, &Vec::from_iter(values))?))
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
