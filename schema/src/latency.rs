//! The latencies that a run reports.

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Latency {
    pub mean_ns: f64,
    pub p50_ns: u64,
    pub p90_ns: u64,
    pub p99_ns: u64,
    pub p999_ns: u64,
    pub max_ns: u64,
}

impl Latency {
    pub fn of(histogram: &Histogram<u64>, ns_per_unit: f64) -> Option<Self> {
        let at =
            |quantile| (histogram.value_at_quantile(quantile) as f64 * ns_per_unit).round() as u64;
        (!histogram.is_empty()).then(|| Self {
            mean_ns: histogram.mean() * ns_per_unit,
            p50_ns: at(0.5),
            p90_ns: at(0.9),
            p99_ns: at(0.99),
            p999_ns: at(0.999),
            max_ns: at(1.0),
        })
    }
}
