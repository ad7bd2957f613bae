//! The agent's `unsafe` code.

use std::arch::asm;
use std::fs::File;
use std::num::NonZeroUsize;

use anyhow::Result;
use nix::sys::mman::{MapFlags, MsFlags, ProtFlags, mmap, msync, munmap};
use pmbench_trace::Hypercall;

const PAGE_BYTES: u64 = 4096;

pub(crate) fn hypercall(call: Hypercall) {
    // SAFETY: a `nop` does nothing. It is spelled out, since the tracer looks for these bytes.
    unsafe {
        asm!(".byte 0x0f, 0x1f, 0x80", ".long {}", const Hypercall::DISPLACEMENT, in("rax") call.code(), options(nostack));
    }
}

/// The file must reach to the end of the data.
pub(crate) fn write_mapped(file: &File, offset: u64, data: &[u8]) -> Result<()> {
    let skip = (offset % PAGE_BYTES) as usize;
    let Some(len) = NonZeroUsize::new(skip + data.len()) else { return Ok(()) };
    let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    // SAFETY: the mapping is new, holds the copy, and no reference to it exists.
    unsafe {
        let start =
            mmap(None, len, access, MapFlags::MAP_SHARED, file, (offset - skip as u64) as i64)?;
        start.cast::<u8>().add(skip).as_ptr().copy_from(data.as_ptr(), data.len());
        let synced = msync(start, len.get(), MsFlags::MS_SYNC);
        Ok(munmap(start, len.get()).and(synced)?)
    }
}
