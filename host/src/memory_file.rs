//! Files in memory. They have no name, so not even SIGKILL leaves one behind.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};
use nix::sys::memfd::{MFdFlags, memfd_create};

pub fn empty() -> Result<File> {
    let file = memfd_create("pmbench", MFdFlags::MFD_CLOEXEC);
    Ok(file.context("cannot make a file in memory")?.into())
}

pub fn zeroed(bytes: u64) -> Result<File> {
    let file = empty()?;
    file.set_len(bytes).context("cannot size a file in memory; raise `ulimit -f`")?;
    Ok(file)
}

pub fn with_contents(contents: &[u8]) -> Result<File> {
    let mut file = empty()?;
    file.write_all(contents).context("cannot fill a file in memory; raise `ulimit -f`")?;
    Ok(file)
}

/// The path by which another process opens the file.
pub fn path(file: &File) -> String {
    format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd())
}

/// The start of the file, of at most `limit` bytes. Its writer's position stays as it is.
pub fn read(file: &File, limit: u64) -> Result<Vec<u8>> {
    let mut bytes = vec![0; file.metadata()?.len().min(limit) as usize];
    file.read_exact_at(&mut bytes, 0).context("cannot read a file in memory")?;
    Ok(bytes)
}
