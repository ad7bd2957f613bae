//! fio's latencies, in nanoseconds whatever its version, and those of several jobs together.

use hdrhistogram::Histogram;
use pmbench_schema::Latency;

use super::json::{Pairs, PrintedTimes};

/// fio divides each power of two into `1 << BIN_BITS` bins.
const BIN_BITS: u64 = 6;

/// The latencies of one job in one direction.
#[derive(Clone, Debug, Default)]
pub(super) struct Times {
    pub(super) samples: Option<u64>,
    mean_ns: Option<f64>,
    max_ns: u64,
    pub(super) percentiles: Vec<(f64, u64)>,
    /// The middle of each bin, and its count.
    bins: Vec<(u64, u64)>,
}

impl Times {
    pub(super) fn new(printed: PrintedTimes, ns_per_unit: u64) -> Self {
        let in_ns = |units: u64| units.saturating_mul(ns_per_unit);
        // Before fio 2.20 a bin has its number, and not its latency.
        let is_numbered = printed.bins.last("FIO_IO_U_PLAT_BITS").is_some();
        let latency = |key| if is_numbered { middle_of_bin(key) } else { key };
        let bins = numbers(&printed.bins).filter(|&(_, count)| count > 0);
        // Old versions fill the list up with "0.00".
        let percentiles = numbers(&printed.percentile).filter(|&(percent, _)| percent > 0.0);
        Self {
            samples: printed.samples,
            mean_ns: printed.mean.map(|mean| mean * ns_per_unit as f64),
            max_ns: in_ns(printed.max),
            percentiles: percentiles.map(|(percent, units)| (percent, in_ns(units))).collect(),
            bins: bins.map(|(key, count)| (in_ns(latency(key)), count)).collect(),
        }
    }

    pub(super) fn is_measured(&self) -> bool {
        self.max_ns > 0
    }

    pub(super) fn has_distribution(&self) -> bool {
        !self.bins.is_empty() || self.percentiles.iter().any(|&(_, ns)| ns > 0)
    }

    fn percentile(&self, percent: f64) -> Option<u64> {
        let is_wanted = |(listed, _): &&(f64, u64)| (listed - percent).abs() < 1e-7;
        self.percentiles.iter().find(is_wanted).map(|&(_, ns)| ns)
    }
}

fn numbers<K: std::str::FromStr>(pairs: &Pairs) -> impl Iterator<Item = (K, u64)> {
    pairs.iter().filter_map(|(key, value)| Some((key.parse().ok()?, value.parse().ok()?)))
}

fn middle_of_bin(number: u64) -> u64 {
    let Some(octave) = (number >> BIN_BITS).checked_sub(1).filter(|&octave| octave > 0) else {
        return number;
    };
    let width = 1 << octave.min(48);
    ((1 << BIN_BITS) + number % (1 << BIN_BITS)) * width + width / 2
}

/// Each part comes with its number of operations. Percentiles cannot be combined, so those of
/// several parts need the bins of `json+`.
pub(super) fn combine(parts: &[(&Times, u64)]) -> Option<Latency> {
    let is_known = |times: &Times| times.is_measured() || times.has_distribution();
    if parts.is_empty() || !parts.iter().all(|(times, _)| is_known(times)) {
        return None;
    }
    let mut latency = match parts {
        _ if parts.iter().all(|(times, _)| !times.bins.is_empty()) => from_bins(parts)?,
        [(only, _)] if only.has_distribution() => Latency {
            p50_ns: only.percentile(50.0),
            p90_ns: only.percentile(90.0),
            p99_ns: only.percentile(99.0),
            p999_ns: only.percentile(99.9),
            ..Latency::default()
        },
        _ => Latency::default(),
    };
    // fio has these two exactly, which the bins do not.
    if parts.iter().all(|(times, _)| times.is_measured()) {
        latency.max_ns = parts.iter().map(|(times, _)| times.max_ns).max();
        latency.mean_ns = mean(parts);
    }
    Some(latency)
}

fn from_bins(parts: &[(&Times, u64)]) -> Option<Latency> {
    let mut histogram = Histogram::new(3).ok()?;
    for &(ns, count) in parts.iter().flat_map(|(times, _)| &times.bins) {
        histogram.record_n(ns, count).ok()?;
    }
    Latency::of(&histogram, 1.0)
}

fn mean(parts: &[(&Times, u64)]) -> Option<f64> {
    let (mut total_ns, mut count) = (0.0, 0.0);
    for (times, operations) in parts {
        let samples = times.samples.unwrap_or(*operations).max(1) as f64;
        total_ns += times.mean_ns? * samples;
        count += samples;
    }
    Some(total_ns / count)
}
