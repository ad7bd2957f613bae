//! Sensors that cost too much to be sampled.

use crate::Reading;

/// What one counter counted between [`Probe::start`] and [`Probe::stop`].
#[derive(Clone, Debug, PartialEq)]
pub struct Count {
    pub name: String,
    /// Empty for the total.
    pub part: String,
    pub value: Reading,
    pub unit: String,
    /// What the user should know about the value.
    pub note: String,
    pub simulated: bool,
}

impl Count {
    pub fn new(name: impl Into<String>, value: Reading, unit: &str) -> Self {
        let (part, note) = Default::default();
        Self { name: name.into(), part, value, unit: unit.into(), note, simulated: false }
    }
}

pub trait Probe {
    /// A slow probe is read while no job runs, and so covers the ramp too.
    /// The others are read at the edges of the window.
    fn is_slow(&self) -> bool;

    /// A failure shows in the counts.
    fn start(&mut self);

    fn stop(&mut self) -> Vec<Count>;
}
