//! The parts of a file that were never written. Reading them gives zeros, and touches no device.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use nix::unistd::{Whence, lseek};
use pmbench_host::interrupt;

use crate::engine::fill;
use crate::random::Random;

/// Those within `range`, which ends within the file. Unwritten extents are among them, unless they
/// are in the page cache. A file system that does not know its holes shows none.
pub(super) fn find(file: &File, range: Range<u64>) -> Vec<Range<u64>> {
    let seek = |from: u64, whence| lseek(file, from as i64, whence).map(|at| at as u64);
    let mut holes = Vec::new();
    let mut at = range.start;
    while let Ok(start) = seek(at, Whence::SeekHole)
        && start < range.end
    {
        at = match seek(start, Whence::SeekData) {
            Ok(data) if data > start => data.min(range.end),
            Err(Errno::ENXIO) => range.end,
            _ => break,
        };
        holes.push(start..at);
    }
    holes
}

/// So that [`find`] also sees the unwritten extents that somebody has read.
pub(super) fn drop_cached_pages(file: &File) {
    let _ = posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
}

pub(super) fn fill_all(
    file: &File,
    holes: Vec<Range<u64>>,
    waiting: &mut dyn FnMut(),
) -> io::Result<()> {
    for hole in holes.into_iter().filter(|hole| !hole.is_empty()) {
        let mut random = Random::new(hole.end, 0);
        fill(hole, &mut random, |offset, chunk| {
            waiting();
            interrupt::check().map_err(io::Error::other)?;
            file.write_all_at(chunk, offset)
        })?;
    }
    Ok(())
}
