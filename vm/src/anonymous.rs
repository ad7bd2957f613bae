//! Files without a name, which not even SIGKILL leaves behind.

use std::fs::File;
use std::os::fd::AsRawFd;

use anyhow::{Context, Result};
use nix::sys::memfd::{MFdFlags, memfd_create};

pub(crate) fn anonymous(bytes: u64) -> Result<File> {
    let file = File::from(
        memfd_create("pmbench", MFdFlags::MFD_CLOEXEC).context("cannot make a file in memory")?,
    );
    file.set_len(bytes).context("cannot size a file in memory; raise `ulimit -f`")?;
    Ok(file)
}

/// By which another process opens the file.
pub(crate) fn path(file: &File) -> String {
    format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd())
}
