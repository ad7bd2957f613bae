//! The clock for latencies. It counts ticks, which become nanoseconds only when
//! the run is over: converting each reading would cost a quarter of the loop.

use std::arch::x86_64::{_mm_lfence, _rdtsc};
use std::time::Instant;

const CLOCKSOURCE: &str = "/sys/devices/system/clocksource/clocksource0/current_clocksource";

#[derive(Clone, Copy)]
pub(crate) struct Clock {
    /// Whether ticks are the CPU's time-stamp counter, and not nanoseconds.
    tsc: bool,
    origin: (Instant, u64),
}

impl Clock {
    /// Takes the counter only if the kernel does, which has then found it to be
    /// steady and the same on all CPUs.
    pub(crate) fn new() -> Self {
        Self::with(std::fs::read_to_string(CLOCKSOURCE).is_ok_and(|name| name.trim() == "tsc"))
    }

    fn with(tsc: bool) -> Self {
        Self { tsc, origin: if tsc { both_clocks() } else { (Instant::now(), 0) } }
    }

    #[inline]
    pub(crate) fn ticks(&self) -> u64 {
        if self.tsc { counter() } else { self.origin.0.elapsed().as_nanos() as u64 }
    }

    /// By the monotonic clock, over all the time since `new`.
    pub(crate) fn ns_per_tick(&self) -> f64 {
        if !self.tsc {
            return 1.0;
        }
        let (now, ticks) = both_clocks();
        (now - self.origin.0).as_nanos() as f64 / ticks.wrapping_sub(self.origin.1) as f64
    }
}

/// The fence makes an operation's loads end before its time is taken.
#[inline]
fn counter() -> u64 {
    // SAFETY: every x86-64 CPU has both instructions, and neither touches memory.
    unsafe {
        _mm_lfence();
        _rdtsc()
    }
}

/// The closest of a few tries, since one may be preempted.
fn both_clocks() -> (Instant, u64) {
    let attempt = || {
        let (before, now, after) = (counter(), Instant::now(), counter());
        (after.wrapping_sub(before), now, before.midpoint(after))
    };
    let (_, now, ticks) = (0..8).fold(attempt(), |best, _| best.min(attempt()));
    (now, ticks)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn ticks_convert_to_the_time_that_passed() {
        for clock in [Clock::new(), Clock::with(false)] {
            let (outer, start, inner) = (Instant::now(), clock.ticks(), Instant::now());
            std::thread::sleep(Duration::from_millis(20));
            let (least, end, most) = (inner.elapsed(), clock.ticks(), outer.elapsed());
            let passed = Duration::from_nanos(((end - start) as f64 * clock.ns_per_tick()) as u64);
            assert!((least.mul_f64(0.999)..most.mul_f64(1.001)).contains(&passed), "{passed:?}");
        }
    }
}
