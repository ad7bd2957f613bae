//! The timed loop of `chase`, and the pace of the jobs that load the memory beside it.

use std::io;
use std::num::NonZeroU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use pmbench_schema::Latency;

use super::board::{Phase, SharedJobState, Slot};
use crate::engine::Engine;
use crate::sys::{Chain, Clock};

/// Reading the clock takes as long as some twenty loads from the first cache.
const BATCH: NonZeroU64 = NonZeroU64::new(4096).unwrap();

/// The batches that have ended within the window.
#[derive(Clone, Copy, Default)]
pub(super) struct Chased {
    pub(super) loads: u64,
    ticks: u64,
}

/// Runs until it is stopped. Each load counts as one line of bytes.
pub(super) fn run(chain: &mut Chain, board: &SharedJobState, slot: Slot, clock: Clock) -> Chased {
    let (mut chased, mut bytes) = (Chased::default(), 0);
    let mut start = clock.ticks();
    while !slot.is_stopped() {
        chain.follow(BATCH);
        let end = clock.ticks();
        bytes += BATCH.get() * Chain::LINE_BYTES as u64;
        slot.bytes_read.store(bytes, Relaxed);
        if board.is(Phase::Window) {
            chased.loads += BATCH.get();
            chased.ticks += end.saturating_sub(start);
        }
        start = end;
    }
    chased
}

/// It has only a mean: the percentiles of batches say nothing of single loads.
pub(super) fn latency(jobs: &[Chased], ns_per_tick: f64) -> Option<Latency> {
    let loads: u64 = jobs.iter().map(|job| job.loads).sum();
    let ticks: u64 = jobs.iter().map(|job| job.ticks).sum();
    let mean_ns = Some(ticks as f64 * ns_per_tick / loads as f64);
    (loads > 0).then(|| Latency { mean_ns, ..Latency::default() })
}

/// An engine that waits after each operation. It spins, since a sleep is far too coarse.
pub(super) struct Paced<E> {
    pub(super) engine: E,
    pub(super) delay: Duration,
}

impl<E> Paced<E> {
    fn wait(&self) {
        let start = Instant::now();
        while start.elapsed() < self.delay {
            std::hint::spin_loop();
        }
    }
}

impl<E: Engine> Engine for Paced<E> {
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.engine.read(offset, buffer).inspect(|()| self.wait())
    }

    fn write(&mut self, offset: u64, buffer: &[u8]) -> io::Result<()> {
        self.engine.write(offset, buffer).inspect(|()| self.wait())
    }

    fn flush(&mut self, data_only: bool) -> io::Result<()> {
        self.engine.flush(data_only)
    }
}
