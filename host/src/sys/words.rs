//! Shared memory as atomics.

use std::ffi::c_void;
use std::fs::File;
use std::io;
use std::num::NonZeroUsize;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::atomic::AtomicU64;

use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

/// Words that threads, processes or the kernel share.
pub struct SharedWords {
    start: NonNull<c_void>,
    bytes: usize,
}

// SAFETY: a mapping belongs to no thread.
unsafe impl Send for SharedWords {}
// SAFETY: the memory is only ever reached through atomics.
unsafe impl Sync for SharedWords {}

impl SharedWords {
    pub fn map(file: &File, bytes: usize) -> io::Result<Self> {
        let length = NonZeroUsize::new(bytes).ok_or(io::ErrorKind::InvalidInput)?;
        let protection = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: without MAP_FIXED, the kernel picks a range that is not in use.
        let start = unsafe { mmap(None, length, protection, MapFlags::MAP_SHARED, file, 0) }?;
        Ok(Self { start, bytes })
    }
}

impl Deref for SharedWords {
    type Target = [AtomicU64];

    #[inline]
    fn deref(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is page-aligned and outlives the slice, and any bits are a valid word.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr().cast(), self.bytes / 8) }
    }
}

impl Drop for SharedWords {
    fn drop(&mut self) {
        // SAFETY: every slice of the range borrowed `self`, so none is left.
        let _ = unsafe { munmap(self.start, self.bytes) };
    }
}
