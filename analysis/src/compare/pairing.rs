//! Each point beside the baseline's point of the same load.

use std::collections::{HashMap, HashSet};

use anyhow::{Result, bail};
use pmbench_config::values::suggest;
use pmbench_schema::SkippedKind;
use strum::IntoEnumIterator;

use super::pair::Pair;
use crate::marks::Mark;
use crate::metric::Metric;
use crate::parameter::keys_of;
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

#[derive(Default)]
pub(crate) struct Pairing<'a> {
    pub(crate) baseline: String,
    /// By target, metric and load.
    pub(crate) pairs: Vec<Pair<'a>>,
    /// Why a ratio may not mean what it seems to.
    pub(crate) warnings: Vec<String>,
    /// What only one side has. Only a strict gate fails on these.
    pub(crate) gaps: Vec<String>,
    /// What was to be compared and cannot be. A gate does not pass over these.
    pub(crate) losses: Vec<String>,
}

/// The index of the baseline `name` among the targets. If several share the name, the first one.
pub(crate) fn target_named(summary: &Summary, name: &str) -> Result<usize> {
    if let Some(target) = summary.targets.iter().position(|target| target.answers_to(name)) {
        return Ok(target);
    }
    let mut skipped = summary.sources.iter().flat_map(|source| &source.results.manifest.skipped);
    if let Some(skip) = skipped.find(|skip| skip.name == name) {
        bail!("the baseline {name} was skipped: {}", skip.reason);
    }
    let names = Vec::from_iter(summary.targets.iter().map(|target| target.label.as_str()));
    bail!(
        "the baseline {name:?} is neither a result folder nor a target that is shown; {}",
        suggest(name, &names)
    )
}

impl<'a> Pairing<'a> {
    pub(crate) fn new(summary: &'a Summary, baseline: Baseline, metrics: &[Metric]) -> Self {
        let targets = &summary.targets;
        let mut of_source = vec![Vec::new(); summary.sources.len()];
        for (at, target) in targets.iter().enumerate() {
            of_source[target.source].push(at);
        }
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
                    pairing.add_namesakes(summary, &of_source[other], &of_source[source], metrics);
                }
            }
        }
        pairing.note_what_never_ran(summary, baseline);
        pairing.warnings = distinct(pairing.warnings);
        pairing.gaps = distinct(pairing.gaps);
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
        let full_name = |at: usize| (&target(at).name, &target(at).variant);
        let namesakes: HashMap<_, _> = bases.iter().map(|&base| (full_name(base), base)).collect();
        for &at in ours {
            match namesakes.get(&full_name(at)) {
                Some(&base) => self.add(summary, at, base, metrics),
                None => self.gaps.push(format!(
                    "{} is not compared: {} has no target of that name",
                    target(at).label,
                    self.baseline
                )),
            }
        }
        let our_names: HashSet<_> = ours.iter().map(|&at| full_name(at)).collect();
        let unmatched = bases.iter().filter(|&&base| !our_names.contains(&full_name(base)));
        self.gaps.extend(unmatched.map(|&base| {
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
            let keys = keys_of(&summary.loads_differ_in(&all));
            self.losses.push(match points.is_empty() || bases.is_empty() {
                true => format!(
                    "{} has no runs to compare",
                    if points.is_empty() { ours } else { theirs }
                ),
                false => format!(
                    "{ours} and {theirs} have no load in common: they differ in {keys}; measure both under the same load"
                ),
            });
        } else if unmatched > 0 {
            self.gaps.push(format!(
                "not compared: {} that only one of {ours} and {theirs} has",
                counted(unmatched, "load")
            ));
        }
        let failed: usize = points.iter().map(Point::failed_runs).sum();
        self.losses
            .extend((failed > 0).then(|| format!("{} of {ours} failed", counted(failed, "run"))));
        for metric in metrics {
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
        let is_unchecked = |(point, base): &&(&Point, &Point)| {
            point.ok_runs() > 0 && !point.has_any(metrics) && !base.has_any(metrics)
        };
        let unchecked = matched.iter().filter(is_unchecked).count();
        if unchecked > 0 && unchecked < matched.len() {
            let loads = counted(unchecked, "load");
            self.gaps.push(format!("not compared: {loads} of {ours} without these metrics"));
        } else if unchecked > 0 && summary.targets.len() > 2 {
            self.gaps.push(format!("{ours} is not compared: it has none of these metrics"));
        }
        if let Some(&(point, base)) = matched.first() {
            self.note_differences(summary, point, base);
        }
    }

    fn add_pair(
        &mut self,
        point: &'a Point,
        base: &'a Point,
        metric: &Metric,
    ) -> Result<(), String> {
        let (ours, theirs) = match (point.estimate(metric), base.estimate(metric)) {
            (Some(ours), Some(theirs)) => (ours, theirs),
            _ if base.ok_runs() == 0 => return Err("the baseline's runs failed".into()),
            (None, Some(_)) if point.ok_runs() > 0 => return Err("only the baseline has it".into()),
            (Some(_), None) => {
                self.gaps.push(format!(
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
        self.pairs.push(Pair { point, base, metric: metric.clone(), ratio });
        Ok(())
    }

    fn note_differences(&mut self, summary: &Summary, point: &Point, base: &Point) {
        let (ours, theirs) = (summary.label(point), summary.label(base));
        for mark in Mark::iter().filter(|&mark| point.has(mark) != base.has(mark)) {
            let (with, without) = if point.has(mark) { (ours, theirs) } else { (theirs, ours) };
            self.warnings.push(format!("{with} is marked `{}` and {without} is not", mark.word()));
        }
        let [our_target, their_target] = [point, base].map(|point| &summary.targets[point.target]);
        if point.driver() != base.driver() {
            self.warnings.push(format!(
                "the drivers differ: {} drove {ours}, and {} drove {theirs}; a driver's own work \
                 is in the costs, so measure both in one sweep, or with the same driver",
                point.driver().name(),
                base.driver().name()
            ));
        }
        if our_target.name == their_target.name
            && let (Some(now), Some(then)) = (our_target.description, their_target.description)
            && now != then
        {
            self.warnings.push(format!("{ours} is {now}, and {theirs} is {then}"));
        }
    }

    fn note_what_never_ran(&mut self, summary: &Summary, baseline: Baseline) {
        // What the baseline could not run either is no loss.
        let mut skipped_before = HashSet::new();
        if let Baseline::Source(base) = baseline {
            let skipped = &summary.sources[base].results.manifest.skipped;
            skipped_before.extend(skipped.iter().map(|skip| &skip.name));
        }
        let others =
            summary.sources.iter().enumerate().filter(|(at, _)| baseline != Baseline::Source(*at));
        for (_, source) in others {
            let manifest = &source.results.manifest;
            let skipped = manifest.skipped.iter().filter(|skip| {
                skip.kind != SkippedKind::Collector && !skipped_before.contains(&skip.name)
            });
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
