//! Which strategy does best against the overload of a target.

use pmbench_schema::Warning;

use super::BandwidthOverJobs;
use super::overload::NEAR_PEAK;
use crate::metric::{Metric, names};
use crate::parameter::key;
use crate::statistics::Ratio;
use crate::summary::{Point, Summary};

/// A change by less than this share is not worth a strategy.
const WORTHWHILE: f64 = 0.05;

pub(super) enum Remedy<'a> {
    /// No strategy has runs at the most jobs.
    Unmeasured,
    /// None gains at the most jobs, or only at the price of bandwidth.
    NoGain,
    Strategy(Gain<'a>),
}

/// A strategy beside the target without one, at the most jobs.
pub(super) struct Gain<'a> {
    pub(super) with: &'a Point<'a>,
    pub(super) without: &'a Point<'a>,
    /// Whether the intervals show the gain, and not only the means.
    pub(super) is_shown: bool,
    /// The job count at which it is shown to lose the most bandwidth, and the share that it keeps.
    pub(super) worst_loss: Option<(u32, f64)>,
}

/// The courses that differ from `plain` only in their strategy.
pub(super) fn strategies_of<'c, 'a>(
    summary: &Summary,
    plain: &BandwidthOverJobs,
    courses: &'c [BandwidthOverJobs<'a>],
) -> Vec<&'c BandwidthOverJobs<'a>> {
    let load = |course: &BandwidthOverJobs| summary.load_without(course.peak, &[key::NUMJOBS]);
    let target = |course: &BandwidthOverJobs| &summary.targets[course.peak.target];
    let is_comparable = |course: &&BandwidthOverJobs| {
        course.is_mitigated()
            && target(course).is_variation_of(target(plain))
            && course.peak.driver() == plain.peak.driver()
            && load(course) == load(plain)
            // A thread that plays a DMA engine says nothing of a real one.
            && course.peak.warnings().all(|warning| warning != Warning::SoftwareDma)
    };
    courses.iter().filter(is_comparable).collect()
}

impl<'a> Remedy<'a> {
    /// Of the strategies that gain at the most jobs, those whose bandwidth over all job counts is
    /// near the best; and of these, the one with the lowest CPU cost.
    pub(super) fn choose(
        plain: &BandwidthOverJobs<'a>,
        strategies: &[&BandwidthOverJobs<'a>],
    ) -> Self {
        let measured = Vec::from_iter(
            strategies.iter().filter_map(|&course| Some((course, at_jobs_of(course, plain.last)?))),
        );
        if measured.is_empty() {
            return Self::Unmeasured;
        }
        let mut candidates = Vec::from_iter(
            measured
                .into_iter()
                .filter_map(|(course, with)| Some((course, Gain::of(plain, course, with)?))),
        );
        if candidates.iter().any(|(_, gain)| gain.is_shown) {
            candidates.retain(|(_, gain)| gain.is_shown);
        }

        // In an unfinished sweep, each strategy has other job counts.
        let mut shared = plain.points.clone();
        shared.retain(|point| candidates.iter().all(|(it, _)| at_jobs_of(it, point).is_some()));
        let bandwidth =
            |course: &BandwidthOverJobs| geometric_mean(course, &shared, &names::BANDWIDTH);
        let cpu_cost =
            |course: &BandwidthOverJobs| geometric_mean(course, &shared, &names::CPU_COST);
        let best =
            candidates.iter().filter_map(|(course, _)| bandwidth(course)).fold(0.0, f64::max);
        candidates.retain(|(course, _)| bandwidth(course) >= Some(NEAR_PEAK * best));
        let cheapest = candidates.into_iter().min_by(|(a, _), (b, _)| {
            let [a, b] = [a, b].map(|course| cpu_cost(course).unwrap_or(f64::INFINITY));
            a.total_cmp(&b)
        });
        cheapest.map_or(Self::NoGain, |(_, gain)| Self::Strategy(gain))
    }
}

impl<'a> Gain<'a> {
    /// `None` unless it has more bandwidth, or about as much for less CPU time.
    fn of(
        plain: &BandwidthOverJobs<'a>,
        strategy: &BandwidthOverJobs<'a>,
        with: &'a Point<'a>,
    ) -> Option<Self> {
        let without = plain.last;
        let bandwidth = ratio(with, without, &names::BANDWIDTH)?;
        if bandwidth.value < 1.0 - WORTHWHILE {
            return None;
        }
        let more_bandwidth = Some(bandwidth).filter(|ratio| ratio.value > 1.0 + WORTHWHILE);
        let cpu_cost = ratio(with, without, &names::CPU_COST);
        let less_cpu_time = cpu_cost.filter(|ratio| ratio.value < 1.0 - WORTHWHILE);
        let gains = Vec::from_iter(more_bandwidth.into_iter().chain(less_cpu_time));
        if gains.is_empty() {
            return None;
        }

        let losses = plain.points.iter().filter_map(|&point| {
            let kept = ratio(at_jobs_of(strategy, point)?, point, &names::BANDWIDTH)?;
            let is_loss = kept.shows_difference() && kept.value < 1.0 - WORTHWHILE;
            is_loss.then_some((point.jobs()?, kept.value))
        });
        Some(Self {
            with,
            without,
            is_shown: gains.iter().any(Ratio::shows_difference),
            worst_loss: losses.min_by(|a, b| a.1.total_cmp(&b.1)),
        })
    }
}

/// `None` unless both have the metric, and from one meter.
pub(super) fn ratio(over: &Point, under: &Point, metric: &Metric) -> Option<Ratio> {
    if metric.needs_meter() && over.energy_domain() != under.energy_domain() {
        return None;
    }
    Ratio::of(over.estimate(metric)?, under.estimate(metric)?)
}

fn at_jobs_of<'a>(course: &BandwidthOverJobs<'a>, other: &Point) -> Option<&'a Point<'a>> {
    course.points.iter().copied().find(|point| point.jobs() == other.jobs())
}

/// Over the job counts of `points`. Each count weighs the same, however small its values are.
fn geometric_mean(course: &BandwidthOverJobs, points: &[&Point], metric: &Metric) -> Option<f64> {
    let mut sum_of_logs = 0.0;
    for point in points {
        sum_of_logs += at_jobs_of(course, point)?.estimate(metric)?.mean.ln();
    }
    Some((sum_of_logs / points.len() as f64).exp())
}
