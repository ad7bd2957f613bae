//! A guest with one CPU under a tracer plugin, whose PM and disk the host shares.
//!
//! A boot takes seconds, so there is only one. It leaves a [`Snapshot`], and every guest that does
//! any work is a copy of that.

mod monitor;
mod snapshot;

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

pub use snapshot::{BootSpec, Snapshot, data_ranges};

use crate::process::{EXIT_LIMIT, LOG_PERIOD, Process};
use monitor::Monitor;

/// A kernel that logs in a loop must not fill the host's memory.
const MAX_LOG_BYTES: u64 = 256 << 10;

/// In bytes. The guest gets `/dev/pmem0` and `/dev/nvme0n1`, unless their size is 0.
#[derive(Clone, Copy)]
pub struct Media {
    pub pm: u64,
    pub disk: u64,
    pub sector: u64,
}

pub struct Testbed {
    process: Process,
    monitor: Monitor,
    files: Files,
    ram_bytes: u64,
}

/// What QEMU, its plugin and the host share.
struct Files {
    /// RAM, and after that the PM.
    memory: File,
    disk: File,
    trace: File,
    message: File,
    blocks: File,
    console: File,
    errors: File,
}

/// Why a guest gave no line.
#[derive(Debug, PartialEq, Eq)]
pub enum NoReply {
    /// It powered off, as it does on a panic.
    Ended,
    TimedOut,
    /// With QEMU's last words. The guest is not to blame.
    QemuFailed(String),
    Stopped,
}

impl Files {
    fn new(ram_bytes: u64, media: Media) -> Result<Self> {
        Ok(Self {
            memory: memory_file::zeroed(ram_bytes + media.pm)?,
            disk: memory_file::zeroed(media.disk)?,
            trace: memory_file::empty()?,
            message: memory_file::empty()?,
            blocks: memory_file::empty()?,
            console: memory_file::empty()?,
            errors: memory_file::empty()?,
        })
    }
}

impl Testbed {
    /// The id of QEMU's process, by which the log names the guest.
    pub fn id(&self) -> u32 {
        self.process.child.id()
    }

    /// The file, and where in it the PM starts.
    pub fn pm(&self) -> (&File, u64) {
        (&self.files.memory, self.ram_bytes)
    }

    pub fn disk(&self) -> (&File, u64) {
        (&self.files.disk, 0)
    }

    /// Where the plugin writes.
    pub fn trace(&self) -> PathBuf {
        path(&self.files.trace).into()
    }

    /// What the guest has last handed to the plugin. That is far faster than a serial port.
    pub fn message(&self) -> Result<Vec<u8>> {
        memory_file::read(&self.files.message, u64::MAX)
    }

    /// The addresses of the kernel's blocks that have run for the first time since the last call.
    pub fn take_new_blocks(&mut self) -> Result<Vec<u64>> {
        let mut bytes = Vec::new();
        self.files.blocks.read_to_end(&mut bytes)?;
        let (addresses, unfinished) = bytes.as_chunks();
        self.files.blocks.seek_relative(-(unfinished.len() as i64))?;
        Ok(addresses.iter().copied().map(u64::from_le_bytes).collect())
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

    pub fn receive(&mut self, limit: Duration) -> Result<String, NoReply> {
        let start = Instant::now();
        loop {
            let rest = limit.saturating_sub(start.elapsed());
            match interrupt::receive(&self.process.lines, rest.min(LOG_PERIOD)) {
                Err(_) => return Err(NoReply::Stopped),
                Ok(Ok(line)) => return Ok(line),
                Ok(Err(RecvTimeoutError::Disconnected)) => break,
                Ok(Err(RecvTimeoutError::Timeout)) if rest <= LOG_PERIOD => {
                    return Err(NoReply::TimedOut);
                }
                Ok(Err(RecvTimeoutError::Timeout)) => {
                    self.process.log_silence(start.elapsed(), path(&self.files.console).as_ref())
                }
            }
        }
        Err(self.why_it_ended())
    }

    fn why_it_ended(&mut self) -> NoReply {
        let status = self.process.child.wait(EXIT_LIMIT);
        let errors = read_on(&self.files.errors);
        // On SIGTERM, QEMU exits as successfully as after a panic of the guest.
        let was_terminated = errors.contains("terminating on signal");
        if !was_terminated && status.as_ref().is_ok_and(ExitStatus::success) {
            return NoReply::Ended;
        }
        let status = status.map_or_else(|error| error.to_string(), |status| status.to_string());
        let last_words = errors.lines().rfind(|line| !line.contains("warning:"));
        NoReply::QemuFailed(last_words.map_or(status, String::from))
    }

    /// What the kernel has logged since the last call, from warnings up. A line starts with `<LEVEL>`.
    pub fn take_log(&mut self) -> String {
        let text = read_on(&self.files.console);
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
