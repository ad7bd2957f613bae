//! A target's verdict in three sentences: where overload begins, which strategy and limit to use,
//! and what that saves. Each has a clause for each placement of the jobs.

use std::collections::BTreeMap;

use pmbench_schema::Warning;
use pmbench_schema::units::format_number;
use strum::IntoEnumIterator;

use super::BandwidthOverJobs;
use super::overload::Trend;
use super::remedy::{Gain, Remedy, ratio, strategies_of};
use crate::marks::Mark;
use crate::metric::{Metric, Unit, names};
use crate::parameter::key;
use crate::summary::{Point, Summary};
use crate::words::{capitalized, distinct, enumeration, printable};

const MAX_VERDICTS: usize = 6;

/// The target without a strategy, under one placement.
struct Placement<'c, 'a> {
    plain: &'c BandwidthOverJobs<'a>,
    remedy: Remedy<'a>,
}

/// One for each load of the `wanted` targets, and by default of those with measured strategies.
pub(crate) fn verdicts(
    summary: &Summary,
    courses: &[BandwidthOverJobs],
    wanted: Option<&[String]>,
) -> Vec<Vec<String>> {
    let mut by_load: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for plain in courses.iter().filter(|course| !course.is_mitigated()) {
        let target = &summary.targets[plain.peak.target];
        if wanted.is_some_and(|names| !names.iter().any(|name| target.answers_to(name))) {
            continue;
        }
        let remedy = Remedy::choose(plain, &strategies_of(summary, plain, courses));
        let load = summary.load_without(plain.peak, &[key::NUMJOBS, key::NUMA]);
        by_load.entry((plain.peak.target, load)).or_default().push(Placement { plain, remedy });
    }
    let mut all = Vec::from_iter(by_load.into_values());
    if wanted.is_none() {
        all.retain(|placements| placements.iter().any(Placement::has_strategies));
    }

    let mut verdicts = Vec::new();
    for placements in all.iter().take(MAX_VERDICTS) {
        verdicts.push(vec![overload(summary, placements), advice(placements), saving(placements)]);
    }
    if all.len() > MAX_VERDICTS {
        let more = all.len() - MAX_VERDICTS;
        verdicts.push(vec![format!(
            "Further verdicts are not shown ({more}). Choose the verdicts to show with `verdict` \
             or `only` in [report]."
        )]);
    }
    verdicts
}

fn overload(summary: &Summary, placements: &[Placement]) -> String {
    let first = placements[0].plain.peak;
    let mut subject = summary.targets[first.target].label_without_strategy();
    let has = |mark: &Mark| placements.iter().any(|it| it.plain.last.has(*mark));
    let mut marks = Vec::from_iter(Mark::iter().filter(has).map(Mark::word));
    if summary.source(first).results.manifest.finished.is_none() {
        marks.push("unfinished");
    }
    if !marks.is_empty() {
        subject += &format!(" ({})", marks.join(", "));
    }
    let mut settings = summary.loads_differ_in(&summary.all());
    settings.retain(|parameter| ![key::NUMJOBS, key::NUMA].contains(&parameter.key.as_str()));
    if !settings.is_empty() {
        subject += &format!(" at {}", first.describe(&settings));
    }

    let (mut clauses, mut last_start) = (Vec::new(), "");
    for (start, rest) in placements.iter().map(Placement::overload) {
        clauses.push(if start == last_start { rest } else { format!("{start} {rest}") });
        last_start = start;
    }
    let falling = placements.iter().map(|it| it.plain).filter(|it| it.onset.is_some());
    let caveat = match falling.filter_map(|course| course.lacks_cpus).min() {
        Some(1) => "; the jobs had only 1 CPU, which may add to the fall".into(),
        Some(cpus) => format!("; the jobs had only {cpus} CPUs, which may add to the fall"),
        None => String::new(),
    };
    format!("On {subject}, {}{caveat}.", clauses.join(", and "))
}

fn advice(placements: &[Placement]) -> String {
    let advice = Vec::from_iter(placements.iter().map(Placement::advice));
    let clause = |text: &String| {
        let agreeing = placements.iter().zip(&advice).filter(|(_, own)| *own == text);
        let groups = Vec::from_iter(agreeing.map(|(placement, _)| placement.jobs_in_general()));
        format!("for {}, {text}", groups.join(" and ").replace(" jobs and ", " and "))
    };
    sentence(&Vec::from_iter(distinct(&advice).into_iter().map(clause)).join("; "))
}

fn saving(placements: &[Placement]) -> String {
    let mut clauses = Vec::from_iter(placements.iter().filter_map(Placement::saving));
    if clauses.is_empty() {
        return "So these runs show no saving from a mitigation strategy.".into();
    }
    let is_emulated = placements.iter().any(|it| it.plain.last.has(Mark::Emulated));
    let scope = if is_emulated { "on the emulated PM, " } else { "" };
    let mut warnings = placements.iter().flat_map(|it| it.plain.last.warnings());
    if warnings.any(|warning| warning == Warning::BusyIdle) {
        clauses.push("other programs were busy, and count in these costs".into());
    }
    sentence(&format!("{scope}{}", clauses.join("; ")))
}

impl Placement<'_, '_> {
    fn has_strategies(&self) -> bool {
        !matches!(self.remedy, Remedy::Unmeasured)
    }

