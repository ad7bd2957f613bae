//! The places that hold a run's data.

pub(crate) mod array;
mod block;
mod command;
mod devdax;
mod device;
mod directory;
mod filesystem;
mod kernel_module;
mod leftovers;
mod memory;
mod raw;

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
pub(crate) use command::{placeholder_names, shell};
pub(crate) use device::missing_for_device;
pub(crate) use directory::{Directory, settle};
pub(crate) use filesystem::FileSystem;
pub(crate) use leftovers::Leftovers;
pub(crate) use memory::{NO_CXL_NODE, ensure_memory, ensure_memory_on_node};
use pmbench_mitigation::Copier;
pub(crate) use raw::{ExpendableDevice, Found};

use crate::config::{self, Backing};
use crate::host::Host;
use crate::load::Load;
use crate::placement::DataLocation;
use crate::worker::Data;

/// A target that this machine has.
pub(crate) trait Target {
    fn facts(&self) -> Facts;

    /// Fails if the target is too small for `need`, whose point is then skipped.
    fn admits(&self, _need: Need) -> Result<()> {
        Ok(())
    }

    /// Makes a fresh place for one run. Whatever must be undone afterwards is
    /// entered in `leftovers` before it is done.
    fn provide(&self, need: Need, leftovers: &mut Leftovers) -> Result<Provided>;
}

/// What a workload asks of its target.
#[derive(Clone, Copy)]
pub(crate) enum Need<'a> {
    /// Data for pmbench's own engines.
    Pattern(&'a Load),
    /// What the target has as its [`Offer`], to use as the workload likes.
    Space(SpaceNeeded),
}

/// Each is 0 where it is not known.
#[derive(Clone, Copy, Default)]
pub(crate) struct SpaceNeeded {
    /// How much the workload's files take.
    pub(crate) bytes: u64,
    /// How far it reads on a raw device.
    pub(crate) read_up_to: u64,
}

impl<'a> Need<'a> {
    pub(crate) fn load(self) -> Option<&'a Load> {
        if let Self::Pattern(load) = self { Some(load) } else { None }
    }

    fn room(self) -> SpaceNeeded {
        match self {
            Self::Pattern(load) => SpaceNeeded { bytes: load.total_bytes(), read_up_to: 0 },
            Self::Space(room) => room,
        }
    }

    fn memory_bytes(self) -> u64 {
        self.room().bytes + self.load().map_or(0, Load::buffer_bytes)
    }
}

/// What a target can give to fio or to a command.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Offer {
    /// A fresh one for each run.
    Folder,
    BlockDevice(PathBuf),
    DaxDevice(PathBuf),
    Nothing,
    /// The workload has a place of its own.
    InPlace,
}

#[derive(Clone, Debug)]
pub(crate) struct Facts {
    /// The same on each start, since a resume compares it.
    pub(crate) description: String,
    pub(crate) home: DataLocation,
    pub(crate) emulated: bool,
    /// Whether it is on a device with DAX.
    pub(crate) is_pm: bool,
    /// The label of its file system, if it has one.
    pub(crate) fs: Option<String>,
    pub(crate) offer: Offer,
}

pub(crate) struct Provided {
    pub(crate) data: Data,
    /// The mount type, with `-dax` where that is a choice and was made.
    pub(crate) fs: Option<String>,
    /// The page cache stands between the files and a device.
    pub(crate) page_cache: bool,
}

impl Provided {
    pub(crate) fn folder(&self) -> Option<&Path> {
        if let Data::Files { folder, .. } = &self.data { Some(folder) } else { None }
    }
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
        Backing::Nothing => Box::new(memory::Nothing { node, offer: Offer::Nothing }),
        Backing::InPlace => Box::new(memory::Nothing { node, offer: Offer::InPlace }),
        Backing::RawDevice(path) => {
            Box::new(block::BlockDevice::open(path, node, host, expendable)?)
        }
        &Backing::Memory { as_optane } => Box::new(memory::Memory::new(node, as_optane, host)),
        Backing::CxlMemory => Box::new(memory::Memory::cxl(node, host)?),
        Backing::Directory(path) => Box::new(directory::Directory::open(path, true, node, host)?),
        Backing::Devdax(path) => Box::new(devdax::Devdax::open(path, node, host, expendable)?),
        Backing::Device(settings) => {
            Box::new(device::Device::open(target, settings, host, expendable)?)
        }
    })
}
