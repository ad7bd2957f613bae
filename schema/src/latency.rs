//! The latencies that a run reports.

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

/// Each power of two has this many bins, as in fio, so a bin is at most 1.6% wide.
const BINS_PER_OCTAVE: u64 = 64;

/// A figure that its source did not give is `None`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Latency {
    pub mean_ns: Option<f64>,
    pub p50_ns: Option<u64>,
    pub p90_ns: Option<u64>,
    pub p99_ns: Option<u64>,
    pub p999_ns: Option<u64>,
    pub max_ns: Option<u64>,
    /// The bins that hold operations, in rising order. Empty if there is no histogram.
    pub bins: Vec<LatencyBin>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LatencyBin {
    pub from_ns: u64,
    /// The first latency beyond the bin.
    pub to_ns: u64,
    pub count: u64,
}

impl Latency {
    pub fn of(histogram: &Histogram<u64>, ns_per_unit: f64) -> Option<Self> {
        if histogram.is_empty() {
            return None;
        }
        let in_ns = |units: u64| (units as f64 * ns_per_unit).round() as u64;
        let at = |quantile| Some(in_ns(histogram.value_at_quantile(quantile)));

        let mut bins: Vec<LatencyBin> = Vec::new();
        for recorded in histogram.iter_recorded() {
            let ns = in_ns(histogram.median_equivalent(recorded.value_iterated_to()));
            match bins.last_mut() {
                Some(last) if ns < last.to_ns => last.count += recorded.count_at_value(),
                _ => bins.push(LatencyBin::around(ns, recorded.count_at_value())),
            }
        }
        Some(Self {
            mean_ns: Some(histogram.mean() * ns_per_unit),
            p50_ns: at(0.5),
            p90_ns: at(0.9),
            p99_ns: at(0.99),
            p999_ns: at(0.999),
            max_ns: at(1.0),
            bins,
        })
    }
}

impl LatencyBin {
    /// The edges are the same in every run, so that repetitions can be added up.
    fn around(ns: u64, count: u64) -> Self {
        let octave_start = 1 << ns.max(1).ilog2();
        let width = (octave_start / BINS_PER_OCTAVE).max(1);
        let from_ns = ns - ns % width;
        Self { from_ns, to_ns: from_ns.saturating_add(width), count }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_operation_is_in_the_one_bin_around_its_latency() {
        let mut histogram = Histogram::new(3).unwrap();
        for (ticks, count) in [(10, 1), (2000, 2), (2010, 3), (2_000_000, 4)] {
            histogram.record_n(ticks, count).unwrap();
        }
        let bins = Latency::of(&histogram, 0.5).unwrap().bins;
        let bins = Vec::from_iter(bins.iter().map(|bin| (bin.from_ns, bin.to_ns, bin.count)));
        assert_eq!(bins, [(5, 6, 1), (1000, 1008, 5), (999_424, 1_007_616, 4)]);
    }
}
