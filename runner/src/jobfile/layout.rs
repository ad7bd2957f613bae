//! Makes a native job's files as fio would, but never leaves a hole to be read.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::unistd::{Whence, lseek};
use pmbench_fio::{Files, Job, Named};
use pmbench_host::interrupt;

use super::native::Native;
use crate::engine::fill;
use crate::random::Random;
use crate::target::Leftovers;

/// Returns the file of each clone.
pub(super) fn prepare(
    job: &Job,
    native: &Native,
    files: &Files,
    leftovers: &mut Leftovers,
    waiting: &mut dyn FnMut(),
) -> Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for clone in 0..job.numjobs {
        let default = || Named::Own {
            parent: files.folders[0].path.clone(),
            name: format!("{}.{clone}.0", job.stem()),
        };
        let named = files.named.first().cloned().unwrap_or_else(default);
        let path = paths.push_mut(named.path(&mut |parent| leftovers.job_file_folder(parent))?);
        if matches!(named, Named::Own { .. }) {
            let len = native.offset + native.increment * u64::from(clone) + native.load.size;
            let allocates = !matches!(job.text("fallocate"), Some("none" | "0"));
            let writes = native.load.rw.reads() || job.flag("overwrite") == Some(true);
            let made = make(path, len, allocates, writes, waiting);
            made.with_context(|| {
                format!(
                    "cannot write {} (free some space, or lower `size` or `numjobs`)",
                    path.display()
                )
            })?;
        }
    }
    Ok(paths)
}

/// What an earlier group wrote to the file stays.
fn make(
    path: &Path,
    len: u64,
    allocates: bool,
    writes: bool,
    waiting: &mut dyn FnMut(),
) -> io::Result<()> {
    let file = File::options().create(true).truncate(false).read(true).write(true).open(path)?;
    let written = file.metadata()?.len();
    if allocates && written < len {
        match fallocate(&file, FallocateFlags::empty(), 0, len as i64) {
            Err(Errno::EOPNOTSUPP) => {}
            other => other?,
        }
    }
    if writes {
        // A file system that does not know its holes shows none before the old end.
        let seek = |from: u64, whence| lseek(&file, from as i64, whence).ok().map(|at| at as u64);
        let (mut at, mut random) = (0, Random::new(len, 0));
        while at < len {
            let hole = seek(at, Whence::SeekHole).unwrap_or(at).min(written.max(at));
            at = seek(hole, Whence::SeekData)
                .filter(|&data| data > hole && data < written)
                .unwrap_or(len)
                .min(len);
            if hole < at {
                fill(hole..at, &mut random, |offset, chunk| {
                    waiting();
                    interrupt::check().map_err(io::Error::other)?;
                    file.write_all_at(chunk, offset)
                })?;
            }
        }
    }
    file.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holes_are_filled_and_earlier_data_stays() {
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().write_all_at(&[7; 1 << 16], 1 << 16).unwrap();
        make(file.path(), 3 << 16, true, true, &mut || {}).unwrap();
        let bytes = std::fs::read(file.path()).unwrap();
        assert!(bytes.len() == 3 << 16 && bytes[1 << 16..2 << 16] == [7; 1 << 16]);
        assert!(bytes.chunks(4096).all(|page| page != [0; 4096]));
    }
}
