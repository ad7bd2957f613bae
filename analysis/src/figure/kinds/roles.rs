//! What each swept parameter becomes: the x axis, the columns, or one figure
//! for each of its values.

use std::collections::{BTreeMap, BTreeSet};

use strum::IntoEnumIterator;

use crate::figure::draw::{Arrangement, Axis, Entry, Look, Panel, Style, Swatch};
use crate::figure::{Figure, Figures};
use crate::metric::Metric;
use crate::options::FigureOptions;
use crate::parameter::{Parameter, Value, describe};
use crate::statistics::Estimate;
use crate::summary::{Point, Summary, common_marks, values};
use crate::table::Frame;
use crate::words::list;

/// The first of these that is swept goes on the x axis.
const X_CHOICES: [Parameter; 6] = [
    Parameter::Numjobs,
    Parameter::Bs,
    Parameter::Size,
    Parameter::Fsync,
    Parameter::Fdatasync,
    Parameter::Rw,
];
/// Of one kind.
const MAX_FIGURES: usize = 100;

/// The points of one figure.
pub(super) struct Group<'a> {
    pub(super) summary: &'a Summary<'a>,
    pub(super) options: &'a FigureOptions,
    name: String,
    pub(super) x: Parameter,
    /// Whether x is swept, or else only tells the targets apart.
    pub(super) is_swept: bool,
    columns: Option<Parameter>,
    /// With those whose runs all failed.
    pub(super) points: Vec<&'a Point<'a>>,
}

/// One for each figure in which a point `has_data`.
pub(super) fn groups<'a>(
    summary: &'a Summary,
    options: &'a FigureOptions,
    has_data: impl Fn(&Point) -> bool,
    figures: &mut Figures,
) -> Vec<Group<'a>> {
    let stem = options.name.as_deref().unwrap_or(options.kind.name());
    let swept = Vec::from_iter(Parameter::iter().filter(|&p| summary.varies_within_a_target(p)));
    let mut choices =
        X_CHOICES.iter().chain(&swept).copied().filter(|&x| Some(x) != options.columns.flatten());
    let x = options.x.or_else(|| choices.find(|x| swept.contains(x))).unwrap_or(Parameter::Numjobs);
    let usual = Some(Parameter::Numa).filter(|numa| swept.contains(numa));
    let mut columns = options.columns.unwrap_or(usual).filter(|&columns| columns != x);
    let count = columns.map_or(1, |columns| values(&summary.points, columns).len());
    if let Some(dropped) = columns.take_if(|_| !Arrangement::Matrix(count).fits(options.width))
        && options.columns.is_some()
    {
        figures.warnings.push(format!("{count} columns for `{}` do not fit the width of {stem}, so each is a figure; raise `width`, or choose some with `only`", dropped.key()));
    }

    let splitting = Vec::from_iter(swept.iter().copied().filter(|&p| p != x && Some(p) != columns));
    let mut by_settings: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for point in &summary.points {
        by_settings
            .entry(Vec::from_iter(splitting.iter().map(|&p| point.setting(p))))
            .or_default()
            .push(point);
    }
    by_settings.retain(|_, points| points.iter().any(|point| has_data(point)));
    if by_settings.len() > MAX_FIGURES {
        figures.warnings.push(format!(
            "only the first {MAX_FIGURES} of {} figures are drawn for {stem}; choose others with `only` in [report]",
            by_settings.len()
        ));
    }
    let group = |(settings, points): (Vec<_>, _)| {
        let settings = describe(splitting.iter().copied().zip(settings)).replace(' ', "");
        Group {
            summary,
            options,
            name: format!("{stem} {settings}"),
            x,
            is_swept: swept.contains(&x),
            columns,
            points,
        }
    };
    by_settings.into_iter().take(MAX_FIGURES).map(group).collect()
}

/// In the unit that its axis shows.
pub(super) fn shown(point: &Point, metric: Metric) -> Option<Estimate> {
    Some(point.estimate(metric)?.per(metric.shown_unit().1))
}

impl<'a> Group<'a> {
    pub(super) fn has(&self, metric: Metric) -> bool {
        self.points.iter().any(|point| point.estimate(metric).is_some())
    }

