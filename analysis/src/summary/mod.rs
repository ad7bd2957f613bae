//! Runs, grouped into targets and points.

mod caption;
mod choice;
mod grouping;
mod point;
mod target;
#[cfg(test)]
pub(crate) mod tests;
mod title;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;

use anyhow::Result;
pub(crate) use caption::repetitions;
pub(crate) use point::{Point, common_marks, values};
use strum::IntoEnumIterator;
use target::Target;

use crate::data::{Data, run_id};
use crate::frame::Frame;
use crate::input::Source;
use crate::marks::{Mark, Marks};
use crate::metric::{Basis, Metric};
use crate::options::Selection;
use crate::parameter::{Parameter, Value, key};
use crate::words::distinct;

#[derive(Clone)]
pub(crate) struct Summary<'a> {
    pub(crate) sources: &'a [Source],
    pub(crate) data: Rc<Data<'a>>,
    /// In the order of the config, or of the selection.
    pub(crate) targets: Vec<Target<'a>>,
    /// By target, then by settings.
    pub(crate) points: Vec<Point<'a>>,
    /// The parameters that differ between points.
    pub(crate) swept: Vec<Parameter>,
    /// Those that did before any selection.
    ever_swept: Vec<Parameter>,
    /// Those that the names of the targets stand for.
    splitting: Vec<Parameter>,
    /// Whether a selection has named the targets or the loads that it wants.
    pub(crate) is_narrowed: bool,
}

impl<'a> Summary<'a> {
    pub(crate) fn new(sources: &'a [Source]) -> Result<Self> {
        Self::with_axes(Rc::new(Data::load(sources)?), &[])
    }

    /// A setting of targets that is among `axes` is treated as one of their loads.
    pub(crate) fn with_axes(data: Rc<Data<'a>>, axes: &[Parameter]) -> Result<Self> {
        let mut splitting = data.parameters.clone();
        splitting.retain(|parameter| parameter.is_of_target && !axes.contains(parameter));
        let (targets, places) = target::find(&data, &splitting)?;
        let points = grouping::points(&data, &places, &splitting)?;
        let empty = Self {
            sources: data.sources,
            data,
            targets: Vec::new(),
            points: Vec::new(),
            swept: Vec::new(),
            ever_swept: Vec::new(),
            splitting,
            is_narrowed: false,
        };
        let summary = empty.with(targets, points);
        Ok(Self { ever_swept: summary.swept.clone(), ..summary })
    }

    /// The same, but for its targets and points.
    fn with(&self, targets: Vec<Target<'a>>, mut points: Vec<Point<'a>>) -> Self {
        for point in &mut points {
            let text = targets[point.target].label.clone();
            point.target_value = Value::Choice { rank: point.target, text };
        }
        let varies = |parameter: &&Parameter| {
            let mut values = values(&points, &parameter.key);
            // A share of reads that only the mixed patterns have is no sweep.
            if parameter.key == key::RWMIXREAD {
                values.remove(&Value::Absent);
            }
            values.len() > 1
        };
        let swept = self.load_parameters().filter(varies).cloned().collect();
        Self {
            sources: self.sources,
            data: self.data.clone(),
            targets,
            points,
            swept,
            ever_swept: self.ever_swept.clone(),
            splitting: self.splitting.clone(),
            is_narrowed: self.is_narrowed,
        }
    }

    fn load_parameters(&self) -> impl Iterator<Item = &Parameter> {
        self.data.parameters.iter().filter(|parameter| !self.splitting.contains(parameter))
    }

    pub(crate) fn select(&self, selection: &Selection) -> Result<Self> {
        let mut by_name = HashMap::<String, Vec<usize>>::new();
        for (at, target) in self.targets.iter().enumerate() {
            for name in distinct(target.names()) {
                by_name.entry(name).or_default().push(at);
            }
        }
        let named = |name: &String| by_name.get(name).into_iter().flatten().copied();
        let mut relabelled = self.targets.clone();
        for (name, label) in &selection.labels {
            named(name).for_each(|at| relabelled[at].relabel(name, label));
        }
        let chosen = match &selection.targets {
            Some(names) => distinct(names.iter().flat_map(named)),
            None => (0..self.targets.len()).collect(),
        };

        let only = selection.wanted_values(&self.data.parameters)?;
        let is_wanted =
            |point: &&Point| only.iter().all(|(parameter, kept)| is_kept(point, parameter, kept));
        let (mut targets, mut points) = (Vec::new(), Vec::new());
        for (target, &at) in chosen.iter().enumerate() {
            targets.push(relabelled[at].clone());
            let wanted = self.points_of(at).iter().filter(is_wanted);
            points.extend(wanted.map(|point| Point { target, ..point.clone() }));
        }
        let is_narrowed = selection.targets.is_some() || !only.is_empty();
        Ok(Self { is_narrowed, ..self.with(targets, points) })
    }

