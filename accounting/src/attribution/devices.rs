//! Which device is behind a mapping or a physical address.

use std::fs;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::sys::stat::{major, minor};
use pmbench_perf::Mapping;
use rustc_hash::FxHashMap;

use crate::Task;

/// Its place among the names.
pub(crate) type Device = usize;

#[derive(Default)]
pub(crate) struct Devices {
    names: Vec<String>,
    watched: Vec<(PathBuf, Device)>,
    physical: Vec<(Range<u64>, String)>,
    /// What each file has turned out to be.
    files: FxHashMap<(PathBuf, (u64, u64)), Option<Device>>,
}

impl Devices {
    /// `iomem` is the text of `/proc/iomem`.
    pub(crate) fn new(watch: &[PathBuf], iomem: &str) -> Result<Self> {
        let mut devices = Self { physical: pm_ranges(iomem), ..Self::default() };
        for path in watch {
            let absolute = resolve(path).with_context(|| {
                format!(
                    "cannot watch {}: its folder is missing or closed to you; check the path",
                    path.display()
                )
            })?;
            let device = devices.named(&path.to_string_lossy());
            devices.watched.push((absolute, device));
        }
        Ok(devices)
    }

    pub(crate) fn named(&mut self, name: &str) -> Device {
        self.names.iter().position(|known| known == name).unwrap_or_else(|| {
            self.names.push(name.into());
            self.names.len() - 1
        })
    }

    pub(crate) fn names(&self) -> &[String] {
        &self.names
    }

    pub(crate) fn has_physical(&self) -> bool {
        !self.physical.is_empty()
    }

    pub(super) fn at_physical(&mut self, address: u64) -> Option<Device> {
        // The innermost is listed last.
        let (_, name) = self.physical.iter().rfind(|(range, _)| range.contains(&address))?;
        Some(self.named(&name.clone()))
    }

    /// Stores to a private mapping go to DRAM.
    pub(super) fn behind(&mut self, task: Task, mapping: &Mapping) -> Option<Device> {
        if !mapping.is_shared {
            return None;
        }
        let key = (mapping.path.clone(), mapping.file);
        if let Some(&known) = self.files.get(&key) {
            return known;
        }
        let bytes = mapping.path.as_os_str().as_bytes();
        let path = Path::new(std::ffi::OsStr::from_bytes(
            bytes.strip_suffix(b" (deleted)").unwrap_or(bytes),
        ));
        let is_meant = |watched: &Path| {
            // A link may have been made since the start.
            let linked = fs::canonicalize(watched).is_ok_and(|target| path.starts_with(target));
            let same =
                fs::metadata(watched).is_ok_and(|found| (found.dev(), found.ino()) == mapping.file);
            path.starts_with(watched) || linked || same
        };
        let watched = self.watched.iter().filter(|(watched, _)| is_meant(watched));
        let watched =
            watched.max_by_key(|(watched, _)| watched.as_os_str().len()).map(|(_, device)| *device);
        let device = watched.or_else(|| Some(self.named(&dax_device(task, path, mapping.file.0)?)));
        self.files.insert(key, device);
        device
    }

    /// Bounds the memory. Those on a device are kept longer, since a deleted file tells less.
    pub(super) fn forget_files(&mut self) {
        let has_room = self.files.len() < 10_000;
        self.files.retain(|_, device| has_room && device.is_some());
    }
}

fn resolve(path: &Path) -> Option<PathBuf> {
    let absolute = std::path::absolute(path).ok()?;
    let in_folder = || Some(fs::canonicalize(absolute.parent()?).ok()?.join(absolute.file_name()?));
    fs::canonicalize(path).ok().or_else(in_folder)
}

fn dax_device(task: Task, path: &Path, file_system: u64) -> Option<String> {
    let folder = |kind: &str, device: u64| {
        fs::canonicalize(format!("/sys/dev/{kind}/{}:{}", major(device), minor(device))).ok()
    };
    let node = |folder: &Path| Some(format!("/dev/{}", folder.file_name()?.to_str()?));
    // As the process sees it, which may be in a container.
    let within = Path::new(&format!("/proc/{}/root", task.tid)).join(path.strip_prefix("/").ok()?);
    let path = if within.exists() { &within } else { path };
    if let Some(found) = fs::metadata(path).ok().filter(|found| found.file_type().is_char_device())
    {
        let folder = folder("char", found.rdev())?;
        return node(&folder).filter(|_| {
            fs::read_link(folder.join("subsystem")).is_ok_and(|it| it.ends_with("dax"))
        });
    }
    let folder = folder("block", file_system)?;
    let disk = if folder.join("partition").exists() { folder.parent()? } else { &folder };
    let can_dax = fs::read_to_string(disk.join("queue/dax")).is_ok_and(|flag| flag.trim() == "1");
    node(disk).filter(|_| {
        can_dax && pmbench_host::is_dax(path).unwrap_or_else(|_| is_mounted_with_dax(file_system))
    })
}

/// For a file that is deleted.
fn is_mounted_with_dax(file_system: u64) -> bool {
    let numbers = format!("{}:{}", major(file_system), minor(file_system));
    let mounts = procfs::process::Process::myself().and_then(|us| us.mountinfo());
    mounts.into_iter().flatten().filter(|mount| mount.majmin == numbers).any(|mount| {
        let dax = mount.super_options.get("dax");
        dax.is_some_and(|mode| mode.as_deref().is_none_or(|mode| mode == "always"))
            || !["ext2", "ext4", "xfs", "btrfs", "f2fs", "vfat"].contains(&mount.fs_type.as_str())
    })
}

/// Each range of PM, followed by the devices within it. Without root, all addresses read as 0.
fn pm_ranges(iomem: &str) -> Vec<(Range<u64>, String)> {
    let entry = |line: &str| {
        let (range, name) = line.trim_start().split_once(" : ")?;
        let (first, last) = range.split_once('-')?;
        let [first, last] = [first, last].map(|hex| u64::from_str_radix(hex, 16).ok());
        let range = first.filter(|&first| first > 0)?..last?.checked_add(1)?;
        match name {
            _ if name.starts_with("Persistent Memory") => {
                Some((range, format!("PM at {:#x}", first?)))
            }
            _ if name.starts_with("dax") => Some((range, format!("/dev/{name}"))),
            _ => name.starts_with("namespace").then(|| (range, name.into())),
        }
    };
    iomem.lines().filter_map(entry).collect()
}
