//! How bandwidth follows the number of jobs, and the limit that this suggests.

use std::collections::BTreeMap;

use crate::metric::names;
use crate::parameter::key;
use crate::statistics::Ratio;
use crate::summary::{Point, Summary};

/// The share of the peak that counts as reaching it.
pub(super) const NEAR_PEAK: f64 = 0.95;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trend {
    Overload,
    /// The means fall, but the runs are too few or too noisy to show it.
    Unproven,
    Saturated,
    Rising,
}

/// One target under one load, but for the number of jobs.
pub(crate) struct BandwidthOverJobs<'a> {
    pub(crate) points: Vec<&'a Point<'a>>,
    pub(crate) trend: Trend,
    pub(crate) peak: &'a Point<'a>,
    pub(crate) onset: Option<&'a Point<'a>>,
    /// The fewest and the most jobs that reach the peak, unless it may lie further on.
    pub(crate) limits: Option<(&'a Point<'a>, &'a Point<'a>)>,
    pub(crate) last: &'a Point<'a>,
    /// The last point's share of the peak.
    pub(crate) kept: f64,
    /// The number of CPUs, if the gain ends no sooner than they do.
    pub(crate) lacks_cpus: Option<usize>,
}

impl Trend {
    pub(crate) fn words(self) -> &'static str {
        match self {
            Self::Overload => "overload",
            Self::Unproven => "fall not shown",
            Self::Saturated => "saturated",
            Self::Rising => "still rising",
        }
    }
}

pub(crate) fn courses<'a>(
    summary: &Summary,
    points: &[&'a Point<'a>],
) -> Vec<BandwidthOverJobs<'a>> {
    let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for &point in points.iter().filter(|point| point.jobs().is_some() && bandwidth(point) > 0.0) {
        let load = summary.load_without(point, &[key::NUMJOBS]);
        groups.entry((point.target, load)).or_default().push(point);
    }
    groups.into_values().filter_map(|points| BandwidthOverJobs::new(summary, points)).collect()
}

fn bandwidth(point: &Point) -> f64 {
    point.estimate(&names::BANDWIDTH).map_or(0.0, |estimate| estimate.mean)
}

impl<'a> BandwidthOverJobs<'a> {
    fn new(summary: &Summary, mut points: Vec<&'a Point<'a>>) -> Option<Self> {
        points.sort_by_key(|point| point.jobs());
        let last = *points.last().filter(|_| points.len() > 1)?;
        let peak = *points.iter().rev().max_by(|a, b| bandwidth(a).total_cmp(&bandwidth(b)))?;
        let is_near = |point: &&Point| bandwidth(point) >= NEAR_PEAK * bandwidth(peak);
        let (fewest, most) = (points.iter().position(is_near)?, points.iter().rposition(is_near)?);

        // A dip that bandwidth recovers from is no overload.
        let fallen = &points[most + 1..];
        let onset = fallen.iter().copied().find(|point| {
            let means = point.estimate(&names::BANDWIDTH).zip(peak.estimate(&names::BANDWIDTH));
            means
                .and_then(|(ours, peak)| Ratio::of(ours, peak))
                .is_some_and(|ratio| ratio.shows_difference())
        });
        let trend = match onset {
            Some(_) => Trend::Overload,
            None if !fallen.is_empty() => Trend::Unproven,
            None if fewest + 1 < points.len() => Trend::Saturated,
            None => Trend::Rising,
        };
        let limits = (trend != Trend::Rising).then(|| (points[fewest], points[most]));
        let past_the_gain = onset.or(points.get(fewest + 1).copied());
        let lacks_cpus = past_the_gain.and_then(|point| {
            usable_cpus(summary, point).filter(|&cpus| point.jobs() > Some(cpus as u32))
        });
        Some(Self {
            trend,
            peak,
            onset,
            limits,
            last,
            kept: bandwidth(last) / bandwidth(peak),
            lacks_cpus,
            points,
        })
    }

    /// Its strategy limits the writers already, whatever the number of jobs.
    pub(crate) fn is_mitigated(&self) -> bool {
        self.peak.runs[0].strategy.as_deref().is_some_and(|strategy| strategy != "none")
    }
}

fn usable_cpus(summary: &Summary, point: &Point) -> Option<usize> {
    let nodes = summary.source(point).results.manifest.machine.numa_nodes.iter();
    let used = nodes.filter(|(node, _)| point.runs[0].cpu_node.is_none_or(|own| own == **node));
    Some(used.map(|(_, cpus)| cpus.len()).sum()).filter(|&cpus| cpus > 0)
}
