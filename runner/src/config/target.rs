//! `[[target]]`: where the data lives, and which engine moves it.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use pmbench_config::Node;
use pmbench_config::values::{choice, flag, name, number, path, suggest, text, words};
use pmbench_config::{Keys, Section};
use pmbench_host::Cpus;
use pmbench_mitigation::{Isa, Store};
use serde::Serialize;

use super::advice::advice;
use super::workload::{MAX_NODE, Workload};
use super::{Work, variants};
use crate::accounting::Accounting;
use crate::engine::{EngineKind, RingKind};
use crate::mitigation::Mitigation;
use crate::target::{FileSystem, placeholder_names};
use crate::template;

pub(super) const KEYS: Keys = Keys(
    "[[target]]",
    &[
        "name",
        "directory",
        "device",
        "devdax",
        "memory",
        "engine",
        "isa",
        "node",
        "fs",
        "dax",
        "mkfs_options",
        "mount_options",
        "format",
        "mount",
        "unmount",
        "extra_devices",
        "mitigation",
        "committers",
        "alignment",
        "chunk_size",
        "account",
        "pin",
        "pin_count",
    ],
    advice,
);
/// As a `device`, it stands for the one that `--format-device` gives.
const GIVEN_DEVICE: &str = "--format-device";
/// As `fs`, it leaves the device raw.
const NO_FILE_SYSTEM: &str = "none";
const BACKINGS: [&str; 4] = ["directory", "device", "devdax", "memory"];
const DEVICE_KEYS: [&str; 8] =
    ["fs", "dax", "mkfs_options", "mount_options", "format", "mount", "unmount", "extra_devices"];

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Target {
    pub(crate) name: String,
    pub(crate) engine: EngineKind,
    /// The NUMA node of the data, where sysfs does not tell.
    pub(crate) node: Option<u32>,
    pub(crate) backing: Backing,
    pub(crate) mitigation: Option<Mitigation>,
    pub(crate) accounting: Option<Accounting>,
    /// What sets it apart from the other variants of its name, as in ` limit=2`.
    #[serde(skip)]
    pub(crate) variant: String,
}

impl Target {
    /// The one target of `sweep job.fio` and of `measure`.
    pub(super) fn in_place(name: &str) -> Self {
        Self {
            name: name.into(),
            engine: EngineKind::Sync,
            node: None,
            backing: Backing::InPlace,
            mitigation: None,
            accounting: None,
            variant: String::new(),
        }
    }

    pub(crate) fn is_in_place(&self) -> bool {
        matches!(self.backing, Backing::InPlace)
    }

    pub(crate) fn devices(&self) -> Vec<&PathBuf> {
        match &self.backing {
            Backing::Device(device) => {
                [&device.path].into_iter().chain(&device.extra_devices).collect()
            }
            Backing::RawDevice(path) | Backing::Devdax(path) => vec![path],
            _ => Vec::new(),
        }
    }

    pub(crate) fn awaits_device(&self) -> bool {
        self.devices().first().is_some_and(|path| path.as_os_str() == GIVEN_DEVICE)
    }

    /// Takes `device` in place of [`GIVEN_DEVICE`].
    pub(super) fn give_device(&mut self, device: &Path) {
        if !self.awaits_device() {
            return;
        }
        match &mut self.backing {
            Backing::Device(settings) => settings.path = device.into(),
            Backing::RawDevice(path) | Backing::Devdax(path) => *path = device.into(),
            _ => {}
        }
    }

    pub(crate) fn is_model_of_optane(&self) -> bool {
        matches!(self.backing, Backing::Memory { as_optane: true })
    }

    pub(crate) fn label(&self) -> String {
        format!("{}{}", self.name, self.variant)
    }
}

#[derive(Clone, Debug, Serialize)]
pub(crate) enum Backing {
    Directory(PathBuf),
    Device(Box<Device>),
    /// A block device without a file system, for fio.
    RawDevice(PathBuf),
    Devdax(PathBuf),
    Memory {
        as_optane: bool,
    },
    /// For the `null` engine.
    Nothing,
    /// Wherever the job file or the command itself says.
    InPlace,
}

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

pub(super) fn read(tables: &[Node], workload: &Workload) -> Result<Vec<Target>> {
    let mut targets: Vec<Target> = Vec::new();
    for table in tables {
        let section = Section::new(table, &KEYS)?;
        let name = section.require("name", name)?;
        if targets.iter().any(|earlier| earlier.name == name) {
            return Err(section.error("name", format!("a second target {name:?}; rename one")));
        }
        let backing = backing(&section, workload)?;
        let engine = engine(&section, &backing)?;
        ensure_engine_has_effect(&section, engine, workload)?;
        let backing = if engine == EngineKind::Null { Backing::Nothing } else { backing };
        let node = section.get("node", number(0..=MAX_NODE))?;
        let accounting = accounting(&section, engine)?;
        let plain = Target {
            name,
            engine,
            node,
            backing,
            mitigation: None,
            accounting,
            variant: String::new(),
        };
        targets.extend(variants::expand(&section, plain)?);
    }
    Ok(targets)
}

