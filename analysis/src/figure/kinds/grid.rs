//! A row for each metric, over one parameter: lines where that is a scale, as in the thesis's
//! Figures 4.7 and 5.2, and bars where it is not.

use anyhow::Result;

use super::group::{Group, Points, Series, groups, split_by};
use super::roles::Roles;
use super::wording::subject;
use super::{View, asked_metrics, by_basis};
use crate::figure::draw::{Axis, Curve, Dot, Look, Panel};
use crate::figure::{Figure, Figures};
use crate::metric::{Metric, names};
use crate::options::{Kind, axes};
use crate::parameter::{Parameter, Value, key};
use crate::summary::{Point, Summary};

pub(in crate::figure) fn grids(
    summary: &Summary,
    view: &View,
    figures: &mut Figures,
) -> Result<()> {
    let options = view.options;
    // One command has neither a load nor a rival to be drawn against.
    if !options.is_asked() && matches!(&summary.points[..], [only] if only.jobs().is_none()) {
        return Ok(());
    }
    let mut draw = |summary: &Summary, stem: &str, wanted: &[Metric]| {
        let summary = summary.concerning(wanted);
        let roles = Roles::assign(&summary, options, &mut figures.warnings)?;
        let has_data = |point: &Point| wanted.iter().any(|it| view.reading(point, it).is_some());
        for group in groups(&summary, view, &roles, stem, has_data, &mut figures.warnings) {
            figures.push(grid(&group, wanted)?);
        }
        Ok(())
    };
    if let Some(asked) = asked_metrics(summary, options) {
        return draw(summary, options.stem(), &asked);
    }
    if options.kind == Kind::Latency {
        let percentiles =
            [&names::LATENCY_P50, &names::LATENCY_P90, &names::LATENCY_P99, &names::LATENCY_P999];
        return draw(summary, options.stem(), &percentiles.map(Metric::clone));
    }
    for (basis, part, stem) in by_basis(summary, options) {
        let mut wanted = vec![basis.rate(), &names::POWER, basis.energy_cost(), basis.cpu_cost()];
        if part.bases().is_empty() {
            wanted.extend([&names::SECONDS, &names::CPU_SECONDS]);
        }
        draw(&part, &stem, &Vec::from_iter(wanted.into_iter().cloned()))?;
    }
    Ok(())
}

/// What stands along x, and what the series are.
struct Plan<'a> {
    look: Look,
    along_x: Option<&'a Parameter>,
    series: Option<&'a Parameter>,
    /// One for each tick.
    values: Vec<&'a Value>,
    axis: Axis,
}

impl<'a> Plan<'a> {
    fn new(group: &Group<'a>) -> Self {
        let (roles, options) = (group.roles, group.view.options);
        let (mut along_x, mut series) = (Some(&roles.x), roles.series.as_ref());
        let xs = Vec::from_iter(split_by(&group.points, along_x).into_keys());
        let are_numbers = roles.x.is_scale() && xs.iter().all(|x| x.number().is_some());
        let look = if !roles.has_x || xs.len() == 1 {
            along_x = series;
            Look::Bars
        } else if roles.x.key == key::TARGET && series.is_none() {
            series = along_x;
            Look::Bars
        } else if roles.is_swept && are_numbers && options.kind != Kind::Bars {
            Look::Joined
        } else {
            Look::GroupedBars
        };

        let by_tick = split_by(&group.points, along_x);
        let values = Vec::from_iter(by_tick.keys().copied());
        let name = along_x.filter(|it| it.key != key::TARGET).map_or("", |it| &it.label);
        let axis_options = options.axes.of(axes::X);
        let axis = if look == Look::Joined {
            Axis::swept(&values, name, &axis_options)
        } else {
            let label = |(value, points): (&&Value, &Points)| {
                along_x.map(|it| group.tick_of(it, value, points)).unwrap_or_default()
            };
            let labels = by_tick.iter().map(label).collect();
            Axis::cases(labels, are_numbers && look == Look::GroupedBars, name, &axis_options)
        };
        Self { look, along_x, series, values, axis }
    }

    fn tick_of(&self, point: &Point) -> Option<usize> {
        let value = self.along_x.map_or(&Value::Absent, |parameter| point.setting(&parameter.key));
        self.values.binary_search(&value).ok()
    }

    /// Of the `points` of one series in one panel.
    fn dots(&self, view: &View, points: &[&Point], metric: &Metric) -> Vec<Dot> {
        let placed =
            points.iter().filter_map(|it| Some((self.tick_of(it)?, view.reading(it, metric))));
        let mut placed = Vec::from_iter(placed);
        placed.sort_by_key(|&(tick, _)| tick);
        let mut dots = Vec::new();
        for (at, &(tick, reading)) in placed.iter().enumerate() {
            let x = self.axis.ticks[tick].0;
            // A load that was never run breaks a line too.
            if self.look == Look::Joined && at > 0 && placed[at - 1].0 + 1 < tick {
                dots.push(Dot::new(x, None));
            }
            dots.push(Dot::new(x, reading));
        }
        dots
    }

    fn curves(
        &self,
        view: &View,
        series: &[Series],
        points: &[&Point],
        metric: &Metric,
    ) -> Vec<Curve> {
        let mut by_series = split_by(points, self.series);
        let mut curves = Vec::new();
        for series in series {
            let own = by_series.remove(series.value).unwrap_or_default();
            curves.push(series.curve(self.look, self.dots(view, &own, metric)));
        }
        // A series without any value has no curve, but still has its tick, which gets a cross.
        if let (Look::Bars, Some(last)) = (self.look, curves.last_mut()) {
            last.dots.extend(by_series.values().flat_map(|points| self.dots(view, points, metric)));
        }
        curves
    }
}

fn grid(group: &Group, wanted: &[Metric]) -> Result<Figure> {
    let (metrics, view, plan) = (group.present(wanted), group.view, Plan::new(group));
    let has_data = |point: &Point| metrics.iter().any(|it| view.reading(point, it).is_some());
    let (series, columns) = (group.series(plan.series, has_data), group.columns());
    let mut panels = Vec::new();
    for metric in &metrics {
        let y = group.axis(metric, plan.look);
        for (heading, points) in &columns {
            panels.push(Panel {
                heading: heading.clone(),
                x: plan.axis.clone(),
                y: y.clone(),
                curves: plan.curves(view, &series, points, metric),
                guides: Vec::new(),
            });
        }
    }
    // The data has the energy costs that are not drawn too.
    let mut measured = wanted.to_vec();
    measured.retain(|metric| group.points.iter().any(|point| point.estimate(metric).is_some()));
    let (_, data) = group.data(&measured)?;
    Ok(Figure {
        legend: group.legend(&series, plan.look),
        are_series_named_on_axis: plan.look == Look::Bars,
        ..group.figure(&subject(&metrics), wanted, panels, data)
    })
}
