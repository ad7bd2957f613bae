//! Spinning that stops by itself where it costs more than the sleep that it saves.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU32};
use std::thread;
use std::time::{Duration, Instant};

/// The CPU time of a sleep and its wake-up from another core.
const SLEEP_COST_NS: i64 = 12_000;
/// From then on the other side may be waiting for this very core.
const YIELD_AFTER: Duration = Duration::from_micros(12);
/// Long enough for the other side to wake, or two threads that sleep in turns would go on so.
const MAX_SPIN: Duration = Duration::from_micros(80);
/// Spinning may lose this much against sleeping before it rests.
const MAX_CREDIT_NS: i64 = 400_000;
/// After a rest, it starts with enough for both sides to wait for one wake-up each.
const FRESH_CREDIT_NS: i64 = 160_000;
/// In writes. The first rest is short, since the scheduler often cures the cause by then.
/// Each further one is twice as long, until spinning has earned its full credit again.
const MIN_REST: u32 = 4;
const MAX_REST: u32 = 512;

/// Threads share it without a lock, since a lost update only shifts the next change a little.
pub(super) struct SpinBudget {
    credit_ns: AtomicI64,
    resting_writes: AtomicU32,
    next_rest: AtomicU32,
}

impl SpinBudget {
    pub(super) fn new() -> Self {
        Self {
            credit_ns: FRESH_CREDIT_NS.into(),
            resting_writes: 0.into(),
            next_rest: MIN_REST.into(),
        }
    }

    /// Call it once for each write.
    pub(super) fn allows_spin(&self) -> bool {
        let resting_writes = self.resting_writes.load(Relaxed);
        if resting_writes > 0 {
            self.resting_writes.store(resting_writes - 1, Relaxed);
        }
        resting_writes == 0
    }

    /// Gives up after a short time, so the caller must look again, and sleep.
    pub(super) fn spin_until(&self, is_over: impl Fn() -> bool) {
        let start = Instant::now();
        let mut spun = Duration::ZERO;
        // No PAUSE: a hypervisor takes that for a waiting lock, and the CPU away.
        while !is_over() && spun < MAX_SPIN {
            if spun >= YIELD_AFTER {
                thread::yield_now();
            }
            spun = start.elapsed();
        }
        self.book(spun, is_over());
    }

    fn book(&self, spun: Duration, has_saved_sleep: bool) {
        let saved_ns = if has_saved_sleep { SLEEP_COST_NS } else { 0 };
        // A thread that was preempted has not spun all that time.
        let spun_ns = spun.min(MAX_SPIN).as_nanos() as i64;
        let credit_ns = self.credit_ns.load(Relaxed) + saved_ns - spun_ns;
        if credit_ns < 0 {
            let rest = self.next_rest.load(Relaxed);
            self.resting_writes.store(rest, Relaxed);
            self.next_rest.store((2 * rest).min(MAX_REST), Relaxed);
            self.credit_ns.store(FRESH_CREDIT_NS, Relaxed);
        } else if credit_ns >= MAX_CREDIT_NS {
            self.next_rest.store(MIN_REST, Relaxed);
            self.credit_ns.store(MAX_CREDIT_NS, Relaxed);
        } else {
            self.credit_ns.store(credit_ns, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The mean time that a write spins, if the other side always takes `wait_us`.
    fn mean_spin_us(wait_us: u64) -> f64 {
        let budget = SpinBudget::new();
        let wait = Duration::from_micros(wait_us);
        let mut all_spins = Duration::ZERO;
        for _ in 0..100_000 {
            if budget.allows_spin() {
                budget.book(wait.min(MAX_SPIN), wait < MAX_SPIN);
                all_spins += wait.min(MAX_SPIN);
            }
        }
        all_spins.as_micros() as f64 / 100_000.0
    }

    #[test]
    fn it_spins_only_for_waits_that_are_cheaper_than_a_sleep() {
        assert_eq!(mean_spin_us(8), 8.0);
        for wait_us in [30, 70, 5000] {
            assert!(mean_spin_us(wait_us) < 1.1, "{wait_us} µs: {}", mean_spin_us(wait_us));
        }
    }
}
