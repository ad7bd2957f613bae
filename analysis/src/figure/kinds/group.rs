//! The points of one figure, by column and by series, with its legend, caption and data.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;

use super::roles::Roles;
use crate::figure::Figure;
use crate::figure::draw::{Arrangement, Axis, Entry, Look, Panel, Style, Swatch};
use crate::frame::Frame;
use crate::metric::Metric;
use crate::options::FigureOptions;
use crate::parameter::{Parameter, Value, describe, key, keys_of};
use crate::statistics::Estimate;
use crate::summary::{Point, Summary, common_marks, marked, values};
use crate::words::list;

/// Of one kind.
const MAX_FIGURES: usize = 100;

pub(super) type Points<'a> = Vec<&'a Point<'a>>;

pub(super) struct Group<'a> {
    pub(super) summary: &'a Summary<'a>,
    pub(super) options: &'a FigureOptions,
    pub(super) roles: &'a Roles,
    name: String,
    /// With those whose runs all failed.
    pub(super) points: Points<'a>,
}

/// One for each figure in which a point `has_data`. Their names start with `stem`.
pub(super) fn groups<'a>(
    summary: &'a Summary,
    options: &'a FigureOptions,
    roles: &'a Roles,
    stem: &str,
    has_data: impl Fn(&Point) -> bool,
    warnings: &mut Vec<String>,
) -> Vec<Group<'a>> {
    let mut by_settings: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for point in &summary.points {
        by_settings.entry(point.settings(&roles.splitting)).or_default().push(point);
    }
    by_settings.retain(|_, points| points.iter().any(|point| has_data(point)));
    if by_settings.len() > MAX_FIGURES {
        warnings.push(format!(
            "only the first {MAX_FIGURES} of {} figures are drawn for {stem}; choose others with `only` in [report]",
            by_settings.len()
        ));
    }
    let group = |(settings, points): (Vec<_>, _)| {
        let settings = describe(roles.splitting.iter().zip(settings)).replace(' ', "");
        Group { summary, options, roles, name: format!("{stem} {settings}"), points }
    };
    by_settings.into_iter().take(MAX_FIGURES).map(group).collect()
}

/// In the unit that its axis shows.
pub(super) fn shown(point: &Point, metric: &Metric) -> Option<Estimate> {
    Some(point.estimate(metric)?.per(metric.shown_unit().1))
}

/// `points` by their value of `parameter`; all together without one.
pub(super) fn split_by<'a>(
    points: &[&'a Point<'a>],
    parameter: Option<&Parameter>,
) -> BTreeMap<&'a Value, Points<'a>> {
    let mut parts = BTreeMap::<_, Vec<_>>::new();
    for &point in points {
        let value = parameter.map_or(&Value::Absent, |parameter| point.setting(&parameter.key));
        parts.entry(value).or_default().push(point);
    }
    parts
}

impl<'a> Group<'a> {
    /// Those of `wanted` that a point has.
    pub(super) fn present(&self, wanted: &[Metric]) -> Vec<Metric> {
        let has =
            |metric: &&Metric| self.points.iter().any(|point| point.estimate(metric).is_some());
        wanted.iter().filter(has).cloned().collect()
    }

