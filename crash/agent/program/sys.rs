//! The agent's `unsafe` code.

use std::arch::asm;
use std::fs::File;
use std::num::NonZeroUsize;

use anyhow::{Context, Result};
use nix::sys::mman::{MapFlags, MsFlags, ProtFlags, mmap, msync, munmap};
use pmbench_trace::Hypercall;

pub(crate) fn hypercall(call: Hypercall) {
    // SAFETY: a `nop` does nothing. It is spelled out, since the tracer looks for these bytes.
    unsafe {
        asm!(".byte 0x0f, 0x1f, 0x80", ".long {}", const Hypercall::DISPLACEMENT, in("rax") call.code(), options(nostack));
    }
}

/// It maps and syncs the whole file, since `msync` promises nothing beyond its range.
pub(crate) fn write_mapped(file: &File, offset: u64, data: &[u8]) -> Result<()> {
    let end = offset.checked_add(data.len() as u64).context("the offset is too large")?;
    if file.metadata()?.len() < end {
        file.set_len(end)?;
    }
    let Some(len) = NonZeroUsize::new(end.max(file.metadata()?.len()) as usize) else {
        return Ok(());
    };
    let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    // SAFETY: the mapping is new, holds the copy, and no reference to it exists.
    unsafe {
        let start = mmap(None, len, access, MapFlags::MAP_SHARED, file, 0)?;
        start.cast::<u8>().add(offset as usize).as_ptr().copy_from(data.as_ptr(), data.len());
        let synced = msync(start, len.get(), MsFlags::MS_SYNC);
        Ok(munmap(start, len.get()).and(synced)?)
    }
}
