//! The keys of a `[[target]]` that say what becomes of its `device`.

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use pmbench_config::Section;
use pmbench_config::values::{flag, name, path, suggest, text, words};
use serde::Serialize;

use super::Work;
use super::workload::Workload;
use crate::target::{FileSystem, placeholder_names};
use crate::template;

/// As `fs`, it leaves the device raw.
const NO_FILE_SYSTEM: &str = "none";
pub(super) const KEYS: [&str; 11] = [
    "fs",
    "dax",
    "mkfs_options",
    "mount_options",
    "format",
    "mount",
    "unmount",
    "destroy",
    "extra_devices",
    "programs",
    "modules",
];

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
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
    /// Takes down what `format` has built, once that is unmounted.
    pub(crate) destroy: Option<String>,
    /// What the commands need of the machine.
    pub(crate) programs: Vec<String>,
    pub(crate) modules: Vec<String>,
}

impl Device {
    pub(crate) fn has_own_commands(&self) -> bool {
        self.format.is_some() || self.mount.is_some()
    }

    /// `None` if the user's own commands do the formatting.
    pub(crate) fn built_in(&self) -> Option<&'static FileSystem> {
        FileSystem::named(&self.fs).filter(|_| !self.has_own_commands())
    }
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
        destroy: section.get("destroy", command)?,
        programs: section.list("programs", text)?.unwrap_or_default(),
        modules: section.list("modules", module_name)?.unwrap_or_default(),
        extra_devices,
        format,
        mount,
    };

    // No option may be dropped silently.
    let runs_mkfs = device.built_in().is_some_and(|fs| fs.mkfs.is_some());
    let (key, message) = if section.has("mkfs_options") && !runs_mkfs {
        ("mkfs_options", "pmbench runs no mkfs for this target; remove `mkfs_options`")
    } else if device.mount.is_some() && device.mount_options.is_some() {
        ("mount_options", "put the options into your `mount` command")
    } else if !own_commands && !device.extra_devices.is_empty() {
        ("extra_devices", "`extra_devices` needs your own `format` or `mount` command")
    } else if !own_commands && device.destroy.is_some() {
        ("destroy", "`destroy` needs your own `format` or `mount` command")
    } else if section.has("dax") && !device.dax && FileSystem::is_pm_only(&device.fs) {
        ("dax", "this file system always uses DAX; remove `dax`")
    } else if device.dax && !own_commands && FileSystem::lacks_dax(&device.fs) {
        ("dax", "this file system has no DAX; remove `dax`")
    } else {
        return Ok(device);
    };
    Err(section.error(key, message))
}

fn module_name(value: &str) -> Result<String> {
    let is_plain = value.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    ensure!(
        is_plain && !value.starts_with('-'),
        "{value:?} is no module's name; write it as `lsmod` does, and put a file into [vm]"
    );
    text(value)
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
