//! The places that hold a run's data.

mod command;
mod devdax;
mod device;
mod directory;
mod filesystem;
mod leftovers;
mod memory;
mod raw;
pub(crate) mod template;

use std::path::PathBuf;

use anyhow::{Result, anyhow};
pub(crate) use directory::{Directory, settle};
pub(crate) use filesystem::FileSystem;
pub(crate) use leftovers::Leftovers;
pub(crate) use memory::ensure_memory;
use pmbench_mitigation::Copier;
pub(crate) use raw::{Expendable, Found};

use crate::config::{self, Backing};
use crate::host::Host;
use crate::load::Load;
use crate::placement::Home;
use crate::worker::Data;

/// A target that this machine has.
pub(crate) trait Target {
    fn facts(&self) -> Facts;

    /// Fails if the target is too small for `load`, which is then skipped.
    fn admits(&self, _load: &Load) -> Result<()> {
        Ok(())
    }

    /// Makes a fresh place for one run. Whatever must be undone afterwards is
    /// entered in `leftovers` before it is done.
    fn provide(&self, load: &Load, leftovers: &mut Leftovers) -> Result<Provided>;
}

#[derive(Clone, Debug)]
pub(crate) struct Facts {
    /// The same on each start, since a resume compares it.
    pub(crate) description: String,
    pub(crate) home: Home,
    pub(crate) emulated: bool,
    /// Whether it is on a device with DAX.
    pub(crate) is_pm: bool,
    /// The label of its file system, if it has one.
    pub(crate) fs: Option<String>,
}

pub(crate) struct Provided {
    pub(crate) data: Data,
    /// The mount type, with `-dax` where that is a choice and was made.
    pub(crate) fs: Option<String>,
    /// The page cache stands between the files and a device.
    pub(crate) page_cache: bool,
}

impl From<Data> for Provided {
    fn from(data: Data) -> Self {
        Self { data, fs: None, page_cache: false }
    }
}

/// Looks, and changes nothing. The error gives the cause and the remedy.
///
/// `expendable` are the devices that `--format-device` names.
pub(crate) fn open(
    target: &config::Target,
    host: &Host,
    expendable: &[PathBuf],
) -> Result<Box<dyn Target>> {
    if let Some((store, isa)) = target.engine.instructions() {
        Copier::new(store, isa)
            .map_err(|lack| anyhow!("{lack}; choose another `engine` or `isa`"))?;
    }
    let node = target.node;
    Ok(match &target.backing {
        Backing::Nothing => Box::new(memory::Nothing { node }),
        &Backing::Memory { as_optane } => Box::new(memory::Memory { node, as_optane }),
        Backing::Directory(path) => Box::new(directory::Directory::open(path, true, node, host)?),
        Backing::Devdax(path) => Box::new(devdax::Devdax::open(path, node, host, expendable)?),
        Backing::Device(settings) => {
            Box::new(device::Device::open(target, settings, host, expendable)?)
        }
    })
}
