//! Boots a guest once, and makes copies of it.

use std::fs::File;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::fcntl::copy_file_range;
use nix::unistd::{Whence, lseek};
use pmbench_host::memory_file::{self, path};
use serde_json::json;

use super::monitor::Monitor;
use super::{Files, Media, Testbed};
use crate::process::Process;
use crate::{DeviceKind, Guest, Module, Plugin};

/// Without `noreplace-smp`, a kernel with one CPU removes its `lock` prefixes.
/// The rest makes addresses repeatable, the log's levels visible, and TCG faster.
const APPEND: &str = "noreplace-smp nokaslr console_msg_format=syslog printk.time=0 mitigations=off \
                      init_on_alloc=0 cryptomgr.notests tsc=reliable";

/// What it takes to boot a guest.
pub struct BootSpec {
    guest: Guest,
    media: Media,
    initramfs: File,
}

/// A guest at one instant.
pub struct Snapshot {
    blueprint: BootSpec,
    plugin: File,
    plugin_variable: (&'static str, String),
    memory: File,
    /// The ranges of `memory` that the guest has touched.
    used_memory: Vec<Range<u64>>,
    /// The state of the CPU and of the devices.
    devices: File,
}

impl BootSpec {
    /// The guest's RAM must be at most 3 GiB.
    pub fn new(mut guest: Guest, media: Media) -> Result<Self> {
        let pm = ["nd_pmem", "nd_e820"].iter().filter(|_| media.pm > 0);
        let disk = DeviceKind::Nvme.drivers().iter().filter(|_| media.disk > 0);
        guest.modules.splice(0..0, pm.chain(disk).map(|&name| Module::Optional(name.into())));
        let initramfs = memory_file::empty()?;
        guest.write_initramfs(path(&initramfs).as_ref())?;
        Ok(Self { guest, media, initramfs })
    }

    /// The guest has no plugin, and no disk, since QEMU cannot save the state of an NVMe controller.
    pub fn boot(&self) -> Result<Testbed> {
        self.start(Files::new(self.guest.memory_bytes, self.media)?, &[], None)
    }

    /// Ends the guest that [`Self::boot`] has given. Its copies run under the plugin.
    pub fn snapshot(self, mut booted: Testbed, plugin: Plugin) -> Result<Snapshot> {
        let devices = memory_file::empty()?;
        booted.open_monitor()?;
        booted.execute("stop", json!({}))?;
        booted.migrate("migrate", &path(&devices))?;
        let memory = booted.files.memory;
        let used_memory = data_ranges(&memory, 0)?;
        let Plugin { code, variable: plugin_variable } = plugin;
        let plugin = memory_file::with_contents(code)?;
        Ok(Snapshot { blueprint: self, plugin, plugin_variable, memory, used_memory, devices })
    }

    fn start(
        &self,
        files: Files,
        more_options: &[String],
        variable: Option<(&str, String)>,
    ) -> Result<Testbed> {
        let (ram, pm, monitor) = (self.guest.memory_bytes, self.media.pm, Monitor::new()?);
        let (memory, console) = (path(&files.memory), path(&files.console));
        let memory_bytes = ram + pm;
        let options = [
            format!("-machine pc,memory-backend=ram,max-ram-below-4g={ram} -m {memory_bytes}B"),
            format!(
                "-object memory-backend-file,id=ram,share=on,size={memory_bytes},mem-path={memory}"
            ),
            // With ERMS, the kernel would copy byte by byte.
            "-accel tcg -smp 1 -cpu max,la57=off,erms=off,fsrm=off".into(),
            format!("-serial file:{console} -initrd {}", path(&self.initramfs)),
            monitor.options(),
        ];
        let append = if pm > 0 { format!("{APPEND} memmap={pm}!4G") } else { APPEND.into() };
        let errors = File::create(path(&files.errors))?;
        let process = Process::start(&self.guest, &append, errors, |command| {
            command.args(options.iter().chain(more_options).flat_map(|line| line.split(' ')));
            command.envs(variable);
        })?;
        Ok(Testbed { process, monitor, files, ram_bytes: ram })
    }
}

/// QEMU has no option for a disk's latency. But a quorum's write waits for all of its children, and
/// a null device can be slow. Reads go to the first child alone, and flushes to neither.
fn drive_options(file: &File, bytes: u64, write_latency: Duration) -> String {
    let (file, nanoseconds) = (path(file), write_latency.as_nanos());
    let quorum = "driver=quorum,read-pattern=fifo,vote-threshold=2";
    let data = format!("children.0.driver=file,children.0.filename={file}");
    let delay = format!(
        "children.1.driver=null-co,children.1.size={bytes},children.1.latency-ns={nanoseconds}"
    );
    format!("-drive if=none,id=disk,cache=unsafe,{quorum},{data},{delay}")
}

impl Snapshot {
    /// A guest that goes on from the snapshot, and has just had its disk plugged in. `options` are
    /// for the plugin, after those that say where things are. Each write to the disk takes
    /// `write_latency` at least.
    pub fn copy(&self, options: &str, write_latency: Duration) -> Result<Testbed> {
        let BootSpec { guest, media, .. } = &self.blueprint;
        let (ram, Media { pm, disk, sector }) = (guest.memory_bytes, *media);
        let files = Files::new(ram, *media)?;
        let [plugin, memory, trace, message, blocks] =
            [&self.plugin, &files.memory, &files.trace, &files.message, &files.blocks].map(path);
        let paths = format!("memory={memory},trace={trace},message={message},blocks={blocks}");
        let sizes = format!("ram={ram},pm={pm},disk={disk},sector={sector}");
        let mut more_options =
            vec!["-incoming defer".into(), format!("-plugin {plugin},{paths},{sizes},{options}")];
        if disk > 0 {
            more_options.push(drive_options(&files.disk, disk, write_latency));
        }
        self.copy_memory(&files.memory).context("cannot copy the guest's memory")?;

        let mut copy =
            self.blueprint.start(files, &more_options, Some(self.plugin_variable.clone()))?;
        copy.open_monitor()?;
        copy.migrate("migrate-incoming", &path(&self.devices))?;
        copy.execute("cont", json!({}))?;
        if disk > 0 {
            // Without shadow doorbells, the tracer sees each command as it is submitted.
            let controller = json!({
                "driver": "nvme", "drive": "disk", "serial": "disk", "dbcs": false,
                "write-cache": "on", "logical_block_size": sector, "physical_block_size": sector,
            });
            copy.execute("device_add", controller)?;
        }
        Ok(copy)
    }

    fn copy_memory(&self, to: &File) -> Result<()> {
        for range in &self.used_memory {
            let (mut from_offset, mut to_offset) = (range.start as i64, range.start as i64);
            while (from_offset as u64) < range.end {
                let bytes = (range.end - from_offset as u64) as usize;
                let offsets = (Some(&mut from_offset), Some(&mut to_offset));
                let copied = copy_file_range(&self.memory, offsets.0, to, offsets.1, bytes)?;
                ensure!(copied > 0, "the snapshot has shrunk");
            }
        }
        Ok(())
    }
}

/// The parts of a file, from `start` on, that are no holes.
pub fn data_ranges(file: &File, start: u64) -> Result<Vec<Range<u64>>> {
    let (mut ranges, mut end) = (Vec::new(), start as i64);
    loop {
        let start = match lseek(file, end, Whence::SeekData) {
            Err(Errno::ENXIO) => return Ok(ranges),
            found => found?,
        };
        end = lseek(file, start, Whence::SeekHole)?;
        ranges.push(start as u64..end as u64);
    }
}
