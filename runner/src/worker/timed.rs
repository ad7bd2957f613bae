//! The timed loop.

use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result};
use hdrhistogram::Histogram;

use super::JobSettings;
use super::board::{Phase, SharedJobState, Slot};
use crate::engine::{Buffers, Engine, Pattern};
use crate::load::Load;
use crate::random::Random;
use crate::sys::Clock;

/// An hour at 8 GHz.
const MAX_LATENCY_TICKS: u64 = 3600 * 8_000_000_000;

/// Everything that the loop needs, allocated beforehand.
pub(super) struct Timed {
    load: Load,
    course: JobSettings,
    first_offset: u64,
    pattern: Pattern,
    buffers: Buffers,
    latency_ticks: Histogram<u64>,
}

impl Timed {
    pub(super) fn new(
        load: &Load,
        course: &JobSettings,
        first_offset: u64,
        mut random: Random,
    ) -> Result<Self> {
        let buffers =
            Buffers::new(load.bs as usize, &mut random).context("cannot allocate buffers")?;
        let mut latency_ticks = Histogram::new_with_max(MAX_LATENCY_TICKS, 3)?;
        // Faults its pages in.
        latency_ticks.reset();
        Ok(Self {
            load: *load,
            course: *course,
            first_offset,
            pattern: Pattern::new(load, course.random_map, random),
            buffers,
            latency_ticks,
        })
    }

    /// Runs until its course ends or it is stopped, and gives the latencies of the window.
    ///
    /// The clock is read once per operation: one's end is the next one's start.
    pub(super) fn run(
        mut self,
        engine: &mut impl Engine,
        board: &SharedJobState,
        slot: Slot,
        clock: Clock,
        announce_end: &dyn Fn(),
    ) -> Result<Histogram<u64>> {
        let bs = self.load.bs;
        let mut left = self.course.operations.unwrap_or(u64::MAX);
        let (mut reads, mut writes) = (0, 0);
        let (mut fsync, mut fdatasync) =
            (Every::new(self.load.fsync), Every::new(self.load.fdatasync));
        let mut start = clock.ticks();
        while left > 0 && !slot.is_stopped() {
            left -= 1;
            let operation = self.pattern.next();
            let offset = self.first_offset + operation.block * bs;
            if operation.is_read {
                let result = engine.read(offset, self.buffers.destination());
                result.with_context(|| format!("a read at offset {offset} failed"))?;
                reads += 1;
                slot.bytes_read.store(reads * bs, Relaxed);
            } else {
                let result = engine.write(offset, self.buffers.next_source());
                result.with_context(|| format!("a write at offset {offset} failed"))?;
                // As in fio, none follows the last operation.
                if fsync.is_due() && left > 0 {
                    engine.flush(false).context("fsync failed")?;
                }
                if fdatasync.is_due() && left > 0 {
                    engine.flush(true).context("fdatasync failed")?;
                }
                writes += 1;
                slot.bytes_written.store(writes * bs, Relaxed);
            }
            let end = clock.ticks();
            if board.is(Phase::Window) {
                self.latency_ticks.saturating_record(end.saturating_sub(start));
            }
            start = end;
            if operation.ends_pass && self.course.restarts && left > 0 {
                engine.end_pass().context("cannot drop the page cache")?;
                start = clock.ticks();
            }
        }
        if self.course.end_fsync && writes > 0 {
            engine.flush(false).context("fsync failed")?;
        }
        announce_end();
        Ok(self.latency_ticks)
    }
}

/// Due on every `period`th call, or never if that is 0.
struct Every {
    period: u64,
    calls: u64,
}

impl Every {
    fn new(period: u32) -> Self {
        Self { period: period.into(), calls: 0 }
    }

    #[inline]
    fn is_due(&mut self) -> bool {
        self.calls += 1;
        let due = self.calls == self.period;
        if due {
            self.calls = 0;
        }
        due
    }
}

#[cfg(test)]
mod tests {
    use std::io;

    use pmbench_mitigation::ring::{Layout, Ring};
    use pmbench_mitigation::{Copier, Isa, Medium, Store, Strategy, Writer};

    use super::*;
    use crate::engine::{Appender, Mapped, MappingKind, Null, Syscall};
    use crate::load::Rw;
    use crate::sys::{Mapping, allocations};

    const BS: usize = 1000;
    const BLOCKS: usize = 50;
    const LOAD: Load = Load {
        rw: Rw::RandMixed,
        bs: BS as u64,
        size: (BS * BLOCKS) as u64,
        fsync: 7,
        ..Load::DEFAULT
    };