    fn measured(&self) -> Points<'a> {
        self.points.iter().copied().filter(|point| point.ok_runs() > 0).collect()
    }

    /// From all columns, so that they can be compared by eye.
    pub(super) fn axis(&self, metric: &Metric) -> Axis {
        let estimates = Vec::from_iter(self.points.iter().filter_map(|point| shown(point, metric)));
        let options = self.options.axes.of_metric(metric);
        Axis::measured(&estimates, &metric.label, metric.shown_unit().0, &options)
    }

    /// The heading and the points of each column that has any.
    pub(super) fn columns(&self) -> Vec<(Option<String>, Points<'a>)> {
        let Some(parameter) = &self.roles.columns else { return vec![(None, self.measured())] };
        let common = common_marks(&self.points);
        let column = |(value, points): (&Value, Points<'a>)| {
            let heading = match parameter.key.as_str() {
                key::TARGET => self.summary.marked_label(&points, &common),
                _ => name_of(parameter, value),
            };
            (Some(heading), points)
        };
        split_by(&self.measured(), Some(parameter)).into_iter().map(column).collect()
    }

    /// The value and the style of each series that has any of `metrics`.
    pub(super) fn series(&self, metrics: &[Metric]) -> Vec<(&'a Value, Style)> {
        let mut drawn = self.points.clone();
        drawn.retain(|point| point.has_any(metrics));
        let (series, data) = (self.roles.series.as_ref(), &self.summary.data);
        let levels = data.parameters.iter().position(|parameter| Some(parameter) == series);
        // A series keeps its look whatever is selected.
        let style = |(value, points): (&'a Value, Points)| {
            let place = match (levels, series) {
                (Some(at), _) => data.levels[at].partition_point(|level| level < value),
                (None, Some(_)) => self.summary.targets[points[0].target].place,
                (None, None) => 0,
            };
            (value, Style(place))
        };
        split_by(&drawn, series).into_iter().map(style).collect()
    }

    fn legend(&self, metrics: &[Metric], look: Look) -> Vec<Entry> {
        let Some(parameter) = &self.roles.series else { return Vec::new() };
        let (common, points) =
            (common_marks(&self.points), split_by(&self.measured(), Some(parameter)));
        let entry = |(value, style): (&Value, Style)| {
            let label = match parameter.key.as_str() {
                key::TARGET => self.summary.marked_label(&points[value], &common),
                // The names of the targets have the marks.
                _ if self.shows_targets() => name_of(parameter, value),
                _ => marked(&name_of(parameter, value), &points[value], &common),
            };
            Entry { label, swatch: Swatch::Curve(style, look) }
        };
        self.series(metrics).into_iter().map(entry).collect()
    }

    fn shown_parameters(&self) -> impl Iterator<Item = &Parameter> {
        let Roles { x, columns, series, .. } = self.roles;
        [x].into_iter().chain(columns).chain(series)
    }

    fn shows_targets(&self) -> bool {
        self.shown_parameters().any(|parameter| parameter.key == key::TARGET)
    }

    fn caption(&self, wanted: &[Metric]) -> Vec<String> {
        let mut caption = self.summary.caption(&self.points, wanted);
        let mut hidden = self.summary.loads_differ_in(&self.points);
        hidden.retain(|parameter| self.shown_parameters().all(|shown| shown != parameter));
        let (followers, of_targets): (Vec<_>, Vec<_>) =
            hidden.into_iter().partition(|parameter| self.roles.followers.contains(parameter));
        if !of_targets.is_empty() {
            caption.push(format!("The targets differ in {}.", keys_of(&of_targets)));
        }
        if !followers.is_empty() {
            caption.push(format!("The points also differ in {}.", keys_of(&followers)));
        }
        let warnings = self.points.iter().flat_map(|point| point.warnings());
        let codes = Vec::from_iter(BTreeSet::from_iter(warnings.map(|warning| warning.code())));
        if !codes.is_empty() {
            caption.push(format!("Warnings: {}.", list(&codes, usize::MAX)));
        }
        caption
    }

    /// `wanted` has the metrics that were left out too, for the caption to explain.
    pub(super) fn figure(
        &self,
        wanted: &[Metric],
        look: Look,
        panels: Vec<Panel>,
        data: Frame,
    ) -> Figure {
        let mut title = self.summary.title(&self.points);
        if !self.shows_targets() {
            title += &format!(" on {}", self.summary.label(self.points[0]));
        }
        let arrangement = match &self.roles.columns {
            Some(parameter) => Arrangement::Matrix(values(self.measured(), &parameter.key).len()),
            None => Arrangement::Metrics,
        };
        Figure {
            name: self.name.clone(),
            title,
            caption: self.caption(wanted),
            legend: self.legend(wanted, look),
            marks: common_marks(&self.points),
            panels,
            arrangement,
            data,
            options: self.options.clone(),
        }
    }

    /// A row for each point that is drawn, with the columns of `summary.csv`.
    pub(super) fn data(&self, metrics: &[Metric]) -> Result<(Points<'a>, Frame)> {
        let mut points = self.points.clone();
        points.retain(|point| point.has_any(metrics));
        let (mut settings, x) = (self.summary.swept.clone(), &self.roles.x);
        if !settings.contains(x) && self.summary.data.parameters.contains(x) {
            settings.push(x.clone());
        }
        let frame = Frame::of_points(self.summary, &points, &settings)?;
        let add = |frame: Frame, metric: &Metric| {
            frame.estimates(&metric.column, points.iter().map(|point| point.estimate(metric)))
        };
        let frame = metrics.iter().try_fold(frame, add)?.marks(&points)?;
        Ok((points, frame))
    }
}

/// For a heading or a legend.
fn name_of(parameter: &Parameter, value: &Value) -> String {
    match (parameter.key.as_str(), value) {
        (key::NUMA, Value::Count(node)) => format!("node {node}"),
        (key::NUMA | key::RW, word) => word.to_string(),
        (key, _) => format!("{key}={value}"),
    }
}
