//! The guest that a config needs: an emulated device for each of its own, and the modules and programs.

use std::path::{Path, PathBuf};

use anyhow::Result;
use pmbench_host::find_program;
use pmbench_schema::units::{GIB, MIB, format_size_roughly};
use pmbench_vm::{Built, Device, DeviceKind, Guest, Module};

use super::host_files::HostFiles;
use crate::config::{self, Backing, Case, Matrix, Target, Vm, Work};
use crate::jobfile::Jobs;
use crate::module::{ORIGINAL, OURS};
use crate::target::{FileSystem, array};

/// By default; larger loads are skipped, rather than swapped on the host.
const MAX_BYTES: u64 = 4 * GIB;
/// XFS makes nothing smaller.
const MIN_DEVICE_BYTES: u64 = 384 * MIB;
/// Assumed of a workload that does not say how large its files are.
const UNKNOWN_DATA_BYTES: u64 = 512 * MIB;
/// For the memory and the libraries of fio or of a command.
const PROGRAM_BYTES: u64 = 256 * MIB;

macro_rules! sources {
    ($($name:literal),*) => {
        [$(($name, include_str!(concat!("../../../mitigation/kernel/", $name)))),*]
    };
}
/// The name and the text of each file of the kernel module.
pub const MODULE_SOURCES: [(&str, &str); 24] = sources![
    "Makefile",
    "Kbuild",
    "compat.h",
    "internal.h",
    "pm_mitigation.h",
    "pm_redirect.h",
    "search.h",
    "adaptive.c",
    "clock.c",
    "copy.c",
    "counters.c",
    "dma.c",
    "gate.c",
    "hook.c",
    "main.c",
    "meter.c",
    "search.c",
    "search_choice.c",
    "search_sample.c",
    "search_steps.c",
    "search_table.c",
    "worker.c",
    "test/pm_soft_dma.c",
    "test/pm_selftest.c"
];

pub(super) struct GuestSetup {
    pub(super) guest: Guest,
    pub(super) description: Vec<String>,
    /// Keeps our module's files until the guest has them.
    built: Option<Built>,
}

