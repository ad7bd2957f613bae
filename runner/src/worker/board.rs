//! The memory that the sweep and its worker share: the phase one way, the byte
//! counts the other. The sampler reads bytes as it reads any other counter.

use std::fs::File;
use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use nix::sys::memfd::{MFdFlags, memfd_create};
use pmbench_collectors::{Channel, Collector, Quantity, Reading};

use crate::sys::SharedWords;

/// Two cache lines for the phase and for each job, since CPUs fetch lines in pairs.
const SLOT_WORDS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    /// The worker ends this phase, and the sweep the others.
    Preparing = 0,
    Ramp,
    Window,
    Stop,
}

pub(super) struct Board(SharedWords);

impl Board {
    pub(super) fn create(jobs: u32) -> io::Result<(Self, File)> {
        let file = File::from(memfd_create("pmbench-board", MFdFlags::MFD_CLOEXEC)?);
        file.set_len((u64::from(jobs) + 1) * SLOT_WORDS as u64 * 8)?;
        Ok((Self::open(&file)?, file))
    }

    pub(super) fn open(file: &File) -> io::Result<Self> {
        SharedWords::map(file).map(Self)
    }

    #[inline]
    pub(super) fn is(&self, phase: Phase) -> bool {
        self.0[0].load(Relaxed) == phase as u64
    }

    pub(super) fn set(&self, phase: Phase) {
        self.0[0].store(phase as u64, Relaxed);
    }

    /// The bytes that a job has read and written. Only that job stores them.
    pub(super) fn counters(&self, job: u32) -> [&AtomicU64; 2] {
        [0, 1].map(|word| &self.0[(job as usize + 1) * SLOT_WORDS + word])
    }
}

/// The bytes of all jobs, as a collector.
pub(crate) struct Traffic<'a>(pub(super) &'a Board);

impl Traffic<'_> {
    pub(crate) const READ: &'static str = "io/read";
    pub(crate) const WRITE: &'static str = "io/write";
}

impl Collector for Traffic<'_> {
    fn channels(&self) -> Vec<Channel> {
        [Self::READ, Self::WRITE].map(|name| Channel::new(name, Quantity::Bytes)).into()
    }

    fn read(&mut self, _now: Instant, readings: &mut [Reading]) {
        let slots = self.0.0.chunks(SLOT_WORDS).skip(1);
        for (word, reading) in readings.iter_mut().enumerate() {
            *reading = Ok(slots.clone().map(|slot| slot[word].load(Relaxed) as f64).sum());
        }
    }
}
