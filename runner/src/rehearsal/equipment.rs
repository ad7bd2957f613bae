//! The guest that a config needs: a stand-in for each device, and the modules and programs.

use std::path::Path;

use anyhow::Result;
use pmbench_schema::units::{GIB, MIB, format_size_roughly};
use pmbench_vm::{Built, Device, DeviceKind, Guest, Module};

use crate::config::{Backing, Matrix, Target, Vm};
use crate::load::Load;
use crate::mitigation::Strategy;
use crate::module::{ORIGINAL, OURS};
use crate::target::FileSystem;

/// By default; larger loads are skipped, rather than swapped on the host.
const MAX_BYTES: u64 = 4 * GIB;
/// XFS makes nothing smaller.
const MIN_DEVICE_BYTES: u64 = 384 * MIB;

macro_rules! sources {
    ($($name:literal),*) => {
        [$(($name, include_str!(concat!("../../../mitigation/kernel/", $name)))),*]
    };
}
/// The name and the text of each file of the kernel module.
pub const MODULE_SOURCES: [(&str, &str); 13] = sources![
    "Makefile",
    "Kbuild",
    "pm_mitigation.h",
    "internal.h",
    "copy.c",
    "counters.c",
    "dma.c",
    "gate.c",
    "hook.c",
    "main.c",
    "worker.c",
    "test/pm_soft_dma.c",
    "test/pm_selftest.c"
];

pub(super) struct Equipment {
    pub(super) guest: Guest,
    pub(super) description: Vec<String>,
    /// Keeps our module's files until the guest has them.
    built: Option<Built>,
}

impl Equipment {
    pub(super) fn new(matrix: &Matrix, vm: &Vm) -> Result<Self> {
        let most = |bytes: fn(&Load) -> u64| {
            matrix.loads.iter().map(bytes).max().unwrap_or(0).min(MAX_BYTES)
        };
        let uses_ram = |target: &Target| {
            matches!(target.backing, Backing::Memory { .. } | Backing::Directory(_))
        };
        let data_bytes =
            if matrix.targets.iter().any(uses_ram) { most(Load::total_bytes) } else { 0 };
        // Devices are cut into slices of whole huge pages.
        let needed = most(|load| load.total_bytes() + u64::from(load.numjobs) * 2 * MIB);
        let device_bytes =
            vm.device_bytes.unwrap_or((needed + needed / 4 + 128 * MIB).max(MIN_DEVICE_BYTES));
        let mut guest = vm.software.guest(Path::new(""))?;
        // One node must hold all of a run's data.
        guest.memory_bytes = vm
            .ram_bytes
            .unwrap_or(guest.memory_bytes + 2 * (data_bytes + most(Load::buffer_bytes)));
        (guest.cpus, guest.accelerator) = (vm.cpus.unwrap_or(guest.cpus), vm.accelerator);

        for target in &matrix.targets {
            for device in stand_ins(target, device_bytes) {
                if guest.devices.iter().all(|other| other.path != device.path) {
                    guest.devices.push(device);
                }
            }
            if let Backing::Device(settings) = &target.backing {
                guest.add_file_system(&settings.fs);
            }
        }
        let mut equipment = Self { description: describe(&guest), guest, built: None };
        equipment.add_our_module(matrix, vm);
        Ok(equipment)
    }

    /// If it does not build, the guest skips the targets that need it.
    fn add_our_module(&mut self, matrix: &Matrix, vm: &Vm) {
        let files = || vm.software.modules.iter().map(|(name, _)| Path::new(name));
        let is_given = files()
            .any(|file| file.file_stem().is_some_and(|name| name == OURS || name == ORIGINAL));
        let calls_it = |file| {
            std::fs::read(file)
                .is_ok_and(|bytes| memchr::memmem::find(&bytes, b"ep_write_pmem").is_some())
        };
        let needs_it = |target: &Target| {
            !target.engine.is_mapped()
                && target.mitigation.is_some_and(|m| m.strategy != Strategy::None)
        };
        let wanted = [
            (
                !is_given && (matrix.targets.iter().any(needs_it) || files().any(calls_it)),
                "pm_mitigation.ko",
            ),
            (vm.software_dma, "test/pm_soft_dma.ko"),
        ];
        let wanted = Vec::from_iter(
            wanted.into_iter().filter_map(|(is_wanted, name)| is_wanted.then_some(name)),
        );
        if wanted.is_empty() {
            return;
        }
        match self
            .guest
            .kernel
            .build(&MODULE_SOURCES, if vm.software_dma { &["WITH_TESTS=m"] } else { &[] })
        {
            Ok(built) => {
                // First, since a file system in the kernel's tree may call it.
                let modules = wanted.iter().map(|name| {
                    Module::Required(built.path(name).to_string_lossy().into(), String::new())
                });
                self.guest.modules.splice(0..0, modules);
                self.built = Some(built);
            }
            Err(error) => self
                .description
                .push(format!("  note: cannot build {OURS} for this kernel: {error:#}")),
        }
    }
}

/// A device's name tells its kind where the target does not, and its first number its node.
fn stand_ins(target: &Target, bytes: u64) -> Vec<Device> {
    let stand_in = |path: &Path, kind| {
        let name = crate::host::file_name(path);
        let number =
            name.split(|c: char| !c.is_ascii_digit()).find_map(|number| number.parse().ok());
        let kind = if kind == DeviceKind::Nvme && name.contains("pmem") {
            DeviceKind::Fsdax
        } else {
            kind
        };
        Device { path: path.into(), kind, node: target.node.or(number).unwrap_or(0) % 2, bytes }
    };
    match &target.backing {
        Backing::Devdax(path) => vec![stand_in(path, DeviceKind::Devdax)],
        Backing::Device(settings) => {
            let needs_dax = settings.dax || FileSystem::is_pm_only(&settings.fs);
            let main = stand_in(
                &settings.path,
                if needs_dax { DeviceKind::Fsdax } else { DeviceKind::Nvme },
            );
            [main]
                .into_iter()
                .chain(settings.extra_devices.iter().map(|path| stand_in(path, DeviceKind::Nvme)))
                .collect()
        }
        Backing::Directory(_) | Backing::Memory { .. } | Backing::Nothing => Vec::new(),
    }
}

fn describe(guest: &Guest) -> Vec<String> {
    let (image, memory) = (guest.kernel.image.display(), format_size_roughly(guest.memory_bytes));
    let devices = guest.devices.iter().map(|Device { path, kind, node, bytes }| {
        format!(
            "  {}: emulated {} of {} on node {node}",
            path.display(),
            kind.name(),
            format_size_roughly(*bytes)
        )
    });
    [format!("guest: {} CPUs and {memory} on two nodes, with {image}", guest.cpus)]
        .into_iter()
        .chain(devices)
        .collect()
}