    /// `remote jobs`, with `noun` for the word "jobs".
    fn placed(&self, noun: &str) -> String {
        let numa = self.plain.peak.setting(key::NUMA);
        match (numa.number(), numa.to_string().as_str()) {
            (Some(node), _) => format!("{noun} on node {node}"),
            (None, side @ ("local" | "remote")) => format!("{side} {noun}"),
            (None, _) => noun.into(),
        }
    }

    fn jobs_in_general(&self) -> String {
        let jobs = self.placed("jobs");
        if jobs == "jobs" { "this load".into() } else { jobs }
    }

    /// `8 remote jobs`.
    fn jobs(&self, count: Option<u32>) -> String {
        let count = count.unwrap_or(0);
        format!("{count} {}", self.placed(if count == 1 { "job" } else { "jobs" }))
    }

    /// The start of its clause, which two placements may share, and the rest.
    fn overload(&self) -> (&'static str, String) {
        let BandwidthOverJobs { onset, trend, limits, last, kept, .. } = self.plain;
        let left = format!(
            "{:.0}% of the peak bandwidth is left with {} jobs",
            kept * 100.0,
            last.jobs().unwrap_or(0)
        );
        match (onset, limits) {
            (Some(onset), _) => {
                ("overload begins", format!("at {} ({left})", self.jobs(onset.jobs())))
            }
            (None, Some((_, most))) if *trend == Trend::Unproven => {
                let doubt = "but the runs are too few or too noisy to show that";
                let rest = format!("beyond {} ({left}, {doubt})", self.jobs(most.jobs()));
                ("overload seems to begin", rest)
            }
            _ => ("no overload is shown", format!("up to {}", self.jobs(last.jobs()))),
        }
    }

    /// Where there is no strategy to use, fewer jobs avoid an overload.
    fn job_limit(&self) -> Option<&Point<'_>> {
        self.plain.onset.and(self.plain.limits).map(|(fewest, _)| fewest)
    }

    fn advice(&self) -> String {
        let lack = match &self.remedy {
            Remedy::Strategy(gain) if gain.is_shown => return format!("use {}", name(gain.with)),
            Remedy::Strategy(gain) => {
                return format!(
                    "{} seems best, but more runs are needed to confirm that",
                    name(gain.with)
                );
            }
            Remedy::NoGain => "no mitigation strategy is shown to help without losing bandwidth",
            Remedy::Unmeasured => "no mitigation strategy was measured",
        };
        match self.job_limit().and_then(Point::jobs) {
            Some(limit) => format!("{lack}, so limit the jobs themselves to {limit}"),
            None => lack.into(),
        }
    }

    fn saving(&self) -> Option<String> {
        let most_jobs = self.jobs(self.plain.last.jobs());
        let Remedy::Strategy(Gain { with, without, is_shown, worst_loss }) = self.remedy else {
            let limit = self.job_limit()?;
            let changes = changes(limit, self.plain.last);
            return Some(format!("going from {most_jobs} to {} takes {changes}", limit.jobs()?));
        };
        let verb = if is_shown { "takes" } else { "seems to take" };
        let mut clause = format!("with {most_jobs}, this {verb} {}", changes(with, without));
        if let Some((jobs, kept)) = worst_loss {
            let lost = (1.0 - kept) * 100.0;
            clause += &format!(", but with {jobs} it loses {lost:.0}% of the bandwidth");
        }
        Some(clause)
    }
}

/// The strategy of a point, with its limit.
fn name(point: &Point) -> String {
    let run = point.runs[0];
    let strategy = run.strategy.as_deref().unwrap_or_default();
    printable(&match (run.limit, point.choice()) {
        (Some(limit), _) => format!("{strategy} with a limit of {limit}"),
        (None, Some(choice)) => format!("{strategy} (it chose {choice})"),
        (None, None) => strategy.into(),
    })
}

/// `the CPU cost from 4.00 to 1.00 s/GiB (−75%) and the bandwidth from …`.
fn changes(after: &Point, before: &Point) -> String {
    let change = |metric: &Metric| {
        let ratio = ratio(after, before, metric)?;
        let means = [before.estimate(metric)?.mean, after.estimate(metric)?.mean];
        let unit = Unit::for_text(&metric.unit, means[0].max(means[1]));
        let [from, to] = means.map(|mean| format_number(mean / unit.size));
        let size = match ratio.value {
            _ if ratio.interval.is_some() && !ratio.shows_difference() => {
                "no difference shown".into()
            }
            factor if factor >= 2.0 => format!("{} times", format_number(factor)),
            // Rounding must not make a cost vanish.
            factor if factor < 0.01 => format!("1/{:.0}", 1.0 / factor),
            factor => format!("{:+.0}%", (factor - 1.0) * 100.0),
        };
        Some(format!("the {} from {from} to {to} {} ({size})", metric.noun(), unit.name))
    };
    let metrics = [&names::CPU_COST, &names::ENERGY_COST, &names::BANDWIDTH];
    enumeration(&Vec::from_iter(metrics.into_iter().filter_map(change)))
}

/// `clauses` must start with a word of ours.
fn sentence(clauses: &str) -> String {
    capitalized(format!("{clauses}."))
}
