//! Samples from the kernel: the events, their ring buffers, and the records in those.

mod event;
mod mapping;
mod record;
mod ring;
mod streams;
#[cfg(test)]
mod tests;

pub use event::{Event, Meaning};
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
