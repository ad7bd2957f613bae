//! What the numbers say: how targets stand to a baseline (`pairs`), which is
//! best (`contest`), where overload begins (`overload`), and all that in words.

mod contest;
mod gate;
mod overload;
mod pairs;
pub(crate) mod sentences;
#[cfg(test)]
mod tests;

pub(crate) use contest::{Contest, contests};
pub(crate) use gate::Judgement;
pub use gate::Tolerance;
pub(crate) use overload::{Course, courses};
pub(crate) use pairs::{Baseline, Pair, Pairing};

use crate::metric::Metric;
use crate::summary::Summary;

/// Bandwidth and the costs; for commands whose bytes nobody knows, the times and the power.
pub(crate) fn usual_metrics(summary: &Summary) -> Vec<Metric> {
    match summary.points.iter().any(|point| point.estimate(Metric::Bandwidth).is_some()) {
        true => vec![Metric::Bandwidth, Metric::CpuCost, Metric::EnergyCost],
        false => vec![Metric::Seconds, Metric::CpuSeconds, Metric::Power],
    }
}
