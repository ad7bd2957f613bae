//! The keys of a `[[target]]` that say what becomes of its `device`.

use std::path::PathBuf;

use anyhow::{Result, bail};
use pmbench_config::Section;
use pmbench_config::values::{flag, name, path, suggest, text, words};
use serde::Serialize;

use super::Work;
use super::workload::Workload;
use crate::target::{FileSystem, placeholder_names};
use crate::template;

/// As `fs`, it leaves the device raw.
const NO_FILE_SYSTEM: &str = "none";
pub(super) const KEYS: [&str; 8] =
    ["fs", "dax", "mkfs_options", "mount_options", "format", "mount", "unmount", "extra_devices"];

#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Device {
    pub(crate) path: PathBuf,
    pub(crate) extra_devices: Vec<PathBuf>,
    /// The mount type that the result must have.
    pub(crate) fs: String,
    pub(crate) dax: bool,
    pub(crate) mkfs_options: Vec<String>,
    pub(crate) mount_options: Option<String>,
    pub(crate) format: Option<String>,
    pub(crate) mount: Option<String>,
    pub(crate) unmount: Option<String>,
}

/// Where the workload is fio's anyway, a device without `fs` is raw.
pub(super) fn is_raw(section: &Section, workload: &Workload) -> Result<bool> {
    let is_for_fio = workload.why_fio.is_some() || matches!(workload.cases[0].work, Work::Jobs(_));
    let is_raw = section.get("fs", text)?.map_or(is_for_fio, |fs| fs == NO_FILE_SYSTEM);
    let other_key = KEYS.into_iter().find(|key| *key != "fs" && section.has(key));
    match other_key {
        Some(key) if is_raw => {
            let message = format!("`{key}` needs a file system; name one in `fs`, or remove this");
            Err(section.error(key, message))
        }
        _ => Ok(is_raw),
    }
}

pub(super) fn read(section: &Section) -> Result<Device> {
    let extra_devices = section.list("extra_devices", path)?.unwrap_or_default();
    let names = placeholder_names(extra_devices.len());
    let command = |value: &str| template::check(value, &names).and_then(|()| text(value));
    let (format, mount) = (section.get("format", command)?, section.get("mount", command)?);
    let own_commands = format.is_some() || mount.is_some();
    let device = Device {
        path: section.require("device", path)?,
        fs: section.require("fs", |value| mount_type(value, own_commands))?,
        dax: section.get("dax", flag)?.unwrap_or(false),
        mkfs_options: section.get("mkfs_options", words)?.unwrap_or_default(),
        mount_options: section.get("mount_options", text)?,
        unmount: section.get("unmount", command)?,
        extra_devices,
        format,
        mount,
    };

    // No option may be dropped silently.
    let runs_mkfs =
        !own_commands && FileSystem::named(&device.fs).is_some_and(|fs| fs.mkfs.is_some());
    let (key, message) = if section.has("mkfs_options") && !runs_mkfs {
        ("mkfs_options", "pmbench runs no mkfs for this target; remove `mkfs_options`")
    } else if device.mount.is_some() && device.mount_options.is_some() {
        ("mount_options", "put the options into your `mount` command")
    } else if !own_commands && !device.extra_devices.is_empty() {
        ("extra_devices", "`extra_devices` needs your own `format` or `mount` command")
    } else if section.has("dax") && !device.dax && FileSystem::is_pm_only(&device.fs) {
        ("dax", "this file system always uses DAX; remove `dax`")
    } else if device.dax && !own_commands && FileSystem::lacks_dax(&device.fs) {
        ("dax", "this file system has no DAX; remove `dax`")
    } else {
        return Ok(device);
    };
    Err(section.error(key, message))
}

fn mount_type(value: &str, own_commands: bool) -> Result<String> {
    match FileSystem::named(value) {
        Some(fs) => Ok(fs.mount_type.into()),
        None if own_commands => name(value),
        None => {
            let known: Vec<_> = FileSystem::ALL.iter().map(|fs| fs.mount_type).collect();
            bail!(
                "{value:?} is not built in; {}; for DAX set `dax = true`, and for another \
                 file system give a `format` or `mount` command",
                suggest(value, &known)
            )
        }
    }
}
