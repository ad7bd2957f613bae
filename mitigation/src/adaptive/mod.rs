//! A semaphore that watches the device's bandwidth, and sets its own limit.

mod search;

use std::cell::Cell;
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use search::{Epoch, Search};

use crate::Medium;
use crate::semaphore::Semaphore;

/// With this limit, a write does not touch the semaphore.
const UNLIMITED: u32 = u32::MAX;
/// A thread reports its bytes in such amounts, so that threads rarely share a cache line.
const REPORT_BYTES: u64 = 64 << 10;
/// One write is timed in each such amount.
const SAMPLE_BYTES: u64 = 1 << 20;
/// An epoch has at least this many samples, and lasts at least this long.
const SAMPLES: usize = 5;
const EPOCH: Duration = Duration::from_millis(5);
/// After a change, writers need this long to wake, or to finish.
const SETTLING: Duration = Duration::from_millis(2);

thread_local! {
    /// For whichever device it writes to next. With several, that evens out.
    static UNREPORTED: Cell<u64> = const { Cell::new(0) };
}

pub(crate) struct Adaptive {
    semaphore: Semaphore,
    bytes: Apart<AtomicU64>,
    observer: Mutex<Observer>,
}

/// In a cache line of its own, away from the limit that every write reads.
#[repr(align(128))]
struct Apart<T>(T);

struct Observer {
    search: Search,
    start: Instant,
    start_bytes: u64,
    is_settling: bool,
    /// The seconds that a byte took in the latest samples, and how many this epoch has.
    costs: [f64; SAMPLES],
    samples: usize,
}

impl Adaptive {
    pub(crate) fn new() -> Self {
        let observer = Observer {
            search: Search::default(),
            start: Instant::now(),
            start_bytes: 0,
            is_settling: true,
            costs: [0.0; SAMPLES],
            samples: 0,
        };
        Self {
            semaphore: Semaphore::new(UNLIMITED),
            bytes: Apart(0.into()),
            observer: observer.into(),
        }
    }

    pub(crate) fn limit(&self) -> Option<u32> {
        Some(self.semaphore.limit()).filter(|&limit| limit != UNLIMITED)
    }

    #[inline]
    pub(crate) fn write(&self, medium: &Medium, dst: &mut [u8], src: &[u8]) {
        let permit = self.limit().map(|_| self.semaphore.acquire());
        if !self.count(src.len() as u64) {
            return medium.write(dst, src);
        }
        let start = Instant::now();
        medium.write(dst, src);
        let end = Instant::now();
        drop(permit);
        self.observe(end, (end - start).as_secs_f64() / src.len() as f64);
    }

    /// Says whether this write is to be timed.
    #[inline]
    fn count(&self, len: u64) -> bool {
        let bytes = UNREPORTED.get() + len;
        UNREPORTED.set(if bytes < REPORT_BYTES { bytes } else { 0 });
        bytes >= REPORT_BYTES
            && self.bytes.0.fetch_add(bytes, Relaxed) % SAMPLE_BYTES + bytes >= SAMPLE_BYTES
    }

    #[cold]
    fn observe(&self, now: Instant, cost: f64) {
        let Ok(mut observer) = self.observer.try_lock() else { return };
        let Observer { search, start, start_bytes, is_settling, costs, samples } = &mut *observer;
        costs[*samples % SAMPLES] = cost;
        *samples += 1;
        let (elapsed, bytes) = (now - *start, self.bytes.0.load(Relaxed));
        let is_over = if *is_settling {
            elapsed >= SETTLING
        } else {
            elapsed >= EPOCH && *samples >= SAMPLES
        };
        if !is_over {
            return;
        }
        if !std::mem::take(is_settling) {
            // The median, since a preempted write seems to take very long.
            costs.sort_by(f64::total_cmp);
            let rate = (bytes - *start_bytes) as f64 / elapsed.as_secs_f64();
            let limit = search.next(Epoch { rate, writers: rate * costs[SAMPLES / 2] });
            *is_settling = limit != self.semaphore.limit();
            self.semaphore.set_limit(limit);
        }
        (*start, *start_bytes, *samples) = (now, bytes, 0);
    }
}
