//! The findings in plain sentences. None says more than the intervals show.

use std::collections::HashMap;

use pmbench_schema::units::format_number;

use super::headlines::HeadlineKind;
use super::overload::Trend;
use super::pair::Verdict;
use super::{BandwidthOverJobs, Contest, Finding, Pairing};
use crate::metric::{Metric, Unit, names};
use crate::parameter::key;
use crate::summary::{Point, Summary, common_marks};
use crate::words::{counted, distinct, list};

/// Of one kind. The tables have the rest.
const MAX_SENTENCES: usize = 8;

fn superlative(metric: &Metric) -> String {
    format!("{} {}", if metric.more_is_better() { "highest" } else { "lowest" }, metric.noun())
}

fn amount(point: &Point, metric: &Metric) -> Option<String> {
    let estimate = point.estimate(metric)?;
    let Unit { name: unit, size } = Unit::for_text(&metric.unit, estimate.mean);
    Some(match estimate.per(size).rounded() {
        (mean, Some(margin)) => format!("{mean} ± {margin} {unit}"),
        (mean, None) => format!("{mean} {unit}"),
    })
}

/// The best mean of each metric, under any load.
pub(crate) fn records(summary: &Summary, metrics: &[Metric]) -> Vec<Finding> {
    let points = summary.all();
    let (common, settings) = (common_marks(&points), summary.loads_differ_in(&points));
    let record = |metric: &Metric| {
        let means = Vec::from_iter(
            points.iter().filter_map(|&point| Some((point, point.estimate(metric)?.mean))),
        );
        let domains = distinct(means.iter().map(|(point, _)| point.energy_domain()));
        let is_fair = means.iter().all(|&(_, mean)| mean > 0.0)
            && (!metric.needs_meter() || domains.len() == 1);
        let sign = if metric.more_is_better() { -1.0 } else { 1.0 };
        let &(point, _) = means
            .iter()
            .min_by(|a, b| (sign * a.1).total_cmp(&(sign * b.1)))
            .filter(|_| is_fair)?;
        let (amount, place) = (amount(point, metric)?, summary.heading(point, &common, &settings));
        Some(match means.len() {
            1 => format!("The {} of {place} is {amount}.", metric.noun()),
            _ => format!("The {} measured is {amount}: {place}.", superlative(metric)),
        })
    };
    metrics.iter().filter_map(record).map(|text| Finding::new(HeadlineKind::Record, text)).collect()
}

pub(crate) fn best(summary: &Summary, contests: &[Contest]) -> Vec<Finding> {
    let common = common_marks(&summary.all());
    let sentence = |contests: &[Contest]| {
        let title = superlative(&contests[0].metric);
        let winners = contests.iter().filter(|contest| contest.tied.is_empty());
        let winners = Vec::from_iter(
            winners.map(|contest| summary.marked_label(&contest.ranking[..1], &common)),
        );
        let mut wins = HashMap::<&String, usize>::new();
        winners.iter().for_each(|name| *wins.entry(name).or_default() += 1);
        let mut counts =
            Vec::from_iter(distinct(&winners).into_iter().map(|name| (name, wins[name])));
        counts.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
        let (loads, open) = (contests.len(), contests.len() - winners.len());
        let news = if counts.is_empty() { HeadlineKind::Nothing } else { HeadlineKind::Winner };
        let text = match &counts[..] {
            [] if contests.iter().all(|contest| !contest.has_intervals) => {
                format!("There are too few runs to tell which target has the {title}.")
            }
            [] => format!(
                "No target is shown to have the {title}: the differences between the leading \
                 targets are within the 95% intervals."
            ),
            [(only, _)] if loads == 1 => format!("{only} has the {title}."),
            [(only, _)] if open == 0 => format!("{only} has the {title} at all {loads} loads."),
            [(first, wins), others @ ..] => {
                let others: String =
                    others.iter().map(|(name, wins)| format!(", {name} at {wins}")).collect();
                let rest = if open > 0 {
                    format!(
                        "; for the other {open}, no difference is shown between the leading targets"
                    )
                } else {
                    String::new()
                };
                format!("{first} has the {title} at {wins} of {loads} loads{others}{rest}.")
            }
        };
        Finding::new(news, text)
    };
    contests.chunk_by(|a, b| a.metric == b.metric).map(sentence).collect()
}

