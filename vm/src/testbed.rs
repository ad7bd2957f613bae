//! A guest with one CPU under a tracer plugin, whose PM and disk the host shares.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::process::ExitStatus;
use std::sync::mpsc::RecvTimeoutError;
use std::time::{Duration, Instant};

use anyhow::Result;
use pmbench_host::interrupt;
use pmbench_host::memory_file::{self, path};

use crate::process::{EXIT_LIMIT, LOG_PERIOD, Process};
use crate::{DeviceKind, Guest, Module};

/// A kernel that logs in a loop must not fill the host's memory.
const MAX_LOG_BYTES: u64 = 256 << 10;
/// Without `noreplace-smp`, a kernel with one CPU removes its `lock` prefixes.
/// The rest makes addresses repeatable, the log's levels visible, and TCG faster.
const APPEND: &str = "noreplace-smp nokaslr console_msg_format=syslog printk.time=0 mitigations=off \
                      init_on_alloc=0 cryptomgr.notests tsc=reliable";

/// In bytes. The guest gets `/dev/pmem0` and `/dev/nvme0n1`, unless their size is 0.
#[derive(Clone, Copy)]
pub struct Media {
    pub pm: u64,
    pub disk: u64,
    pub sector: u64,
}

/// What it takes to boot any number of equal guests.
pub struct Blueprint {
    guest: Guest,
    media: Media,
    initramfs: File,
    plugin: File,
}

pub struct Testbed {
    process: Process,
    /// RAM, and after that the PM.
    memory: File,
    ram_bytes: u64,
    disk: File,
    trace: File,
    console: File,
    errors: File,
}

/// Why a guest gave no line.
#[derive(Debug, PartialEq, Eq)]
pub enum Silence {
    /// It powered off, as it does on a panic.
    Ended,
    TimedOut,
    /// With QEMU's last words. The guest is not to blame.
    QemuFailed(String),
    Stopped,
}

impl Blueprint {
    /// The guest's RAM must be at most 3 GiB.
    pub fn new(mut guest: Guest, media: Media, plugin_code: &[u8]) -> Result<Self> {
        let pm = ["nd_pmem", "nd_e820"].iter().filter(|_| media.pm > 0);
        let disk = DeviceKind::Nvme.drivers().iter().filter(|_| media.disk > 0);
        guest.modules.splice(0..0, pm.chain(disk).map(|&name| Module::Optional(name.into())));
        let (initramfs, plugin) = (memory_file::empty()?, memory_file::with_contents(plugin_code)?);
        guest.write_initramfs(path(&initramfs).as_ref())?;
        Ok(Self { guest, media, initramfs, plugin })
    }

    /// `options` are for the plugin, after those that say where things are.
    pub fn boot(&self, options: &str) -> Result<Testbed> {
        let (ram, Media { pm, disk: disk_bytes, sector }) = (self.guest.memory_bytes, self.media);
        let (memory, disk) = (memory_file::zeroed(ram + pm)?, memory_file::zeroed(disk_bytes)?);
        let (trace, console, errors) =
            (memory_file::empty()?, memory_file::empty()?, memory_file::empty()?);
        let mut lines = vec![
            format!("-machine pc,memory-backend=ram,max-ram-below-4g={ram} -m {}B", ram + pm),
            format!(
                "-object memory-backend-file,id=ram,share=on,size={},mem-path={}",
                ram + pm,
                path(&memory)
            ),
            // With ERMS, the kernel would copy byte by byte.
            "-accel tcg -smp 1 -cpu max,la57=off,erms=off,fsrm=off".into(),
            format!("-serial file:{} -initrd {}", path(&console), path(&self.initramfs)),
            format!(
                "-plugin {},memory={},trace={},ram={ram},pm={pm},disk={disk_bytes},sector={sector},{options}",
                path(&self.plugin),
                path(&memory),
                path(&trace)
            ),
        ];
        if disk_bytes > 0 {
            lines.push(format!(
                "-drive file={},format=raw,if=none,cache=unsafe,id=disk",
                path(&disk)
            ));
            // Without shadow doorbells, the tracer sees each command as it is submitted.
            lines.push(format!("-device nvme,drive=disk,serial=disk,dbcs=off,write-cache=on,logical_block_size={sector},physical_block_size={sector}"));
        }
        let append = if pm > 0 { format!("{APPEND} memmap={pm}!4G") } else { APPEND.into() };
        let process =
            Process::start(&self.guest, &append, File::create(path(&errors))?, |command| {
                command.args(lines.iter().flat_map(|line| line.split(' ')));
            })?;
        Ok(Testbed { process, memory, ram_bytes: ram, disk, trace, console, errors })
    }
}

