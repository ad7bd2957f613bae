//! The memory that the sweep and its worker share: orders one way, the byte
//! counts the other. The sampler reads bytes as it reads any other counter.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use pmbench_collectors::{Channel, Collector, Quantity, Reading};
use pmbench_host::{SharedWords, memory_file};

/// Two cache lines for the phase and for each job, since CPUs fetch lines in pairs.
const SLOT_WORDS: usize = 16;

/// Before the first, the jobs prepare their data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// Set by the worker: all jobs have their data, and sleep.
    Ready = 1,
    Arming,
    /// Set by the worker: all jobs spin, so that they start within microseconds.
    Armed,
    Ramp,
    Window,
}

/// One job's part of the board.
#[derive(Clone, Copy)]
pub(super) struct Slot<'a> {
    /// Only the job stores these two.
    pub(super) bytes_read: &'a AtomicU64,
    pub(super) bytes_written: &'a AtomicU64,
    stop: &'a AtomicU64,
    /// The start and the end of its mapping.
    memory: [&'a AtomicU64; 2],
}

impl Slot<'_> {
    pub(super) fn set_memory(self, addresses: &Range<u64>) {
        self.memory[0].store(addresses.start, Relaxed);
        self.memory[1].store(addresses.end, Relaxed);
    }

    pub(super) fn memory(self) -> Range<u64> {
        self.memory[0].load(Relaxed)..self.memory[1].load(Relaxed)
    }

    pub(super) fn stop(self) {
        self.stop.store(1, Relaxed);
    }

    #[inline]
    pub(super) fn is_stopped(self) -> bool {
        self.stop.load(Relaxed) != 0
    }
}

pub(super) struct SharedJobState(SharedWords);

impl SharedJobState {
    /// The file may hold more after these bytes.
    pub(super) fn bytes(jobs: u32) -> u64 {
        (u64::from(jobs) + 1) * SLOT_WORDS as u64 * 8
    }

    pub(super) fn create(jobs: u32) -> anyhow::Result<(Self, File)> {
        let file = memory_file::zeroed(Self::bytes(jobs))?;
        Ok((Self::open(&file, jobs)?, file))
    }

    pub(super) fn open(file: &File, jobs: u32) -> io::Result<Self> {
        SharedWords::map(file, Self::bytes(jobs) as usize).map(Self)
    }

    #[inline]
    pub(super) fn is(&self, phase: Phase) -> bool {
        self.0[0].load(Relaxed) == phase as u64
    }

    pub(super) fn set(&self, phase: Phase) {
        self.0[0].store(phase as u64, Relaxed);
    }

    pub(super) fn slots(&self) -> impl Iterator<Item = Slot<'_>> {
        let slots = self.0.chunks(SLOT_WORDS).skip(1);
        slots.map(|words| Slot {
            bytes_read: &words[0],
            bytes_written: &words[1],
            stop: &words[2],
            memory: [&words[3], &words[4]],
        })
    }

    /// Read and written, by all jobs.
    pub(super) fn totals(&self) -> [u64; 2] {
        let add = |[read, written]: [u64; 2], slot: Slot| {
            [read + slot.bytes_read.load(Relaxed), written + slot.bytes_written.load(Relaxed)]
        };
        self.slots().fold([0; 2], add)
    }
}

/// The bytes of all jobs, as a collector.
pub(super) struct Traffic<'a>(pub(super) &'a SharedJobState);

impl Traffic<'_> {
    pub(super) const READ: &'static str = "io/read";
    pub(super) const WRITE: &'static str = "io/write";
}

impl Collector for Traffic<'_> {
    fn channels(&self) -> Vec<Channel> {
        [Self::READ, Self::WRITE].map(|name| Channel::new(name, Quantity::Bytes)).into()
    }

    fn read(&mut self, _now: Instant, readings: &mut [Reading]) {
        readings
            .iter_mut()
            .zip(self.0.totals())
            .for_each(|(reading, bytes)| *reading = Ok(bytes as f64));
    }
}
