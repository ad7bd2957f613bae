//! Files without a name, which other processes open through `/proc`. Not even SIGKILL leaves one behind.

use std::fs::File;
use std::num::NonZeroUsize;
use std::ops::Deref;
use std::os::fd::AsRawFd;
use std::ptr::NonNull;

use anyhow::{Context, Result};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use pmbench_channel::Channel;

const BYTES: NonZeroUsize = NonZeroUsize::new(size_of::<Channel>()).unwrap();

pub(crate) struct SharedChannel {
    pub(crate) file: File,
    memory: NonNull<Channel>,
}

pub(crate) fn nameless() -> Result<File> {
    Ok(memfd_create("pmbench", MFdFlags::MFD_CLOEXEC)
        .context("cannot make a file in memory")?
        .into())
}

pub(crate) fn path(file: &File) -> String {
    format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd())
}

impl SharedChannel {
    pub(crate) fn new() -> Result<Self> {
        let (file, access) = (nameless()?, ProtFlags::PROT_READ | ProtFlags::PROT_WRITE);
        file.set_len(BYTES.get() as u64)?;
        // SAFETY: the mapping is new.
        let memory = unsafe { mmap(None, BYTES, access, MapFlags::MAP_SHARED, &file, 0) };
        Ok(Self { memory: memory.context("cannot map the tracer's channel")?.cast(), file })
    }
}

impl Deref for SharedChannel {
    type Target = Channel;

    fn deref(&self) -> &Channel {
        // SAFETY: it is mapped and aligned, zeroes are a channel, and all its fields are atomic.
        unsafe { self.memory.as_ref() }
    }
}

impl Drop for SharedChannel {
    fn drop(&mut self) {
        // SAFETY: no reference outlives `self`.
        let _ = unsafe { munmap(self.memory.cast(), BYTES.get()) };
    }
}