impl Testbed {
    /// The id of QEMU's process, by which the log names the guest.
    pub fn id(&self) -> u32 {
        self.process.child.id()
    }

    /// The file, and where in it the PM starts.
    pub fn pm(&self) -> (&File, u64) {
        (&self.memory, self.ram_bytes)
    }

    pub fn disk(&self) -> (&File, u64) {
        (&self.disk, 0)
    }

    /// Where the plugin writes.
    pub fn trace(&self) -> PathBuf {
        path(&self.trace).into()
    }

    /// To the script's serial port. A guest that has ended shows in [`Testbed::receive`].
    pub fn send(&mut self, line: &str) {
        log::debug!("telling guest {}: {line:.300}", self.id());
        if let Some(Ok(input)) =
            self.process.child.stdin().map(|input| input.as_fd().try_clone_to_owned())
        {
            // A guest that hangs takes no input, and must not block its caller.
            let line = format!("{line}\n");
            std::thread::spawn(move || File::from(input).write_all(line.as_bytes()));
        }
    }

    pub fn receive(&mut self, limit: Duration) -> Result<String, Silence> {
        let start = Instant::now();
        loop {
            let rest = limit.saturating_sub(start.elapsed());
            match interrupt::receive(&self.process.lines, rest.min(LOG_PERIOD)) {
                Err(_) => return Err(Silence::Stopped),
                Ok(Ok(line)) => return Ok(line),
                Ok(Err(RecvTimeoutError::Disconnected)) => break,
                Ok(Err(RecvTimeoutError::Timeout)) if rest <= LOG_PERIOD => {
                    return Err(Silence::TimedOut);
                }
                Ok(Err(RecvTimeoutError::Timeout)) => {
                    self.process.log_silence(start.elapsed(), path(&self.console).as_ref())
                }
            }
        }
        let status = self.process.child.wait(EXIT_LIMIT);
        let errors = read_on(&self.errors);
        // On SIGTERM, QEMU exits as successfully as after a panic of the guest.
        let was_terminated = errors.contains("terminating on signal");
        if !was_terminated && status.as_ref().is_ok_and(ExitStatus::success) {
            return Err(Silence::Ended);
        }
        let status = status.map_or_else(|error| error.to_string(), |status| status.to_string());
        let last_words = errors.lines().rfind(|line| !line.contains("warning:"));
        Err(Silence::QemuFailed(last_words.map_or(status, String::from)))
    }

    /// What the kernel has logged since the last call, from warnings up. A line starts with `<LEVEL>`.
    pub fn take_log(&mut self) -> String {
        let text = read_on(&self.console);
        for line in text.lines() {
            log::debug!("the kernel of guest {} logged: {line}", self.id());
        }
        text
    }
}

fn read_on(mut file: &File) -> String {
    let mut bytes = Vec::new();
    let _ = file.take(MAX_LOG_BYTES).read_to_end(&mut bytes);
    if bytes.len() as u64 == MAX_LOG_BYTES {
        let _ = file.seek(SeekFrom::End(0));
    }
    String::from_utf8_lossy(&bytes).replace('\r', "")
}
