//! `sync` (`lseek`, `read`, `write`) and `psync` (`pread`, `pwrite`).

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use nix::fcntl::{PosixFadviseAdvice as Advice, posix_fadvise};
use nix::libc;

use super::Engine;
use crate::load::{Load, SyncMode};

pub(crate) struct Syscall {
    file: File,
    /// The file position for `sync`, which seeks only when it must.
    position: Option<u64>,
    invalidate: bool,
}

impl Syscall {
    pub(crate) fn open(path: &Path, load: &Load, positional: bool) -> io::Result<Self> {
        let sync = match load.sync {
            SyncMode::None => 0,
            SyncMode::Sync => libc::O_SYNC,
            SyncMode::Dsync => libc::O_DSYNC,
        };
        let flags = sync | if load.direct { libc::O_DIRECT } else { 0 };
        let file =
            File::options().read(true).write(load.rw.writes()).custom_flags(flags).open(path)?;
        let order = if load.rw.is_random() {
            Advice::POSIX_FADV_RANDOM
        } else {
            Advice::POSIX_FADV_SEQUENTIAL
        };
        posix_fadvise(&file, 0, 0, order)?;
        if load.invalidate {
            drop_cache(&file)?;
        }
        let position = (!positional).then_some(0);
        Ok(Self { file, position, invalidate: load.invalidate && !load.direct })
    }

    /// Seeks if this is `sync`, and says whether it is.
    fn seek(&mut self, offset: u64, len: usize) -> io::Result<bool> {
        let Some(position) = &mut self.position else { return Ok(false) };
        if *position != offset {
            self.file.seek(SeekFrom::Start(offset))?;
        }
        *position = offset + len as u64;
        Ok(true)
    }
}

fn drop_cache(file: &File) -> io::Result<()> {
    Ok(posix_fadvise(file, 0, 0, Advice::POSIX_FADV_DONTNEED)?)
}

impl Engine for Syscall {
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if self.seek(offset, buffer.len())? {
            self.file.read_exact(buffer)
        } else {
            self.file.read_exact_at(buffer, offset)
        }
    }

    fn write(&mut self, offset: u64, buffer: &[u8]) -> io::Result<()> {
        if self.seek(offset, buffer.len())? {
            self.file.write_all(buffer)
        } else {
            self.file.write_all_at(buffer, offset)
        }
    }

    fn flush(&mut self, data_only: bool) -> io::Result<()> {
        if data_only { self.file.sync_data() } else { self.file.sync_all() }
    }

    fn end_pass(&mut self) -> io::Result<()> {
        if self.invalidate { drop_cache(&self.file) } else { Ok(()) }
    }
}