    /// From all columns, so that they can be compared by eye.
    pub(super) fn axis(&self, metric: Metric) -> Axis {
        let estimates = Vec::from_iter(self.points.iter().filter_map(|point| shown(point, metric)));
        Axis::measured(
            &estimates,
            metric.label(),
            metric.shown_unit().0,
            &self.options.axes.of(metric.key()),
        )
    }

    /// The heading and the points of each column that has any.
    pub(super) fn columns(&self) -> Vec<(Option<String>, Vec<&'a Point<'a>>)> {
        let measured = || self.points.iter().copied().filter(|point| point.ok_runs() > 0);
        let Some(parameter) = self.columns else { return vec![(None, measured().collect())] };
        let column = |value: &Value| {
            let heading = match (parameter, value) {
                (Parameter::Numa, Value::Count(node)) => format!("node {node}"),
                (Parameter::Numa | Parameter::Rw, word) => word.to_string(),
                _ => format!("{}={value}", parameter.key()),
            };
            (Some(heading), measured().filter(|point| point.setting(parameter) == value).collect())
        };
        values(measured(), parameter).into_iter().map(column).collect()
    }

    /// Those that have any of `metrics`, as indexes into the summary's.
    pub(super) fn targets(&self, metrics: &[Metric]) -> BTreeSet<usize> {
        let drawn = self
            .points
            .iter()
            .filter(|point| metrics.iter().any(|&metric| point.estimate(metric).is_some()));
        drawn.map(|point| point.target).collect()
    }

    pub(super) fn style(&self, target: usize) -> Style {
        Style(self.summary.targets[target].place)
    }

    /// `wanted` has the metrics that were left out too, for the caption to explain.
    pub(super) fn figure(
        &self,
        wanted: &[Metric],
        look: Look,
        panels: Vec<Panel>,
        data: Frame,
    ) -> Figure {
        let (summary, marks) = (self.summary, common_marks(&self.points));
        let entry = |target| {
            let own = Vec::from_iter(
                self.points
                    .iter()
                    .copied()
                    .filter(|point| point.target == target && point.ok_runs() > 0),
            );
            Entry {
                label: summary.marked_label(&own, &marks),
                swatch: Swatch::Curve(self.style(target), look),
            }
        };
        let mut caption = summary.caption(&self.points, wanted);
        let mut hidden = summary.loads_differ_in(&self.points);
        hidden.retain(|&parameter| parameter != self.x && Some(parameter) != self.columns);
        let hidden = Vec::from_iter(hidden.iter().map(|parameter| parameter.key()));
        caption.extend(
            (!hidden.is_empty()).then(|| format!("The targets differ in {}.", hidden.join(", "))),
        );
        let warnings = BTreeSet::from_iter(
            self.points.iter().flat_map(|point| point.warnings()).map(|warning| warning.code()),
        );
        caption.extend(
            (!warnings.is_empty())
                .then(|| format!("Warnings: {}.", list(&Vec::from_iter(warnings), usize::MAX))),
        );
        Figure {
            name: self.name.clone(),
            title: summary.title(&self.points),
            caption,
            legend: self.targets(wanted).into_iter().map(entry).collect(),
            marks,
            panels,
            arrangement: self
                .columns
                .map_or(Arrangement::Metrics, |_| Arrangement::Matrix(self.columns().len())),
            data,
            options: self.options.clone(),
        }
    }

    /// A row for each point that is drawn, with the columns of `summary.csv`.
    pub(super) fn data(&self, metrics: &[Metric]) -> anyhow::Result<(Vec<&'a Point<'a>>, Frame)> {
        let mut points = self.points.clone();
        points.retain(|point| metrics.iter().any(|&metric| point.estimate(metric).is_some()));
        let mut settings = self.summary.swept.clone();
        settings.extend((!settings.contains(&self.x)).then_some(self.x));
        let frame = Frame::of_points(self.summary, &points, &settings)?;
        let add = |frame: Frame, &metric: &Metric| {
            frame.estimates(metric.column(), points.iter().map(|point| point.estimate(metric)))
        };
        let frame = metrics.iter().try_fold(frame, add)?.marks(&points)?;
        Ok((points, frame))
    }
}