    /// The bases that its points have, bytes first.
    pub(crate) fn bases(&self) -> Vec<Basis> {
        let is_used = |&basis: &Basis| self.points.iter().any(|point| point.basis() == Some(basis));
        [Basis::Bytes, Basis::Operations].into_iter().filter(is_used).collect()
    }

    /// Without the points of another basis. A point whose runs all failed has none, and stays.
    pub(crate) fn of_basis(&self, basis: Basis) -> Self {
        let points = self.points.iter().filter(|point| point.basis().unwrap_or(basis) == basis);
        self.with(self.targets.clone(), points.cloned().collect())
    }

    /// For showing `metrics` alone. A simulated meter does not concern the values that need none.
    pub(crate) fn concerning(&self, metrics: &[Metric]) -> Self {
        let mut narrowed = self.clone();
        for point in &mut narrowed.points {
            point.is_simulated = self.shows_simulated(point, metrics);
        }
        narrowed
    }

    pub(crate) fn shows_simulated(&self, point: &Point, metrics: &[Metric]) -> bool {
        let is_simulated = |metric: &Metric| {
            if metric.needs_meter() {
                return point.runs.iter().any(|run| run.simulated);
            }
            let mut counters = point.counters().iter();
            counters.any(|&(at, is_simulated)| is_simulated && self.data.counters[at].gives(metric))
        };
        metrics.iter().any(|metric| point.estimate(metric).is_some() && is_simulated(metric))
    }

    /// Every name that a target answers to.
    pub(crate) fn names(&self) -> Vec<String> {
        distinct(self.targets.iter().flat_map(Target::names))
    }

