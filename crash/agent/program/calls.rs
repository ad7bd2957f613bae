//! Carries out a test's steps.

use std::collections::HashMap;
use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::fcntl::{FallocateFlags, OFlag, fallocate, open};
use nix::sys::stat::{Mode, SFlag, mknod};
use pmbench_agent::{Call, Claim, Durable, MOUNT_POINT, Setup, Step, WriteKind};

use crate::{checkpoint, sys};

const XATTR: &str = "user.pmbench";
const DIRECT_ALIGNMENT: usize = 4096;

/// By the names that they were opened with.
#[derive(Default)]
struct OpenFiles(HashMap<PathBuf, File>);

pub(crate) fn run(setup: &Setup, steps: &[Step]) -> Result<()> {
    let mut files = OpenFiles::default();
    steps.iter().try_for_each(|step| match step {
        Step::Checkpoint { label, may_tear } => {
            checkpoint::pass(setup, Some((label.clone(), *may_tear)))
        }
        Step::Unsynced => checkpoint::declare(Durable::Files(Vec::new())),
        Step::Call { text, path, call } => {
            files.call(&at(path), call).with_context(|| format!("`{text}`"))
        }
    })?;
    // While the files are open: closing one may write it back.
    checkpoint::pass(setup, None)
}

fn at(path: &str) -> PathBuf {
    Path::new(MOUNT_POINT).join(path)
}

fn claim(file: &File, is_data_only: bool) -> Result<()> {
    checkpoint::declare(Durable::Files(vec![Claim { inode: file.metadata()?.ino(), is_data_only }]))
}

impl OpenFiles {
    fn get(&mut self, path: &Path) -> Result<&File> {
        if !self.0.contains_key(path) {
            self.0
                .insert(path.into(), File::options().read(true).write(!path.is_dir()).open(path)?);
        }
        Ok(&self.0[path])
    }

    fn call(&mut self, path: &Path, call: &Call) -> Result<()> {
        match *call {
            Call::Open { flags, mode } => {
                let file =
                    open(path, OFlag::from_bits_retain(flags), Mode::from_bits_truncate(mode))?;
                self.0.insert(path.into(), file.into());
            }
            Call::Close => drop(self.0.remove(path)),
            Call::Mkdir { mode } => DirBuilder::new().mode(mode).create(path)?,
            Call::Mknod { mode, device } => {
                mknod(
                    path,
                    SFlag::from_bits_retain(mode & !0o7777),
                    Mode::from_bits_truncate(mode),
                    device,
                )?;
            }
            Call::Write { offset, bytes, fill, kind } => {
                self.write(path, offset, bytes, fill, kind)?
            }
            Call::Fallocate { mode, offset, bytes } => {
                fallocate(self.get(path)?, FallocateFlags::from_bits_retain(mode), offset, bytes)?;
            }
            Call::Truncate { bytes } => nix::unistd::truncate(path, bytes)?,
            Call::Link { ref to } => fs::hard_link(path, at(to))?,
            Call::Symlink { ref to } => std::os::unix::fs::symlink(path, at(to))?,
            Call::Rename { ref to } => fs::rename(path, at(to))?,
            Call::Remove if path.is_dir() && !path.is_symlink() => fs::remove_dir(path)?,
            Call::Unlink | Call::Remove => fs::remove_file(path)?,
            Call::Rmdir => fs::remove_dir(path)?,
            Call::SetXattr => xattr::FileExt::set_xattr(self.get(path)?, XATTR, b"value")?,
            Call::RemoveXattr => xattr::remove(path, XATTR)?,
            Call::Fsync { is_data_only } => {
                let file = self.get(path)?;
                if is_data_only { file.sync_data() } else { file.sync_all() }?;
                claim(file, is_data_only)?;
            }
            Call::Sync => checkpoint::sync().and_then(|()| checkpoint::declare(Durable::All))?,
        }
        Ok(())
    }

    fn write(
        &mut self,
        path: &Path,
        offset: u64,
        bytes: u64,
        fill: u8,
        kind: WriteKind,
    ) -> Result<()> {
        let buffer = vec![fill; bytes as usize + DIRECT_ALIGNMENT];
        let data = &buffer[buffer.as_ptr().align_offset(DIRECT_ALIGNMENT)..][..bytes as usize];
        match kind {
            WriteKind::Plain => Ok(self.get(path)?.write_all_at(data, offset)?),
            WriteKind::Direct => {
                let direct =
                    File::options().write(true).custom_flags(OFlag::O_DIRECT.bits()).open(path)?;
                Ok(direct.write_all_at(data, offset)?)
            }
            WriteKind::Mapped => {
                let file = self.get(path)?;
                sys::write_mapped(file, offset, data)?;
                claim(file, true)
            }
        }
    }
}