impl GuestSetup {
    pub(super) fn new(matrix: &Matrix, vm: &Vm) -> Result<Self> {
        let matrix = &matrix.with_given_device(&[spare_device(matrix)]);
        let demands = Vec::from_iter(matrix.cases.iter().map(Demand::of));
        let most =
            |bytes: fn(&Demand) -> u64| demands.iter().map(bytes).max().unwrap_or(0).min(MAX_BYTES);
        let uses_ram = |target: &Target| {
            matches!(target.backing, Backing::Memory { .. } | Backing::Directory(_))
        };
        let data_bytes =
            if matrix.targets.iter().any(uses_ram) { most(|demand| demand.data_bytes) } else { 0 };
        let needed = most(|demand| demand.device_bytes);
        let device_bytes =
            vm.device_bytes.unwrap_or((needed + needed / 4 + 128 * MIB).max(MIN_DEVICE_BYTES));
        let mut guest = vm.software.guest(Path::new(""))?;
        let host_files = HostFiles::new(matrix, &vm.files)?;
        host_files.pack(&mut guest)?;
        // One node must hold all of a run's data.
        let run_bytes = data_bytes + most(|demand| demand.buffer_bytes) + host_files.bytes();
        guest.memory_bytes = vm.ram_bytes.unwrap_or(guest.memory_bytes + 2 * run_bytes);
        if matrix.targets.iter().any(uses_expander) {
            guest.expander_bytes = device_bytes;
        }
        (guest.cpus, guest.accelerator) = (vm.cpus.unwrap_or(guest.cpus), vm.accelerator);

        for target in &matrix.targets {
            for device in emulated_devices(target, device_bytes) {
                match guest.devices.iter_mut().find(|other| other.path == device.path) {
                    // PM serves the targets without DAX too.
                    Some(other)
                        if device.kind == DeviceKind::Fsdax && other.kind == DeviceKind::Nvme =>
                    {
                        *other = device;
                    }
                    Some(_) => {}
                    None => guest.devices.push(device),
                }
            }
            if let Backing::Device(settings) = &target.backing {
                add_software(&mut guest, settings);
            }
        }
        let mut equipment = Self { description: describe(&guest), guest, built: None };
        equipment.description.extend(host_files.describe());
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
        let needs_it = |target: &Target| !target.engine.is_mapped() && target.is_mitigated();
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

/// The guest's sockets are the nodes 0 and 1.
fn uses_expander(target: &Target) -> bool {
    match target.backing {
        Backing::CxlMemory => true,
        Backing::Memory { .. } | Backing::Directory(_) => target.node == Some(2),
        _ => false,
    }
}

/// If this machine or the guest's kernel lacks a part, the guest skips the target and says so.
fn add_software(guest: &mut Guest, settings: &config::Device) {
    guest.add_file_system(&settings.fs);
    guest.modules.extend(settings.modules.iter().cloned().map(Module::Optional));
    let for_array = array::is_made_for(settings).then_some(array::PROGRAM);
    for name in settings.programs.iter().map(String::as_str).chain(for_array) {
        guest.programs.extend(find_program(name).map(|path| (name.to_owned(), path)));
    }
}

/// What one case takes of a guest.
struct Demand {
    data_bytes: u64,
    device_bytes: u64,
    buffer_bytes: u64,
}

impl Demand {
    fn of(case: &Case) -> Self {
        let room = match &case.work {
            Work::Pattern { load, options } if options.is_empty() => {
                return Self {
                    data_bytes: load.total_bytes(),
                    // Devices are cut into slices of whole huge pages.
                    device_bytes: load.total_bytes() + u64::from(load.all_jobs()) * 2 * MIB,
                    buffer_bytes: load.buffer_bytes(),
                };
            }
            Work::Pattern { load, options } => {
                Jobs::of_pattern(load, "psync", options).ok().map(|jobs| jobs.room())
            }
            Work::Jobs(jobs) => Some(jobs.room()),
            Work::Command(_) => None,
        };
        let known = room.map(|room| room.bytes.max(room.read_up_to)).filter(|&bytes| bytes > 0);
        let bytes = known.unwrap_or(UNKNOWN_DATA_BYTES);
        Self { data_bytes: bytes, device_bytes: bytes, buffer_bytes: PROGRAM_BYTES }
    }
}

/// The name that the guest has for the device that `--format-device` would give.
fn spare_device(matrix: &Matrix) -> PathBuf {
    let named = Vec::from_iter(matrix.targets.iter().flat_map(Target::devices));
    let mut names = (0..).map(|number: u32| PathBuf::from(format!("/dev/spare{}", 2 * number)));
    names.find(|name| !named.contains(&name)).unwrap_or_default()
}

/// A device's name tells its kind where the target does not, and its first number its node.
fn emulated_devices(target: &Target, bytes: u64) -> Vec<Device> {
    let emulated = |path: &Path, kind| {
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
        Backing::Devdax(path) => vec![emulated(path, DeviceKind::Devdax)],
        Backing::RawDevice(path) => vec![emulated(path, DeviceKind::Nvme)],
        Backing::Device(settings) => {
            let needs_dax = settings.dax || FileSystem::is_pm_only(&settings.fs);
            let main = emulated(
                &settings.path,
                if needs_dax { DeviceKind::Fsdax } else { DeviceKind::Nvme },
            );
            [main]
                .into_iter()
                .chain(settings.extra_devices.iter().map(|path| emulated(path, DeviceKind::Nvme)))
                .collect()
        }
        Backing::Directory(_)
        | Backing::Memory { .. }
        | Backing::CxlMemory
        | Backing::Nothing
        | Backing::InPlace => Vec::new(),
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
    let expander = (guest.expander_bytes > 0).then(|| {
        let size = format_size_roughly(guest.expander_bytes);
        format!("  node 2: emulated memory of {size} without CPUs, local to node 1")
    });
    [format!("guest: {} CPUs and {memory} on two nodes, with {image}", guest.cpus)]
        .into_iter()
        .chain(expander)
        .chain(devices)
        .collect()
}