    pub(crate) fn all(&self) -> Vec<&Point<'a>> {
        self.points.iter().collect()
    }

    pub(crate) fn points_of(&self, target: usize) -> &[Point<'a>] {
        let before = |target| self.points.partition_point(|point| point.target < target);
        &self.points[before(target)..before(target + 1)]
    }

    /// What differs only between targets, as between the jobs of a job file, is no sweep.
    pub(crate) fn swept_within_a_target(&self) -> Vec<Parameter> {
        let varies = |Parameter { key, .. }: &&Parameter| {
            let mut neighbours = self.points.array_windows();
            neighbours.any(|[a, b]| a.target == b.target && a.setting(key) != b.setting(key))
        };
        self.swept.iter().filter(varies).cloned().collect()
    }

    /// Of each target's points that are `eligible`, the one with the most jobs, the largest
    /// blocks, and the largest amounts of the sweep's own parameters.
    pub(crate) fn heaviest(&self, eligible: impl Fn(&Point) -> bool) -> Vec<&Point<'a>> {
        self.heaviest_by(&[], eligible)
    }

    /// At most `limit` of the `eligible` points, to stand for all. If they are too many, these are
    /// the heaviest of each target and each choice, such as a database; or else of each target.
    pub(crate) fn few(&self, limit: usize, eligible: impl Fn(&Point) -> bool) -> Vec<&Point<'a>> {
        let mut choices = self.swept.clone();
        choices.retain(|parameter| parameter.is_own() && !parameter.is_scale());
        let mut few = Vec::from_iter(self.points.iter().filter(|point| eligible(point)));
        for cases in [&choices[..], &[]] {
            if few.len() > limit {
                few = self.heaviest_by(cases, &eligible);
            }
        }
        few.truncate(limit);
        few
    }

    /// Only the heaviest of the `eligible` points, for each value of `kept` and of all that is no
    /// weight. A target whose runs all failed keeps a point, so that it can be named.
    pub(crate) fn under_heaviest_loads(
        &self,
        kept: &[Parameter],
        eligible: impl Fn(&Point) -> bool,
    ) -> Self {
        let weights = self.weights();
        let mut cases = self.swept.clone();
        cases.retain(|parameter| {
            kept.contains(parameter) || !weights.contains(&parameter.key.as_str())
        });
        let has_results = HashSet::<usize>::from_iter(
            self.points.iter().filter(|it| it.ok_runs() > 0).map(|it| it.target),
        );
        let is_wanted = |point: &Point| !has_results.contains(&point.target) || eligible(point);
        self.with(
            self.targets.clone(),
            self.heaviest_by(&cases, is_wanted).into_iter().cloned().collect(),
        )
    }

    /// The keys that make a load heavy, the weightiest first.
    fn weights(&self) -> Vec<&str> {
        let amounts = self.swept.iter().filter(|swept| swept.is_own() && swept.is_scale());
        let mut keys = vec![key::NUMJOBS, key::BS];
        keys.extend(amounts.map(|parameter| parameter.key.as_str()));
        keys
    }

    fn heaviest_by(
        &self,
        cases: &[Parameter],
        eligible: impl Fn(&Point) -> bool,
    ) -> Vec<&Point<'a>> {
        let keys = self.weights();
        let mut heaviest = BTreeMap::new();
        for point in self.points.iter().filter(|point| eligible(point)) {
            let known = heaviest.entry((point.target, point.settings(cases))).or_insert(point);
            let weights = keys.iter().map(|key| point.setting(key));
            if weights.gt(keys.iter().map(|key| known.setting(key))) {
                *known = point;
            }
        }
        heaviest.into_values().collect()
    }

    /// The settings in which the loads of `points` differ.
    pub(crate) fn loads_differ_in(&self, points: &[&Point]) -> Vec<Parameter> {
        let differs = |&(at, parameter): &(usize, &Parameter)| {
            self.swept.contains(parameter)
                && points.iter().any(|point| point.load[at] != points[0].load[at])
        };
        let differing = self.data.parameters.iter().enumerate().filter(differs);
        differing.map(|(_, parameter)| parameter.clone()).collect()
    }

    /// The point's load, but for the settings with these keys.
    pub(crate) fn load_without(&self, point: &Point, keys: &[&str]) -> Vec<usize> {
        let levels = self.data.parameters.iter().zip(&point.load);
        let kept = levels.filter(|(parameter, _)| !keys.contains(&parameter.key.as_str()));
        kept.map(|(_, &level)| level).collect()
    }

    /// The id of each run that did not fail, and in `point` the index of its point.
    pub(crate) fn membership(&self) -> Result<Frame> {
        let mut members = Vec::new();
        for (at, point) in self.points.iter().enumerate() {
            members.extend(point.measured_runs().map(|run| (run_id(point.source, run.run), at)));
        }
        grouping::membership(&members)
    }

    pub(crate) fn source(&self, point: &Point) -> &'a Source {
        &self.sources[point.source]
    }

    pub(crate) fn label(&self, point: &Point) -> &str {
        &self.targets[point.target].label
    }

    /// `nova (emulated) at numjobs=4`.
    pub(crate) fn heading(&self, point: &Point, common: &Marks, settings: &[Parameter]) -> String {
        let (label, load) = (self.marked_label(&[point], common), point.describe(settings));
        if load.is_empty() { label } else { format!("{label} at {load}") }
    }

    /// The label of the one target of `points`, with each of their marks that is not `common`.
    pub(crate) fn marked_label(&self, points: &[&Point], common: &Marks) -> String {
        marked(points.first().map_or("", |point| self.label(point)), points, common)
    }
}

/// `label`, with each mark of `points` that is not `common`.
pub(crate) fn marked(label: &str, points: &[&Point], common: &Marks) -> String {
    let marks = Mark::iter()
        .filter(|mark| !common.contains(mark) && points.iter().any(|point| point.has(*mark)));
    let marks: String = marks.map(|mark| format!(" ({})", mark.word())).collect();
    format!("{label}{marks}")
}

/// A limit that a strategy lacks is no reason to drop the strategy.
fn is_kept(point: &Point, parameter: &Parameter, values: &[Value]) -> bool {
    let value = point.setting(&parameter.key);
    values.contains(value) || (*value == Value::Absent && parameter.is_of_target)
}
