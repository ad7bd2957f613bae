//! Samples from the kernel's `perf_event_open`: the events, their ring buffers, and the records in
//! those buffers. The accounting and the profile both build on this crate.
//!
//! # Invariants
//!
//! - Records that the kernel has lost or throttled are reported to the caller, and never hidden.
//! - This crate has no `unsafe`. The system call and the mapping are behind the types of
//!   `pmbench-host`.

mod event;
mod mapping;
mod record;
mod ring;
mod streams;
#[cfg(test)]
mod tests;

pub use event::{Event, SampledQuantity};
pub use mapping::{Mapping, Ranges};
pub use record::{Body, Record, Registers, Sample, Unread};
pub use ring::drain;
pub use streams::{Scope, Streams};

/// A thread.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Task {
    pub pid: i32,
    pub tid: i32,
}

/// The clock of all samples.
pub fn monotonic_ns() -> u64 {
    let now = nix::time::ClockId::CLOCK_MONOTONIC.now();
    now.map_or(0, |now| std::time::Duration::from(now).as_nanos() as u64)
}
