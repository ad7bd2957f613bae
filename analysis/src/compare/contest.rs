//! Which target is best, for each metric and load.

use std::collections::BTreeMap;

use crate::metric::Metric;
use crate::statistics::Ratio;
use crate::summary::Point;

pub(crate) struct Contest<'a> {
    pub(crate) metric: Metric,
    /// By their means, the best first. There are at least two.
    pub(crate) ranking: Vec<&'a Point<'a>>,
    /// The first over the second.
    pub(crate) lead: Option<Ratio>,
    /// Those that the first is not shown to differ from.
    pub(crate) tied: Vec<&'a Point<'a>>,
    pub(crate) has_intervals: bool,
}

pub(crate) fn contests<'a>(points: &[&'a Point<'a>], metrics: &[Metric]) -> Vec<Contest<'a>> {
    let mut by_load: BTreeMap<_, Vec<_>> = BTreeMap::new();
    points.iter().for_each(|&point| by_load.entry(&point.load).or_default().push(point));
    let of_metric =
        |metric| by_load.values().filter_map(move |rivals| Contest::new(rivals, metric));
    metrics.iter().flat_map(of_metric).collect()
}

impl<'a> Contest<'a> {
    fn new(rivals: &[&'a Point<'a>], metric: &Metric) -> Option<Self> {
        let mut entries = Vec::from_iter(
            rivals.iter().filter_map(|&point| Some((point, point.estimate(metric)?))),
        );
        // An energy cost below zero is noise, and would win. Two meters cannot be compared.
        let is_fair = entries.iter().all(|(point, estimate)| {
            estimate.mean > 0.0
                && (!metric.needs_meter() || point.energy_domain() == entries[0].0.energy_domain())
        });
        let sign = if metric.more_is_better() { -1.0 } else { 1.0 };
        entries.sort_by(|a, b| (sign * a.1.mean).total_cmp(&(sign * b.1.mean)));
        let ((_, first), others) =
            entries.split_first().filter(|(_, others)| is_fair && !others.is_empty())?;
        let ratios = Vec::from_iter(others.iter().map(|&(_, other)| Ratio::of(*first, other)));
        let tied = others
            .iter()
            .zip(&ratios)
            .filter(|(_, ratio)| !ratio.is_some_and(|ratio| ratio.shows_difference()));
        Some(Self {
            metric: metric.clone(),
            ranking: entries.iter().map(|&(point, _)| point).collect(),
            lead: ratios[0],
            tied: tied.map(|(&(point, _), _)| point).collect(),
            has_intervals: ratios.iter().flatten().any(|ratio| ratio.interval.is_some()),
        })
    }
}
