//! The efficiency grid: a panel for each metric and NUMA placement, and a line
//! for each target. Other swept parameters give a figure for each of their values.

use std::collections::{BTreeMap, BTreeSet};

use pmbench_schema::text::file_name;

use super::Figure;
use super::axis::Axis;
use super::panel::{Curve, Panel};
use super::style::Style;
use crate::marks::Mark;
use crate::metric::Metric;
use crate::parameter::{Parameter, Value, describe};
use crate::summary::{Point, Summary, common_marks, values};

const METRICS: [Metric; 4] =
    [Metric::Bandwidth, Metric::Power, Metric::EnergyCost, Metric::CpuCost];
/// The first of these that is swept goes on the x axis.
const X_CHOICES: [Parameter; 6] = [
    Parameter::Numjobs,
    Parameter::Bs,
    Parameter::Size,
    Parameter::Fsync,
    Parameter::Fdatasync,
    Parameter::Rw,
];
const MAX_COLUMNS: usize = 4;
const MAX_FIGURES: usize = 100;

pub(crate) fn all<'a>(summary: &'a Summary) -> impl Iterator<Item = Figure> + 'a {
    let roles = Roles::new(summary);
    let groups = roles.groups(summary).into_iter().take(MAX_FIGURES);
    let mut names = BTreeSet::new();
    groups.map(move |(settings, points)| {
        let settings = describe(roles.splitting.iter().copied().zip(settings));
        let stem = file_name(&format!("efficiency {}", settings.replace(' ', "")));
        // Rounded durations and shortened names can coincide.
        let name =
            if names.insert(stem.clone()) { stem } else { format!("{stem}-{}", names.len()) };
        names.insert(name.clone());
        roles.figure(summary, name, &points)
    })
}

/// A warning if not all figures are drawn.
pub(crate) fn excess(summary: &Summary) -> Option<String> {
    let figures = Roles::new(summary).groups(summary).len();
    (figures > MAX_FIGURES).then(|| {
        format!("only the first {MAX_FIGURES} of {figures} figures are drawn; summary.csv has all points")
    })
}

/// What each swept parameter becomes.
struct Roles {
    x: Parameter,
    /// Whether x is swept, or else only tells the targets apart.
    is_swept: bool,
    numa_columns: bool,
    splitting: Vec<Parameter>,
}

impl Roles {
    fn new(summary: &Summary) -> Self {
        // What differs only between targets, as between the jobs of a job file, is no sweep.
        let varies = |&parameter: &Parameter| {
            summary
                .points
                .chunk_by(|a, b| a.target == b.target)
                .any(|points| values(points, parameter).len() > 1)
        };
        let swept = &Vec::from_iter(summary.swept.iter().copied().filter(varies));
        let choices = X_CHOICES.iter().chain(swept).copied();
        let x = choices.into_iter().find(|x| swept.contains(x)).unwrap_or(Parameter::Numjobs);
        let placements = values(&summary.points, Parameter::Numa).len();
        let numa_columns = x != Parameter::Numa
            && swept.contains(&Parameter::Numa)
            && (2..=MAX_COLUMNS).contains(&placements);
        let splits = |&p: &Parameter| p != x && !(p == Parameter::Numa && numa_columns);
        let is_swept = swept.contains(&x);
        Self {
            x,
            is_swept,
            numa_columns,
            splitting: swept.iter().copied().filter(splits).collect(),
        }
    }

    /// The points of each figure that has something to show.
    fn groups<'a>(&self, summary: &'a Summary) -> BTreeMap<Vec<&'a Value>, Vec<&'a Point<'a>>> {
        let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
        // A command has no load to draw it against.
        for point in summary.points.iter().filter(|point| point.runs[0].numjobs.is_some()) {
            let settings = self.splitting.iter().map(|&parameter| point.setting(parameter));
            groups.entry(settings.collect()).or_default().push(point);
        }
        groups.retain(|_, points| METRICS.iter().any(|&metric| has(points, metric)));
        groups
    }

    fn figure(&self, summary: &Summary, name: String, points: &[&Point]) -> Figure {
        let measured: Vec<_> = points.iter().copied().filter(|point| point.ok_runs() > 0).collect();
        let targets: BTreeSet<_> = measured.iter().map(|point| point.target).collect();
        let common = common_marks(points);
        let entry = |&target: &usize| {
            let own = |mark: &Mark| measured.iter().any(|p| p.target == target && p.has(*mark));
            let marks = Mark::ALL.iter().filter(|mark| own(mark) && !common.contains(mark));
            let marks: String = marks.map(|mark| format!(" ({})", mark.word())).collect();
            (format!("{}{marks}", summary.targets[target]), Style(target))
        };

        let mut caption = summary.caption(points);
        let warnings: BTreeSet<_> =
            points.iter().flat_map(|p| p.warnings()).map(|w| w.code()).collect();
        if !warnings.is_empty() {
            caption.push(format!("Warnings: {}.", Vec::from_iter(warnings).join(", ")));
        }
        Figure {
            name,
            title: summary.title(points),
            legend: targets.iter().map(entry).collect(),
            rows: self.rows(points, &measured, &targets),
            caption: caption.join(" "),
        }
    }

    fn rows(
        &self,
        points: &[&Point],
        measured: &[&Point],
        targets: &BTreeSet<usize>,
    ) -> Vec<Vec<Panel>> {
        let xs = Vec::from_iter(values(points.iter().copied(), self.x));
        let joined = self.is_swept
            && xs.len() > 1
            && self.x != Parameter::Numa
            && xs.iter().all(|x| x.number().is_some());
        let panel = |metric: Metric, numa: Option<&Value>| {
            let curve = |&target: &usize| {
                let mut estimates = vec![None; xs.len()];
                for point in measured.iter().filter(|point| point.target == target) {
                    if let Ok(at) = xs.binary_search(&point.setting(self.x))
                        && numa.is_none_or(|numa| point.setting(Parameter::Numa) == numa)
                    {
                        estimates[at] = point.estimate(metric);
                    }
                }
                Curve { style: Style(target), estimates }
            };
            // From all columns, so that they can be compared by eye.
            let y =
                Axis::measured(&Vec::from_iter(measured.iter().filter_map(|p| p.estimate(metric))));
            let scale = if y.logarithmic { ", log" } else { "" };
            Panel {
                heading: numa.map(|numa| match numa {
                    Value::Count(node) => format!("node {node}"),
                    _ => numa.to_string(),
                }),
                x: Axis::swept(&xs, joined),
                x_label: Some(self.x.label().into()),
                y_label: Some(format!("{} ({}{scale})", metric.label(), metric.unit())),
                y,
                joined,
                curves: targets.iter().map(curve).collect(),
            }
        };

        let metrics: Vec<_> = METRICS.into_iter().filter(|&metric| has(points, metric)).collect();
        let placements = values(measured.iter().copied(), Parameter::Numa);
        if !self.numa_columns {
            let row = |pair: &[Metric]| pair.iter().map(|&metric| panel(metric, None)).collect();
            return metrics.chunks(2).map(row).collect();
        }
        let row = |(row, &metric): (usize, &Metric)| {
            let panels = placements.iter().enumerate().map(|(column, numa)| {
                let mut panel = panel(metric, Some(numa));
                panel.heading.take_if(|_| row > 0);
                panel.x_label.take_if(|_| row + 1 < metrics.len());
                panel.y_label.take_if(|_| column > 0);
                panel
            });
            panels.collect()
        };
        metrics.iter().enumerate().map(row).collect()
    }
}

fn has(points: &[&Point], metric: Metric) -> bool {
    points.iter().any(|point| point.estimate(metric).is_some())
}
