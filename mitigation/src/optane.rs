//! A model of one Optane module under writes. `docs/reference/mitigate/strategies.md` has its
//! sources.
//!
//! The module serves one write after the other, at a bandwidth that depends on
//! how many are under way. A writer spins until its turn has ended, as a CPU
//! stalls on its stores.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Instant;

use crate::Store;
use crate::copy::dwell_on;

const GIB: f64 = (1u64 << 30) as f64;
/// The module writes whole blocks.
const BLOCK: usize = 256;
/// The module still works on a write while its writer prepares the next.
const QUEUE_NS: u64 = 500;
/// In GiB/s.
const PEAK: f64 = 1.9;
/// So that a write ends, whatever a user's curve says.
const MIN_GIB_S: f64 = 0.001;

/// Where the writing threads are, seen from the memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Distance {
    /// On the memory's own socket.
    Local,
    /// On another socket.
    Remote,
}

/// The bandwidth of all writers together, in GiB/s, when that many write from that distance.
pub type Curve = fn(writers: u32, distance: Distance) -> f64;

#[derive(Debug)]
pub(crate) struct Optane {
    curve: Curve,
    epoch: Instant,
    /// One that is preempted within a write counts, so that few cores can play many.
    writers: AtomicU32,
    busy_until_ns: AtomicU64,
}

/// Dropping it waits for the end of the write.
pub(crate) struct Stall<'a> {
    optane: &'a Optane,
    address: usize,
    until_ns: u64,
}

impl Optane {
    pub(crate) fn new(curve: Curve) -> Self {
        Self {
            curve,
            epoch: Instant::now(),
            writers: AtomicU32::new(0),
            busy_until_ns: AtomicU64::new(0),
        }
    }

    fn now_ns(&self) -> u64 {
        self.epoch.elapsed().as_nanos() as u64
    }

    pub(crate) fn begin(&self, address: usize, len: usize, distance: Distance) -> Stall<'_> {
        let writers = self.writers.fetch_add(1, Relaxed) + 1;
        let blocks = if len == 0 { 0 } else { (address % BLOCK + len).div_ceil(BLOCK) };
        let gib_s = (self.curve)(writers, distance).max(MIN_GIB_S);
        let turn_ns = ((blocks * BLOCK) as f64 / (gib_s * GIB) * 1e9).round() as u64;
        let earliest = self.now_ns().saturating_sub(QUEUE_NS);
        let end = |busy_until: u64| busy_until.max(earliest) + turn_ns;
        Stall {
            optane: self,
            address,
            until_ns: end(self.busy_until_ns.update(Relaxed, Relaxed, end)),
        }
    }
}

impl Drop for Stall<'_> {
    fn drop(&mut self) {
        // No PAUSE: a hypervisor takes that for a waiting lock, and the CPU away.
        while self.optane.now_ns() < self.until_ns {
            dwell_on(self.address);
        }
        self.optane.writers.fetch_sub(1, Relaxed);
    }
}

pub(crate) fn curve_of_one_module(store: Store) -> Curve {
    match store {
        Store::NonTemporal => |writers, distance| bandwidth(writers, distance, false),
        Store::Clwb | Store::Clflushopt => |writers, distance| bandwidth(writers, distance, true),
    }
}

fn bandwidth(writers: u32, distance: Distance, is_cached: bool) -> f64 {
    let writers = f64::from(writers);
    // The thesis measured these on four modules, whose peak is 7.5 GiB/s.
    let of_one_module = |of_four: f64| of_four / 7.5 * PEAK;
    let (each, peak, floor) = match (distance, is_cached) {
        (Distance::Local, false) => (PEAK, PEAK, None),
        (Distance::Local, true) => (1.4, of_one_module(6.0), None),
        (Distance::Remote, false) => (4.4 / 6.0, of_one_module(4.4), Some(of_one_module(0.33))),
        (Distance::Remote, true) => (2.6 / 7.0, of_one_module(2.6), Some(of_one_module(0.70))),
    };
    let overloaded = match floor {
        // Eight jobs cost 9.1 times what one does.
        None => peak / (1.0 + (9.1 / 8.0 - 1.0) * (writers - 4.0).max(0.0) / 4.0),
        // It falls beyond three writers, and has settled at six.
        Some(floor) => peak * (floor / peak).powf(((writers - 3.0) / 3.0).clamp(0.0, 1.0)),
    };
    overloaded.min(each * writers)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_curves_go_through_the_thesiss_figures() {
        let curve = |distance, is_cached| {
            [1, 3, 4, 6, 8]
                .map(|writers| (bandwidth(writers, distance, is_cached) * 100.0).round() / 100.0)
        };
        assert_eq!(curve(Distance::Local, false), [1.9, 1.9, 1.9, 1.78, 1.67]);
        assert_eq!(curve(Distance::Remote, false), [0.73, 1.11, 0.47, 0.08, 0.08]);
        assert_eq!(curve(Distance::Local, true), [1.4, 1.52, 1.52, 1.42, 1.34]);
        assert_eq!(curve(Distance::Remote, true), [0.37, 0.66, 0.43, 0.18, 0.18]);
    }

    #[test]
    fn writes_queue_and_pay_for_whole_blocks() {
        let optane = Optane::new(curve_of_one_module(Store::NonTemporal));
        let far_ahead = 1 << 50;
        optane.busy_until_ns.store(far_ahead, Relaxed);
        let ends = [(0, 16384), (255, 2), (512, 0)].map(|(address, len)| {
            let stall = std::mem::ManuallyDrop::new(optane.begin(address, len, Distance::Local));
            stall.until_ns - far_ahead
        });
        assert_eq!(ends, [8031, 8031 + 251, 8031 + 251]);
    }
}
