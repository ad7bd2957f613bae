//! What each thread has written since it last reported. Threads thus rarely share a cache line.

use std::cell::Cell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// If a thread uses more writers than this, some share a tally, and their errors even out.
const SLOTS: usize = 16;

thread_local! {
    static TALLIES: [Tally; SLOTS] = const { [const { Tally::new() }; SLOTS] };
}

pub(super) struct Tally {
    pub(super) unreported_bytes: Cell<u64>,
    /// `None` until the thread has reported.
    pub(super) last_report: Cell<Option<LastReport>>,
}

#[derive(Clone, Copy)]
pub(super) struct LastReport {
    pub(super) writer_id: usize,
    pub(super) epoch: u64,
    pub(super) cpu_ns: u64,
    pub(super) was_remote: bool,
}

impl Tally {
    const fn new() -> Self {
        Self { unreported_bytes: Cell::new(0), last_report: Cell::new(None) }
    }

    pub(super) fn new_writer_id() -> usize {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        NEXT.fetch_add(1, Relaxed)
    }

    /// Calls `action` with this thread's tally for that writer.
    #[inline]
    pub(super) fn with<T>(writer_id: usize, action: impl FnOnce(&Self) -> T) -> T {
        TALLIES.with(|tallies| action(&tallies[writer_id % SLOTS]))
    }
}
