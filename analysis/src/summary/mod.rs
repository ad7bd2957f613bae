//! Runs, grouped into targets and points.

mod caption;
mod point;
mod target;
#[cfg(test)]
pub(crate) mod tests;

use std::collections::{BTreeMap, HashMap};

use pmbench_schema::{Results, Run, Status};
pub(crate) use point::{Point, common_marks, values};
use strum::IntoEnumIterator;
use target::{Target, Targets};

use crate::input::Source;
use crate::marks::Mark;
use crate::metric::Metric;
use crate::options::Selection;
use crate::parameter::{Parameter, Value};
use crate::words::distinct;

pub(crate) struct Summary<'a> {
    pub(crate) sources: &'a [Source],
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
    pub(crate) fn new(sources: &'a [Source]) -> Self {
        Self::with_axes(sources, &[])
    }

    /// A setting of targets that is among `axes` is treated as one of their loads.
    pub(crate) fn with_axes(sources: &'a [Source], axes: &[Parameter]) -> Self {
        let splitting = Vec::from_iter(
            Parameter::OF_TARGETS.into_iter().filter(|parameter| !axes.contains(parameter)),
        );
        let targets = Targets::find(sources, splitting.clone());
        let mut groups: BTreeMap<_, Vec<&Run>> = BTreeMap::new();
        for (at, source) in sources.iter().enumerate() {
            for run in &source.results.runs {
                let settings = Parameter::all_of(run);
                groups.entry((targets.place_of(at, run), settings)).or_default().push(run);
            }
        }
        let points =
            groups.into_iter().map(|((target, settings), runs)| Point::new(target, settings, runs));
        let mut points: Vec<_> = points.collect();
        let is_swept = |&length: &Parameter| {
            points
                .chunk_by(|a, b| a.target == b.target)
                .any(|points| values(points, length).len() > 1)
        };
        let lengths = Vec::from_iter(
            [Parameter::Runtime, Parameter::RampTime]
                .into_iter()
                .filter(|length| !is_swept(length)),
        );
        for point in &mut points {
            lengths
                .iter()
                .chain(&splitting)
                .for_each(|&parameter| point.load[parameter as usize] = Value::Absent);
        }
        Self::of(sources, targets.all, points, splitting)
    }

    fn of(
        sources: &'a [Source],
        targets: Vec<Target<'a>>,
        points: Vec<Point<'a>>,
        splitting: Vec<Parameter>,
    ) -> Self {
        let varies = |&parameter: &Parameter| {
            // A share of reads that only the mixed patterns have is no sweep.
            let values = values(&points, parameter).into_iter();
            values
                .filter(|value| **value != Value::Absent || parameter != Parameter::Rwmixread)
                .count()
                > 1
        };
        let swept: Vec<_> = Parameter::iter()
            .filter(|parameter| !splitting.contains(parameter))
            .filter(varies)
            .collect();
        Self {
            sources,
            targets,
            points,
            ever_swept: swept.clone(),
            swept,
            splitting,
            is_narrowed: false,
        }
    }

    pub(crate) fn select(&self, selection: &Selection) -> Self {
        let named = |name| {
            self.targets
                .iter()
                .enumerate()
                .filter(move |(_, t)| t.answers_to(name))
                .map(|(at, _)| at)
        };
        let chosen = match &selection.targets {
            Some(names) => distinct(names.iter().flat_map(|name| named(name.as_str()))),
            None => (0..self.targets.len()).collect(),
        };
        let relabelled = |&at: &usize| {
            let mut target = self.targets[at].clone();
            for (name, label) in &selection.labels {
                target.relabel(name, label);
            }
            target
        };
        let is_wanted = |point: &&Point| {
            selection.only.iter().all(|(parameter, values)| is_kept(point, *parameter, values))
        };
        let points = chosen.iter().enumerate().flat_map(|(target, &at)| {
            self.points_of(at)
                .iter()
                .filter(is_wanted)
                .map(move |point| point.clone().of_target(target))
        });
        let selected = Self::of(
            self.sources,
            chosen.iter().map(relabelled).collect(),
            points.collect(),
            self.splitting.clone(),
        );
        let is_narrowed = selection.targets.is_some() || !selection.only.is_empty();
        Self { ever_swept: self.ever_swept.clone(), is_narrowed, ..selected }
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
    pub(crate) fn varies_within_a_target(&self, parameter: Parameter) -> bool {
        let mut targets = self.points.chunk_by(|a, b| a.target == b.target);
        self.swept.contains(&parameter) && targets.any(|points| values(points, parameter).len() > 1)
    }

    /// Of each target with a meter, the point with the most jobs and the largest blocks.
    pub(crate) fn heaviest(&self) -> Vec<&Point<'a>> {
        let of_target = |target| {
            let metered = self
                .points_of(target)
                .iter()
                .filter(|point| point.estimate(Metric::Power).is_some());
            metered
                .rev()
                .max_by_key(|point| [Parameter::Numjobs, Parameter::Bs].map(|p| point.setting(p)))
        };
        (0..self.targets.len()).filter_map(of_target).collect()
    }

    /// The settings in which the loads of `points` differ.
    pub(crate) fn loads_differ_in(&self, points: &[&Point]) -> Vec<Parameter> {
        let differs = |&p: &Parameter| {
            points.iter().any(|point| point.load[p as usize] != points[0].load[p as usize])
        };
        self.swept.iter().copied().filter(differs).collect()
    }

    /// The rows of another file that belong to each point, in groups of one name.
    /// `key` gives a row's run and name, or passes over it.
    pub(crate) fn rows_by_point<R>(
        &self,
        file: fn(&Results) -> &Vec<R>,
        key: fn(&R) -> Option<(u32, &String)>,
    ) -> Vec<(&Point<'a>, Vec<&'a R>)> {
        let mut by_run: HashMap<_, Vec<_>> = HashMap::new();
        for (at, source) in self.sources.iter().enumerate() {
            for (row, (run, name)) in
                file(&source.results).iter().filter_map(|row| Some((row, key(row)?)))
            {
                by_run.entry((at, run)).or_default().push((name, row));
            }
        }
        let mut groups = Vec::new();
        for point in &self.points {
            let ok = point.runs.iter().filter(|run| run.status == Status::Ok);
            let rows =
                ok.filter_map(|run| by_run.get(&(self.targets[point.target].source, run.run)));
            let rows: Vec<_> = rows.flatten().collect();
            for name in distinct(rows.iter().map(|(name, _)| name)) {
                groups.push((
                    point,
                    rows.iter().filter(|(own, _)| own == name).map(|(_, row)| *row).collect(),
                ));
            }
        }
        groups
    }

    pub(crate) fn source(&self, point: &Point) -> &'a Source {
        &self.sources[self.targets[point.target].source]
    }

    pub(crate) fn label(&self, point: &Point) -> &str {
        &self.targets[point.target].label
    }

    /// `nova (emulated) at numjobs=4`.
    pub(crate) fn heading(&self, point: &Point, common: &[Mark], settings: &[Parameter]) -> String {
        let (label, load) = (self.marked_label(&[point], common), point.describe(settings));
        if load.is_empty() { label } else { format!("{label} at {load}") }
    }

    /// The label of the one target of `points`, with each of their marks that is not `common`.
    pub(crate) fn marked_label(&self, points: &[&Point], common: &[Mark]) -> String {
        let marks = Mark::iter()
            .filter(|mark| !common.contains(mark) && points.iter().any(|point| point.has(*mark)));
        let marks: String = marks.map(|mark| format!(" ({})", mark.word())).collect();
        format!("{}{marks}", points.first().map_or("", |point| self.label(point)))
    }
}

/// A limit that a strategy lacks is no reason to drop the strategy.
fn is_kept(point: &Point, parameter: Parameter, values: &[Value]) -> bool {
    let value = point.setting(parameter);
    values.contains(value)
        || (*value == Value::Absent && Parameter::OF_TARGETS.contains(&parameter))
}
