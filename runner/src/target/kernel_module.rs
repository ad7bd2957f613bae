//! The kernel's modules that a target needs.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use pmbench_host::find_program;
use pmbench_host::process::Capture;

use super::command;
use crate::host::SYSFS;

fn is_loaded(name: &str) -> bool {
    Path::new(SYSFS).join("module").join(name.replace('-', "_")).is_dir()
}

/// Whether the module, or alias, is loaded or could be. It loads nothing.
pub(super) fn is_available(name: &str) -> bool {
    if is_loaded(name) {
        return true;
    }
    let Some(modprobe) = find_program("modprobe") else { return false };
    let mut command = Command::new(modprobe);
    command.args(["-n", "-q", name]);
    let dry_run = Capture::within(Duration::from_secs(60)).run(&mut command);
    dry_run.is_ok_and(|output| output.status.success())
}

pub(super) fn load(name: &str) -> Result<()> {
    if is_loaded(name) {
        return Ok(());
    }
    command::set_up("modprobe", command::program("modprobe").arg(name))
}