    /// Checks an engine against a plain copy of the data, and plays the sweep:
    /// one pass of ramp, then nine of window.
    struct Checked<'a, E> {
        engine: E,
        board: &'a SharedJobState,
        expected: Option<Vec<u8>>,
        passes: u32,
        flushes: u64,
    }

    impl<E: Engine> Engine for Checked<'_, E> {
        fn read(&mut self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
            self.engine.read(offset, buffer)?;
            assert!(
                self.expected.as_ref().is_none_or(|data| data[offset as usize..][..BS] == *buffer)
            );
            Ok(())
        }

        fn write(&mut self, offset: u64, buffer: &[u8]) -> io::Result<()> {
            if let Some(data) = &mut self.expected {
                assert!(data.chunks(BS).all(|block| block != buffer), "a block was written twice");
                data[offset as usize..][..BS].copy_from_slice(buffer);
            }
            self.engine.write(offset, buffer)
        }

        fn flush(&mut self, data_only: bool) -> io::Result<()> {
            self.flushes += 1;
            self.engine.flush(data_only)
        }

        fn end_pass(&mut self) -> io::Result<()> {
            self.passes += 1;
            self.board.set(Phase::Window);
            self.board.slots().filter(|_| self.passes == 10).for_each(Slot::stop);
            self.engine.end_pass()
        }
    }

    fn check(engine: impl Engine, holds_data: bool) {
        let (board, _) = SharedJobState::create(2).unwrap();
        let timed = Timed::new(&LOAD, &JobSettings::endless(1), 0, Random::new(1, 1)).unwrap();
        let expected = holds_data.then(|| vec![0; BS * BLOCKS]);
        let mut checked = Checked { engine, board: &board, expected, passes: 0, flushes: 0 };

        let (clock, slots) = (Clock::new(), Vec::from_iter(board.slots()));
        let before = allocations::count();
        let latency_ticks = timed.run(&mut checked, &board, slots[1], clock, &|| {}).unwrap();
        assert_eq!(allocations::count(), before, "the timed loop allocated");

        let [read, written] = board.totals();
        assert!(read > 0 && written > 0);
        assert_eq!(read + written, 10 * LOAD.size);
        assert_eq!(checked.flushes, written / LOAD.bs / 7);
        assert_eq!(latency_ticks.len(), 9 * BLOCKS as u64);
        assert_eq!(slots[0].bytes_read.load(Relaxed), 0);
    }

    #[test]
    fn system_call_engines_read_what_they_wrote() {
        for positional in [false, true] {
            let file = tempfile::NamedTempFile::new().unwrap();
            file.as_file().set_len(LOAD.size).unwrap();
            check(Syscall::open(file.path(), &LOAD, positional).unwrap(), true);
        }
    }

    #[test]
    fn mapped_engines_read_what_they_wrote() {
        let strategies = [
            Strategy::None,
            Strategy::Semaphore { limit: 1 },
            Strategy::Workqueue { limit: 1 },
            Strategy::Adaptive,
        ];
        let stores = Store::ALL.iter().filter(|store| store.is_supported());
        for (&store, strategy) in
            stores.flat_map(|store| strategies.map(|strategy| (store, strategy)))
        {
            let file = tempfile::tempfile().unwrap();
            file.set_len(LOAD.size).unwrap();
            let mapping = Mapping::shared(&file, 0, BS * BLOCKS).unwrap();
            let copier = Copier::new(store, Isa::best()).unwrap();
            let writer =
                Writer::builder(strategy).medium(Medium::new(copier)).min_size(0).build().unwrap();
            check(Mapped::new(mapping, MappingKind::Shared, copier, &writer, &LOAD).unwrap(), true);
        }
    }

    #[test]
    fn the_ring_goes_round_without_allocating() {
        let mut memory = vec![0; 16 << 10];
        let ring = Ring::format(
            &mut memory,
            Layout { chunk_bytes: 4096, alignment: 256 },
            1,
            Medium::default(),
        )
        .unwrap();
        let before = allocations::count();
        (0..100).for_each(|_| Appender(&ring).write(0, &[7; BS]).unwrap());
        assert_eq!(allocations::count(), before);
        drop(ring);
        let found = pmbench_mitigation::ring::recover(&memory).unwrap();
        assert!(found.entries.last().is_some_and(|entry| entry.id >= 100 && entry.body == [7; BS]));
    }

    #[test]
    fn the_null_engine_is_counted_like_any_other() {
        check(Null, false);
    }
}
