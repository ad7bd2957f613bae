//! One metric of one point beside the baseline's, and what their ratio shows.

use crate::metric::Metric;
use crate::statistics::Ratio;
use crate::summary::Point;

pub(crate) struct Pair<'a> {
    pub(crate) point: &'a Point<'a>,
    pub(crate) base: &'a Point<'a>,
    pub(crate) metric: Metric,
    pub(crate) ratio: Ratio,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Better,
    Worse,
    NoDifference,
    TooFewRuns,
}

impl Verdict {
    pub(crate) fn words(self) -> &'static str {
        match self {
            Self::Better => "better",
            Self::Worse => "worse",
            Self::NoDifference => "no difference shown",
            Self::TooFewRuns => "too few runs to tell",
        }
    }
}

impl Pair<'_> {
    /// Above 1 if the point is worse than the baseline.
    pub(super) fn badness(&self) -> f64 {
        if self.metric.more_is_better() { 1.0 / self.ratio.value } else { self.ratio.value }
    }

    /// The highest [`Self::badness`] that the interval allows.
    pub(super) fn worst_badness(&self) -> Option<f64> {
        let (low, high) = self.ratio.interval?;
        Some(if self.metric.more_is_better() { 1.0 / low } else { high })
    }

    /// A clause that names both drivers, unless they are the same.
    pub(super) fn differing_drivers(&self) -> Option<String> {
        let (ours, theirs) = (self.point.driver().name(), self.base.driver().name());
        (ours != theirs).then(|| format!("the drivers differ ({ours} and {theirs})"))
    }

    pub(crate) fn verdict(&self) -> Verdict {
        match self.ratio.interval {
            None => Verdict::TooFewRuns,
            _ if !self.ratio.shows_difference() => Verdict::NoDifference,
            _ if self.badness() > 1.0 => Verdict::Worse,
            _ => Verdict::Better,
        }
    }
}
