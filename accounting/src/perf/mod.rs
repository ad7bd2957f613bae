//! Samples from the kernel: the events, their ring buffers, and the records in those.

mod events;
mod record;
mod ring;
mod streams;
#[cfg(test)]
mod tests;

pub(crate) use events::{Event, Meaning, TIMER_NS, hardware};
pub(crate) use record::{Body, Mapping, Record, Registers, Sample};
#[cfg(test)]
pub(crate) use ring::drain;
pub(crate) use streams::Streams;
