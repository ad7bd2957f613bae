//! What the sampler needs of a sensor.

use std::time::Instant;

use pmbench_schema::units::GIB;

/// A running total, or the cause and remedy of its absence.
pub type Reading = Result<f64, String>;

/// What a channel's total counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quantity {
    Bytes,
    CpuSeconds,
    Joules,
}

impl Quantity {
    pub fn rate_unit(self) -> &'static str {
        match self {
            Self::Bytes => "GiB/s",
            Self::CpuSeconds => "CPUs",
            Self::Joules => "W",
        }
    }

    /// The mean rate, in [`rate_unit`](Self::rate_unit).
    pub fn rate(self, amount: f64, seconds: f64) -> f64 {
        match self {
            Self::Bytes => amount / GIB as f64 / seconds,
            Self::CpuSeconds | Self::Joules => amount / seconds,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Channel {
    /// `collector` for the sensor's total, `collector/part` for a part.
    pub name: String,
    pub quantity: Quantity,
    /// The values do not come from a real device.
    pub simulated: bool,
    /// Only a whole window reports it, and not each interval.
    pub is_total_only: bool,
}

impl Channel {
    pub fn new(name: impl Into<String>, quantity: Quantity) -> Self {
        Self { name: name.into(), quantity, simulated: false, is_total_only: false }
    }
}

/// A sensor with one or more counters that only grow, and that are quick to read.
pub trait Collector {
    /// The same list on every call.
    fn channels(&self) -> Vec<Channel>;

    /// Stores one reading for each channel. It must not block: the sampler
    /// takes all readings of one round to be from the instant `now`.
    fn read(&mut self, now: Instant, readings: &mut [Reading]);
}
