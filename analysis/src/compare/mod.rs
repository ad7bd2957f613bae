//! What the numbers say: how targets stand to a baseline (`pairing`), which is
//! best (`contest`), where overload begins (`overload`), which strategy helps
//! against it (`remedy`), and all that in words (`sentences`, `verdict`, `headlines`).

mod contest;
mod gate;
mod headlines;
mod overload;
mod pair;
mod pairing;
mod remedy;
pub(crate) mod sentences;
#[cfg(test)]
mod tests;
mod verdict;

pub(crate) use contest::{Contest, contests};
pub(crate) use gate::Judgement;
pub use gate::{Gate, Tolerance};
pub(crate) use headlines::{Finding, headlines};
pub(crate) use overload::{BandwidthOverJobs, courses};
pub(crate) use pair::Pair;
pub(crate) use pairing::{Baseline, Pairing, target_named};
pub(crate) use verdict::verdicts;

use crate::metric::{Basis, Metric, names};
use crate::summary::Summary;

/// The rate and the costs: per GiB, and per operation for the points without bytes. For commands
/// whose work nobody knows, the times and the power. For a chase, its latency comes first.
pub(crate) fn usual_metrics(summary: &Summary) -> Vec<Metric> {
    let mut metrics = Vec::new();
    if summary.points.iter().any(|point| point.is_chase()) {
        metrics.push(names::LATENCY_MEAN.clone());
    }
    for basis in summary.bases() {
        for metric in [basis.rate(), basis.cpu_cost(), basis.energy_cost()] {
            metrics.push(if basis == Basis::Bytes { metric.clone() } else { metric.as_stand_in() });
        }
    }
    if metrics.is_empty() {
        metrics.extend([&names::SECONDS, &names::CPU_SECONDS, &names::POWER].map(Metric::clone));
    }
    metrics
}
