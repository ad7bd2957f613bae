//! Files in memory for what fio reads and prints, so that none can be left behind.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::os::fd::AsRawFd;

use anyhow::Result;
use nix::sys::memfd::{MFdFlags, memfd_create};

pub(super) fn scratch(contents: &str) -> Result<File> {
    let mut file = File::from(memfd_create("pmbench-fio", MFdFlags::MFD_CLOEXEC)?);
    file.write_all(contents.as_bytes())?;
    Ok(file)
}

/// By which another process can open it.
pub(super) fn path_of(file: &File) -> String {
    format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd())
}

pub(super) fn contents(mut file: &File, limit: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.take(limit).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// The first lines of what fio printed.
pub(super) fn complaint(log: &File) -> Result<String> {
    let text = String::from_utf8_lossy(&contents(log, 600)?).into_owned();
    Ok(Vec::from_iter(text.lines().map(str::trim).filter(|line| !line.is_empty()).take(3))
        .join("; "))
}
