//! Memory mappings that unmap themselves.

use std::ffi::c_void;
use std::fs::File;
use std::io;
use std::num::NonZeroUsize;
use std::ops::{Deref, DerefMut, Range};
use std::os::fd::AsRawFd;
use std::ptr::NonNull;

use nix::libc;
use nix::sys::mman::{MmapAdvise, MsFlags, madvise, msync, munmap};

const PAGE: usize = 4096;

/// Page-aligned bytes that one job has to itself.
pub(crate) struct Mapping {
    start: NonNull<c_void>,
    len: usize,
}

impl Mapping {
    /// Asks for huge pages, which is how device DAX is mapped too.
    pub(crate) fn anonymous(len: usize) -> io::Result<Self> {
        let mapping = Self::new(len, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1, 0)?;
        // SAFETY: the range is our own, and this advice leaves its contents alone.
        // It is only a wish, so a refusal does not matter.
        let _ = unsafe { madvise(mapping.start, len, MmapAdvise::MADV_HUGEPAGE) };
        Ok(mapping)
    }

    /// Maps a range that nothing else accesses: a job's own file, or its slice
    /// of a device that was checked to be unused.
    pub(crate) fn shared(file: &File, offset: u64, len: usize) -> io::Result<Self> {
        Self::new(len, libc::MAP_SHARED, file.as_raw_fd(), offset)
    }

    /// Like [`shared`](Self::shared), with `MAP_SYNC`. `None` if the file
    /// system does not have that.
    pub(crate) fn synchronous(file: &File, len: usize) -> io::Result<Option<Self>> {
        match Self::new(len, libc::MAP_SHARED_VALIDATE | libc::MAP_SYNC, file.as_raw_fd(), 0) {
            Err(e) if matches!(e.raw_os_error(), Some(libc::EOPNOTSUPP | libc::EINVAL)) => Ok(None),
            other => other.map(Some),
        }
    }

    fn new(len: usize, flags: i32, fd: i32, offset: u64) -> io::Result<Self> {
        let len = NonZeroUsize::new(len).ok_or(io::ErrorKind::InvalidInput)?.get();
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: without MAP_FIXED, the kernel picks a range that is not in use.
        let start =
            unsafe { libc::mmap(std::ptr::null_mut(), len, protection, flags, fd, offset as i64) };
        match NonNull::new(start) {
            Some(start) if start.as_ptr() != libc::MAP_FAILED => Ok(Self { start, len }),
            _ => Err(io::Error::last_os_error()),
        }
    }

    pub(crate) fn addresses(&self) -> Range<u64> {
        let start = self.start.addr().get() as u64;
        start..start + self.len as u64
    }

    /// Writes the pages of a range back to their file, and waits.
    pub(crate) fn sync(&self, offset: usize, len: usize) -> io::Result<()> {
        let pages = &self[offset / PAGE * PAGE..offset + len];
        // SAFETY: the slice is mapped, and msync does not change it.
        Ok(unsafe { msync(NonNull::from(pages).cast(), pages.len(), MsFlags::MS_SYNC) }?)
    }
}

impl Deref for Mapping {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the range is mapped until `drop`, and only this value reaches it.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr().cast(), self.len) }
    }
}

impl DerefMut for Mapping {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`; `&mut self` makes the slice unique.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr().cast(), self.len) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: every slice of the range borrowed `self`, so none is left.
        let _ = unsafe { munmap(self.start, self.len) };
    }
}