fn backing(section: &Section, workload: &Workload) -> Result<Backing> {
    let given: Vec<_> = BACKINGS.into_iter().filter(|key| section.has(key)).collect();
    if let [first, second, ..] = given[..] {
        return Err(
            section.error(second, format!("a target has `{first}` or `{second}`, not both"))
        );
    }
    if let Some(key) = DEVICE_KEYS.iter().find(|key| section.has(key) && !section.has("device")) {
        return Err(section.error(key, format!("`{key}` needs `device`; add that or remove this")));
    }
    Ok(match given.first().copied() {
        Some("directory") => Backing::Directory(section.require("directory", path)?),
        Some("device") if is_raw(section, workload)? => {
            Backing::RawDevice(section.require("device", path)?)
        }
        Some("device") => Backing::Device(Box::new(device(section)?)),
        Some("devdax") => Backing::Devdax(section.require("devdax", path)?),
        Some(_) => {
            let kind = choice(
                &[false, true],
                |as_optane| if as_optane { "emulated-optane" } else { "dram" },
            );
            Backing::Memory { as_optane: section.require("memory", kind)? }
        }
        None => Backing::Nothing,
    })
}

/// Where the workload is fio's anyway, a device without `fs` is raw.
fn is_raw(section: &Section, workload: &Workload) -> Result<bool> {
    let is_for_fio = workload.why_fio.is_some() || matches!(workload.cases[0].work, Work::Jobs(_));
    let is_raw = section.get("fs", text)?.map_or(is_for_fio, |fs| fs == NO_FILE_SYSTEM);
    let other_key = DEVICE_KEYS.into_iter().find(|key| *key != "fs" && section.has(key));
    match other_key {
        Some(key) if is_raw => {
            let message = format!("`{key}` needs a file system; name one in `fs`, or remove this");
            Err(section.error(key, message))
        }
        _ => Ok(is_raw),
    }
}

/// A mapped engine is no mistake: such a target is skipped by a workload that cannot use it.
fn ensure_engine_has_effect(section: &Section, engine: EngineKind, of: &Workload) -> Result<()> {
    let chooser = match &of.cases[0].work {
        Work::Command(_) => "the command",
        Work::Jobs(_) => "the job file",
        Work::Pattern { options, .. } if options.iter().any(|it| it.key == "ioengine") => {
            "`ioengine` in [workload.fio]"
        }
        Work::Pattern { .. } => return Ok(()),
    };
    let message = format!("{chooser} decides how the I/O is done; remove `engine`");
    ensure!(!section.has("engine") || engine.is_mapped(), section.error("engine", message));
    Ok(())
}

fn engine(section: &Section, backing: &Backing) -> Result<EngineKind> {
    let isa = section.get("isa", isa)?.flatten();
    let mapped = |&store| EngineKind::Mapped { store, isa, ring: None };
    let mut engines = vec![EngineKind::Sync, EngineKind::Psync, EngineKind::Null];
    engines.extend(Store::ALL.iter().map(mapped));
    engines.extend(Store::ALL.iter().map(|&store| EngineKind::Mapped {
        store,
        isa,
        ring: Some(RingKind::default()),
    }));
    let has_files = matches!(backing, Backing::Directory(_) | Backing::Device(_));
    let is_raw = matches!(backing, Backing::RawDevice(_));
    let default = if has_files || is_raw { EngineKind::Sync } else { mapped(&Store::NonTemporal) };
    let engine = section.get("engine", choice(&engines, EngineKind::name))?.unwrap_or(default);

    let (key, message) = match (engine, backing) {
        (EngineKind::Null, Backing::Device(_) | Backing::RawDevice(_) | Backing::Devdax(_)) => {
            ("engine", "the null engine would not touch this device; remove one of the two".into())
        }
        (_, Backing::Nothing) if engine != EngineKind::Null => {
            ("name", format!("this target needs one of {}", BACKINGS.join(", ")))
        }
        (EngineKind::Mapped { .. }, _) if is_raw => (
            "engine",
            "a raw block device cannot be mapped as PM; use `devdax`, or give `fs`".into(),
        ),
        (EngineKind::Sync | EngineKind::Psync, _) if !has_files && !is_raw => (
            "engine",
            "this target has no files; use the engine nt, clwb, clflushopt or ring".into(),
        ),
        _ if section.has("isa") && !engine.is_mapped() => {
            ("isa", "`isa` needs a mapped engine: nt, clwb or clflushopt".into())
        }
        _ => return Ok(engine),
    };
    Err(section.error(key, message))
}

fn accounting(section: &Section, engine: EngineKind) -> Result<Option<Accounting>> {
    let lists = section.list("pin", str::parse::<Cpus>)?;
    let cpus = lists.map(|lists| lists.iter().flat_map(|it| it.numbers().to_vec()).collect());
    let (key, accounting) =
        match (section.get("account", flag)?, cpus, section.get("pin_count", number(1..=1024))?) {
            (None | Some(false), None, None) => return Ok(None),
            (Some(false), ..) => {
                return Err(section.error("account", "pinning needs accounting; remove `account`"));
            }
            (_, Some(_), Some(_)) => {
                return Err(
                    section.error("pin_count", "a target has `pin` or `pin_count`, not both")
                );
            }
            (_, Some(cpus), _) => ("pin", Accounting::PinTo(cpus)),
            (_, _, Some(count)) => ("pin_count", Accounting::PinCount(count)),
            _ => ("account", Accounting::Alone),
        };
    let unmapped =
        format!("`{key}` sees only mapped access; use the engine nt, clwb, clflushopt or ring");
    ensure!(engine.is_mapped(), section.error(key, unmapped));
    Ok(Some(accounting))
}

fn isa(text: &str) -> Result<Option<Isa>> {
    let options: Vec<_> = [None].into_iter().chain(Isa::ALL.iter().copied().map(Some)).collect();
    choice(&options, |isa| isa.map_or("auto", Isa::name))(text)
}

fn device(section: &Section) -> Result<Device> {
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
