//! What the sampler gives: each interval as it ends, and the whole window.

use std::time::Duration;

use crate::{Channel, Coverage, Reading};

/// The time between two rounds of readings.
pub struct Interval<'a> {
    /// Its end, counted from the start of the window.
    pub elapsed: Duration,
    pub seconds: f64,
    pub(super) channels: &'a [Channel],
    pub(super) rates: &'a [(usize, Option<f64>)],
}

impl Interval<'_> {
    /// The mean rate of each channel, or `None` where it is failing. A meter
    /// that is sound but had no reading due is left out.
    pub fn rates(&self) -> impl Iterator<Item = (&Channel, Option<f64>)> {
        self.rates.iter().map(|&(channel, rate)| (&self.channels[channel], rate))
    }
}

/// By how much each channel grew between the two edges.
#[derive(Clone, Debug)]
pub struct Window {
    pub seconds: f64,
    /// A counter that failed at any time in the window has no amount, and
    /// neither has a meter that missed over 5% of it.
    pub amounts: Vec<(Channel, Reading)>,
    pub meters: Vec<Coverage>,
}

impl Window {
    pub fn amount(&self, name: &str) -> Reading {
        let found = self.amounts.iter().find(|(channel, _)| channel.name == name);
        found.map_or_else(|| Err(format!("{name} was not sampled")), |(_, amount)| amount.clone())
    }

    /// The amount per second, which for energy is watts.
    pub fn per_second(&self, name: &str) -> Reading {
        Ok(self.amount(name)? / self.seconds)
    }

    /// Of the meter that has this channel, if a meter has it.
    pub fn coverage(&self, channel: &str) -> Option<&Coverage> {
        self.meters.iter().find(|coverage| channel.split('/').next() == Some(&coverage.meter))
    }
}