pub(crate) fn ratios(summary: &Summary, pairing: &Pairing) -> Vec<Finding> {
    let common = common_marks(&summary.all());
    let groups =
        pairing.pairs.chunk_by(|a, b| a.point.target == b.point.target && a.metric == b.metric);
    let sentences = groups.map(|pairs| {
        let first = &pairs[0];
        let verdicts =
            [Verdict::Better, Verdict::Worse, Verdict::NoDifference, Verdict::TooFewRuns];
        let counts = verdicts.map(|verdict| {
            (verdict.words(), pairs.iter().filter(|pair| pair.verdict() == verdict).count())
        });
        let counts = Vec::from_iter(
            counts
                .iter()
                .filter(|(_, count)| *count > 0)
                .map(|(words, count)| format!("{words} at {count}")),
        );
        let values = pairs.iter().map(|pair| pair.ratio.value);
        let (least, most) =
            (values.clone().fold(f64::INFINITY, f64::min), values.fold(0.0, f64::max));
        let (range, verdict) = match (pairs.len(), first.ratio.rounded()) {
            (1, (ratio, Some(interval))) => {
                (format!("{ratio} ({interval})"), first.verdict().words().into())
            }
            (1, (ratio, None)) => (ratio, first.verdict().words().into()),
            (loads, _) => (
                distinct([least, most].map(format_number)).join(" to "),
                format!("{} of {loads} loads", counts.join(", ")),
            ),
        };
        let [ours, theirs] =
            [first.point, first.base].map(|point| summary.marked_label(&[point], &common));
        let drivers = first.differing_drivers().map(|drivers| format!(", but {drivers}"));
        let text = format!(
            "The {} of {ours} is {range} times that of {theirs}: {verdict}{}.",
            first.metric.noun(),
            drivers.unwrap_or_default()
        );
        let differs = pairs.iter().any(|pair| pair.ratio.shows_difference());
        Finding::new(if differs { HeadlineKind::Difference } else { HeadlineKind::Nothing }, text)
    });
    shortened(sentences.collect(), 3 * MAX_SENTENCES, "ratios")
}

pub(crate) fn overload(summary: &Summary, courses: &[BandwidthOverJobs]) -> Vec<Finding> {
    let points = summary.all();
    let (common, mut settings) = (common_marks(&points), summary.loads_differ_in(&points));
    settings.retain(|parameter| parameter.key != key::NUMJOBS);
    let name = |course: &BandwidthOverJobs| summary.heading(course.peak, &common, &settings);

    let mut limited = Vec::from_iter(courses.iter().filter(|course| course.limits.is_some()));
    limited
        .sort_by(|a, b| a.onset.is_none().cmp(&b.onset.is_none()).then(a.kept.total_cmp(&b.kept)));
    let sentences = limited.into_iter().filter_map(|course| {
        let news =
            if course.onset.is_some() { HeadlineKind::Overload } else { HeadlineKind::Nothing };
        Some(Finding::new(news, advise(&name(course), course)?))
    });
    let mut sentences = shortened(sentences.collect(), MAX_SENTENCES, "overload");
    let rising =
        Vec::from_iter(courses.iter().filter(|course| course.trend == Trend::Rising).map(name));
    if !rising.is_empty() {
        let text = format!(
            "Bandwidth still rises at the largest number of jobs that was measured, so no job \
             limit is known for {}.",
            list(&rising, 4)
        );
        sentences.push(Finding::new(HeadlineKind::Nothing, text));
    }
    sentences
}

fn advise(name: &str, course: &BandwidthOverJobs) -> Option<String> {
    let jobs = |point: &Point| counted(point.jobs().unwrap_or(0) as usize, "job");
    let (limit, most) = course.limits?;
    let kept = format!(
        "with {} it has {:.0}% of its peak of {}",
        jobs(course.last),
        course.kept * 100.0,
        amount(course.peak, &names::BANDWIDTH)?
    );
    let mut text = match course.onset {
        Some(onset) => format!("Overload of {name} begins at {}: {kept}.", jobs(onset)),
        None if course.trend == Trend::Unproven => format!(
            "The bandwidth of {name} seems to fall beyond {} ({kept}), but more runs are needed \
             to show that fall.",
            jobs(most)
        ),
        None => format!("The bandwidth of {name} gains under 5% beyond {}.", jobs(limit)),
    };
    if course.is_mitigated() {
        text += &format!(
            " That target limits its writers already, and is near its peak with {}",
            jobs(limit)
        );
    } else {
        text += &format!(" The recommended job limit is {}", jobs(limit));
        if course.onset.is_some() && most.jobs() != limit.jobs() {
            text += &format!(", and at most {}", most.jobs()?);
        }
    }
    let costs = limit.estimate(&names::CPU_COST).zip(course.last.estimate(&names::CPU_COST));
    if let Some((there, last)) = costs {
        text += &format!(
            "; the CPU cost is {} s/GiB there, and {} with {}",
            format_number(there.mean),
            format_number(last.mean),
            jobs(course.last)
        );
    }
    text.push('.');
    if course.points.iter().any(|point| point.ok_runs() == 1) {
        text += " This result rests on one run of each point.";
    }
    if let Some(cpus) = course.lacks_cpus {
        text += &format!(" The jobs had only {}, which may be the cause.", counted(cpus, "CPU"));
    }
    Some(text)
}

fn shortened(mut sentences: Vec<Finding>, limit: usize, table: &str) -> Vec<Finding> {
    if sentences.len() > limit + 1 {
        let more = sentences.drain(limit..).count();
        sentences.push(Finding::new(
            HeadlineKind::Nothing,
            format!("The table of {table} has {more} more."),
        ));
    }
    sentences
}
