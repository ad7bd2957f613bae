//! Each point beside the baseline's point of the same load.

use std::collections::HashMap;

use anyhow::{Context, Result};
use pmbench_config::values::suggest;
use pmbench_schema::SkippedKind;
use strum::IntoEnumIterator;

use crate::marks::Mark;
use crate::metric::Metric;
use crate::statistics::Ratio;
use crate::summary::{Point, Summary};
use crate::words::{counted, distinct, list};

/// An index into the summary's targets or sources.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Baseline {
    Target(usize),
    /// Each target is compared with its namesake there.
    Source(usize),
}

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

#[derive(Default)]
pub(crate) struct Pairing<'a> {
    pub(crate) baseline: String,
    /// By target, metric and load.
    pub(crate) pairs: Vec<Pair<'a>>,
    /// Why a ratio may not mean what it seems to, or was not asked for.
    pub(crate) warnings: Vec<String>,
    /// What was to be compared and cannot be. A gate does not pass over these.
    pub(crate) losses: Vec<String>,
}

impl Baseline {
    /// Of namesakes, the first.
    pub(crate) fn named(summary: &Summary, name: &str) -> Result<Self> {
        let named = summary.targets.iter().position(|target| target.answers_to(name));
        named.map(Self::Target).with_context(|| {
        let mut skipped = summary.sources.iter().flat_map(|source| &source.results.manifest.skipped);
        let names = Vec::from_iter(summary.targets.iter().map(|target| target.label.as_str()));
        match skipped.find(|skip| skip.name == name) {
            Some(skip) => format!("the baseline {name} was skipped: {}", skip.reason),
            None => format!("the baseline {name:?} is neither a result folder nor a target that is shown; {}", suggest(name, &names)),
        }
    })
    }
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

    pub(crate) fn verdict(&self) -> Verdict {
        match self.ratio.interval {
            None => Verdict::TooFewRuns,
            _ if !self.ratio.shows_difference() => Verdict::NoDifference,
            _ if self.badness() > 1.0 => Verdict::Worse,
            _ => Verdict::Better,
        }
    }
}

impl<'a> Pairing<'a> {
    pub(crate) fn new(summary: &'a Summary, baseline: Baseline, metrics: &[Metric]) -> Self {
        let targets = &summary.targets;
        let of_source =
            |source| Vec::from_iter((0..targets.len()).filter(|&at| targets[at].source == source));
        let mut pairing = Self::default();
        match baseline {
            Baseline::Target(base) => {
                pairing.baseline.clone_from(&targets[base].label);
                for target in (0..targets.len()).filter(|&target| target != base) {
                    pairing.add(summary, target, base, metrics);
                }
            }
            Baseline::Source(source) => {
                pairing.baseline.clone_from(&summary.sources[source].label);
                for other in (0..summary.sources.len()).filter(|&other| other != source) {
                    pairing.add_namesakes(summary, &of_source(other), &of_source(source), metrics);
                }
            }
        }
        pairing.note_what_never_ran(summary, baseline);
        pairing.warnings = distinct(pairing.warnings);
        pairing
    }

    fn add_namesakes(
        &mut self,
        summary: &'a Summary,
        ours: &[usize],
        bases: &[usize],
        metrics: &[Metric],
    ) {
        let target = |at: usize| &summary.targets[at];
        let is_alone = |at: usize| {
            let skipped = &summary.sources[target(at).source].results.manifest.skipped;
            skipped.iter().all(|skip| skip.kind != SkippedKind::Target)
        };
        if let (&[ours], &[base]) = (ours, bases)
            && is_alone(ours)
            && is_alone(base)
        {
            return self.add(summary, ours, base, metrics);
        }
        let namesake = |at: usize, among: &[usize]| {
            among.iter().copied().find(|&other| {
                (target(other).name, &target(other).variant)
                    == (target(at).name, &target(at).variant)
            })
        };
        for &at in ours {
            match namesake(at, bases) {
                Some(base) => self.add(summary, at, base, metrics),
                None => self.warnings.push(format!(
                    "{} is not compared: {} has no target of that name",
                    target(at).label,
                    self.baseline
                )),
            }
        }
        let unmatched = bases.iter().filter(|&&base| namesake(base, ours).is_none());
        self.warnings.extend(unmatched.map(|&base| {
            format!("{} is not compared: only the baseline has it", target(base).label)
        }));
    }

