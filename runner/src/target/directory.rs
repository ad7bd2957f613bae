//! A folder on a file system that is already mounted.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use nix::sys::statfs::{FsType, TMPFS_MAGIC, statfs};
use nix::unistd::{AccessFlags, eaccess};
use pmbench_host::memory_file;
use pmbench_schema::units::format_size_roughly;

use super::{Facts, FileSystem, Leftovers, Need, Offer, Provided, Target, ensure_memory};
use crate::host::mounts::{self, Mount};
use crate::host::{Device, DeviceKind, Host};
use crate::placement::DataLocation;
use crate::worker::Data;

const RAMFS_MAGIC: FsType = FsType(0x8584_58f6);

pub(crate) struct Directory {
    path: PathBuf,
    /// A chroot may hide the mount.
    mount: Option<Mount>,
    facts: Facts,
}

impl Directory {
    /// With `writable`, it must take new files.
    pub(crate) fn open(
        given: &Path,
        writable: bool,
        node: Option<u32>,
        host: &Host,
    ) -> Result<Self> {
        let remedy = |action| format!("{action}, or name another `directory`");
        let path = fs::canonicalize(given).map_err(|error| {
            anyhow::anyhow!("{}: {error}; {}", given.display(), remedy("create it"))
        })?;
        let shown = path.display();
        ensure!(
            path.is_dir(),
            "{shown} is not a directory; name one, or use `device` for a device"
        );
        if writable && let Err(error) = eaccess(&path, AccessFlags::W_OK | AccessFlags::X_OK) {
            anyhow::bail!(
                "cannot write to {shown}: {}; {}",
                error.desc(),
                remedy("change its rights")
            );
        }

        let mount = mounts::holding(&path).ok();
        let device = mount.as_ref().and_then(|mount| {
            let numbered = Device::numbered(&host.sysfs, DeviceKind::Block, &mount.device_number);
            numbered.or_else(|| Device::at(&host.sysfs, &mount.source))
        });
        let is_pm = device.as_ref().is_some_and(Device::supports_dax);
        let mount = mount.map(|mount| with_dax_of_folder(mount, &path, is_pm));
        let home = if is_in_memory(&path)? {
            DataLocation::Memory(node)
        } else {
            DataLocation::Device(node.or_else(|| device.as_ref()?.numa_node()))
        };
        let fs = mount.as_ref().map_or("an unknown file system".into(), fs_label);
        let facts = Facts {
            description: format!("{fs} at {shown}"),
            home,
            emulated: device.as_ref().is_some_and(Device::is_emulated_pm),
            is_pm,
            fs: Some(fs),
            offer: Offer::Folder,
        };
        Ok(Self { path, mount, facts })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn fs(&self) -> Option<String> {
        self.mount.as_ref().map(fs_label)
    }

    pub(crate) fn has_page_cache(&self) -> bool {
        matches!(self.facts.home, DataLocation::Device(_)) && !is_dax(self.mount.as_ref())
    }
}

impl Target for Directory {
    fn facts(&self) -> Facts {
        self.facts.clone()
    }

    fn provide(&self, need: Need, leftovers: &mut Leftovers) -> Result<Provided> {
        let mount = mounts::holding(&self.path).ok();
        let mount = mount.map(|mount| with_dax_of_folder(mount, &self.path, self.facts.is_pm));
        ensure!(
            mount.as_ref().map(fs_label) == self.mount.as_ref().map(fs_label),
            "{} is no longer on the file system that the sweep began with; mount that again",
            self.path.display()
        );
        provide_folder(&self.path, self.mount.as_ref(), need, leftovers)
    }
}

/// Makes a folder for the jobs' files under `parent`, if they will fit.
pub(super) fn provide_folder(
    parent: &Path,
    mount: Option<&Mount>,
    need: Need,
    leftovers: &mut Leftovers,
) -> Result<Provided> {
    let in_memory = is_in_memory(parent)?;
    let space = statfs(parent)?;
    let free = space.blocks_available().saturating_mul(space.block_size() as u64);
    let needed = need.room().bytes;
    // Finding out by writing would fill the disk under other programs too.
    ensure!(
        space.blocks() == 0 || needed <= free,
        "No space left on device: the jobs need {} in {}, which has {} free; \
         free some space, or lower `size` or `numjobs`",
        format_size_roughly(needed),
        parent.display(),
        format_size_roughly(free)
    );
    if in_memory {
        ensure_memory(need.memory_bytes())?;
    }
    let folder = match need {
        Need::Pattern(_) => leftovers.data_folder(parent)?,
        Need::Space(_) => leftovers.whole_folder(parent)?,
    };
    Ok(Provided {
        data: Data::Files { folder, in_memory },
        fs: mount.map(fs_label),
        page_cache: !in_memory && !is_dax(mount),
    })
}

/// Writes out what is dirty on the file system of `folder`.
pub(crate) fn settle(folder: &Path) {
    if folder.is_dir()
        && let Ok(folder) = fs::File::open(folder)
    {
        log::info!("waiting until earlier writes to the file system are on its device");
        // The next step sees an interrupt too.
        let _ = pmbench_host::interrupt::abandonable(|| nix::unistd::syncfs(folder));
    }
}

fn is_dax(mount: Option<&Mount>) -> bool {
    mount.is_some_and(|mount| mount.dax || FileSystem::is_pm_only(&mount.fs_type))
}

/// Under `dax=inode`, the default, a file inherits DAX from its folder. The probe has no name.
fn with_dax_of_folder(mut mount: Mount, folder: &Path, is_pm: bool) -> Mount {
    if is_pm
        && !is_dax(Some(&mount))
        && let Ok(probe) = tempfile::tempfile_in(folder)
    {
        mount.dax = pmbench_host::is_dax(memory_file::path(&probe).as_ref()).unwrap_or(false);
    }
    mount
}

fn is_in_memory(path: &Path) -> Result<bool> {
    let fs = statfs(path).with_context(|| format!("cannot examine {}", path.display()))?;
    Ok([TMPFS_MAGIC, RAMFS_MAGIC].contains(&fs.filesystem_type()))
}

fn fs_label(mount: &Mount) -> String {
    FileSystem::label(&mount.fs_type, mount.dax)
}
