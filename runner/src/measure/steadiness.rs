//! How much bandwidth varies within a window, in constant memory.

use std::time::Duration;

use pmbench_collectors::{Interval, Quantity};

/// Few and long, so that drift shows and the tick of a journal does not.
const SLICES: usize = 5;

pub(super) struct Steadiness {
    window: Duration,
    /// Bytes and seconds.
    slices: [(f64, f64); SLICES],
}

impl Steadiness {
    pub(super) fn new(window: Duration) -> Self {
        Self { window, slices: Default::default() }
    }

    pub(super) fn add(&mut self, interval: &Interval) {
        let traffic = interval.amounts().filter(|(channel, _)| channel.quantity == Quantity::Bytes);
        let bytes = traffic.filter_map(|(_, amount)| amount).sum();
        self.add_bytes(interval.elapsed.as_secs_f64(), interval.seconds, bytes);
    }

    fn add_bytes(&mut self, end: f64, seconds: f64, bytes: f64) {
        let middle = (end - seconds / 2.0) / self.window.as_secs_f64();
        let slice = &mut self.slices[((middle * SLICES as f64) as usize).min(SLICES - 1)];
        *slice = (slice.0 + bytes, slice.1 + seconds);
    }

    /// The standard deviation of the slices' bandwidths over their mean.
    pub(super) fn variation(&self) -> Option<f64> {
        let sampled = self.slices.iter().filter(|(_, seconds)| *seconds > 0.0);
        let rates: Vec<_> = sampled.map(|(bytes, seconds)| bytes / seconds).collect();
        let count = rates.len() as f64;
        let mean = rates.iter().sum::<f64>() / count;
        let variance = rates.iter().map(|rate| (rate - mean).powi(2)).sum::<f64>() / (count - 1.0);
        (rates.len() >= 3 && mean > 0.0).then(|| variance.sqrt() / mean)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn variation(seconds: u32, bytes: impl Fn(u32) -> f64) -> Option<f64> {
        let mut steadiness = Steadiness::new(Duration::from_secs(seconds.into()));
        (1..=seconds).for_each(|end| steadiness.add_bytes(end.into(), 1.0, bytes(end)));
        steadiness.variation()
    }

    #[test]
    fn drift_shows_and_a_regular_beat_does_not() {
        assert_eq!(variation(20, |end| f64::from(end % 2)), Some(0.0));
        let halved = variation(20, |end| if end <= 8 { 2.0 } else { 1.0 }).unwrap();
        assert!((halved - 0.3f64.sqrt() / 1.4).abs() < 1e-12);
        assert_eq!(variation(2, f64::from), None);
    }
}