    fn add(&mut self, summary: &'a Summary, target: usize, base: usize, metrics: &[Metric]) {
        let (points, bases) = (summary.points_of(target), summary.points_of(base));
        let (ours, theirs) = (&summary.targets[target].label, &summary.targets[base].label);
        let by_load: HashMap<_, _> = bases.iter().map(|base| (&base.load, base)).collect();
        let matched = points.iter().filter_map(|point| Some((point, *by_load.get(&point.load)?)));
        let matched: Vec<_> = matched.collect();

        let unmatched = points.len() + bases.len() - 2 * matched.len();
        if matched.is_empty() {
            let all = Vec::from_iter(points.iter().chain(bases));
            let keys = Vec::from_iter(
                summary.loads_differ_in(&all).iter().map(|parameter| parameter.key()),
            );
            self.losses.push(match points.is_empty() || bases.is_empty() {
                true => format!(
                    "{} has no runs to compare",
                    if points.is_empty() { ours } else { theirs }
                ),
                false => format!(
                    "{ours} and {theirs} have no load in common: they differ in {}; measure both under the same load",
                    keys.join(", ")
                ),
            });
        } else if unmatched > 0 {
            self.warnings.push(format!(
                "not compared: {} that only one of {ours} and {theirs} has",
                counted(unmatched, "load")
            ));
        }
        let failed: usize = points.iter().map(Point::failed_runs).sum();
        self.losses
            .extend((failed > 0).then(|| format!("{} of {ours} failed", counted(failed, "run"))));
        for &metric in metrics {
            let causes = matched
                .iter()
                .filter_map(|&(point, base)| self.add_pair(point, base, metric).err());
            let causes = distinct(causes);
            self.losses.extend(causes.iter().map(|cause| {
                format!(
                    "the {} of {ours} is not compared with that of {theirs} at every load: {cause}",
                    metric.noun()
                )
            }));
        }
        if let Some(&(point, base)) = matched.first() {
            self.note_differences(summary, point, base);
        }
    }

    fn add_pair(
        &mut self,
        point: &'a Point,
        base: &'a Point,
        metric: Metric,
    ) -> Result<(), String> {
        let (ours, theirs) = match (point.estimate(metric), base.estimate(metric)) {
            (Some(ours), Some(theirs)) => (ours, theirs),
            _ if base.ok_runs() == 0 => return Err("the baseline's runs failed".into()),
            (None, Some(_)) if point.ok_runs() > 0 => return Err("only the baseline has it".into()),
            (Some(_), None) => {
                self.warnings.push(format!(
                    "the {} is not compared where the baseline lacks it",
                    metric.noun()
                ));
                return Ok(());
            }
            (None, _) => return Ok(()),
        };
        if metric.needs_meter() && point.energy_domain() != base.energy_domain() {
            let domains =
                Vec::from_iter([point, base].into_iter().filter_map(Point::energy_domain));
            return Err(format!("the energy domains differ ({})", list(&domains, 2)));
        }
        let ratio = Ratio::of(ours, theirs).ok_or("a mean is not above zero")?;
        self.pairs.push(Pair { point, base, metric, ratio });
        Ok(())
    }

    fn note_differences(&mut self, summary: &Summary, point: &Point, base: &Point) {
        let (ours, theirs) = (summary.label(point), summary.label(base));
        for mark in Mark::iter().filter(|&mark| point.has(mark) != base.has(mark)) {
            let (with, without) = if point.has(mark) { (ours, theirs) } else { (theirs, ours) };
            self.warnings.push(format!("{with} is marked `{}` and {without} is not", mark.word()));
        }
        let [our_target, their_target] = [point, base].map(|point| &summary.targets[point.target]);
        let description = |point| {
            let targets = &summary.source(point).results.manifest.targets;
            targets
                .iter()
                .find(|target| target.name == our_target.name)
                .map(|target| &target.description)
        };
        if our_target.name == their_target.name
            && let (Some(now), Some(then)) = (description(point), description(base))
            && now != then
        {
            self.warnings.push(format!("{ours} is {now}, and {theirs} is {then}"));
        }
    }

    fn note_what_never_ran(&mut self, summary: &Summary, baseline: Baseline) {
        let others =
            summary.sources.iter().enumerate().filter(|(at, _)| baseline != Baseline::Source(*at));
        for (_, source) in others {
            let manifest = &source.results.manifest;
            // What the baseline could not run either is no loss.
            let is_new = |name: &String| match baseline {
                Baseline::Source(base) => summary.sources[base]
                    .results
                    .manifest
                    .skipped
                    .iter()
                    .all(|skip| skip.name != *name),
                Baseline::Target(_) => true,
            };
            let skipped = manifest
                .skipped
                .iter()
                .filter(|skip| skip.kind != SkippedKind::Collector && is_new(&skip.name));
            let skipped =
                Vec::from_iter(skipped.map(|skip| &skip.name).filter(|_| !summary.is_narrowed));
            self.losses.extend(
                (!skipped.is_empty())
                    .then(|| format!("{} skipped {}", source.label, list(&skipped, 4))),
            );
            self.losses.extend(
                manifest.finished.is_none().then(|| format!("{} is unfinished", source.label)),
            );
        }
    }
}
