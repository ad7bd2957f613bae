//! The array of PM devices that OdinFS mounts. The kernel has one, and it holds its members
//! exclusively, so each run makes it anew, and other targets can use the PM in between.

use std::path::Path;

use anyhow::Result;

use super::{FileSystem, command};
use crate::config;
use crate::host::file_name;

pub(super) const DEVICE: &str = "/dev/pmem_ar0";
pub(crate) const PROGRAM: &str = "parradm";

/// Whether pmbench makes the array. A target may also name one that the user has made.
pub(crate) fn is_made_for(settings: &config::Device) -> bool {
    let path = settings.path.canonicalize().unwrap_or_else(|_| settings.path.clone());
    let names_array = file_name(&path) == file_name(DEVICE.as_ref());
    FileSystem::mounts_an_array(&settings.fs) && !settings.has_own_commands() && !names_array
}

/// It fails if the array has members, so [`DEVICE`] then leads to `member` alone.
pub(super) fn create(member: &Path) -> Result<()> {
    command::set_up("`parradm create`", command::program(PROGRAM).arg("create").arg(member))
}

pub(super) fn delete() -> Result<()> {
    command::clean_up("`parradm delete`", command::program(PROGRAM).arg("delete"))
}
