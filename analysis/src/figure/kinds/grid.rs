//! A row for each metric and a line for each series, over one parameter: the
//! efficiency grid of the thesis's Figures 4.7 and 5.2, and the latency percentiles.

use anyhow::Result;

use super::group::{Group, groups, shown, split_by};
use super::roles::Roles;
use super::{asked_metrics, by_basis};
use crate::figure::draw::{Axis, Curve, Dot, Look, Panel};
use crate::figure::{Figure, Figures};
use crate::metric::{Metric, names};
use crate::options::{FigureOptions, Kind};
use crate::parameter::{Value, key};
use crate::summary::{Point, Summary, common_marks};

pub(in crate::figure) fn grids(
    summary: &Summary,
    options: &FigureOptions,
    figures: &mut Figures,
) -> Result<()> {
    // One command has neither a load nor a rival to be drawn against.
    if options.name.is_none() && matches!(&summary.points[..], [only] if only.jobs().is_none()) {
        return Ok(());
    }
    let mut draw = |summary: &Summary, stem: &str, wanted: &[Metric]| {
        let roles = Roles::assign(summary, options, &mut figures.warnings)?;
        let has_data = |point: &Point| point.has_any(wanted);
        for group in groups(summary, options, &roles, stem, has_data, &mut figures.warnings) {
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

fn grid(group: &Group, wanted: &[Metric]) -> Result<Figure> {
    let (metrics, roles) = (group.present(wanted), group.roles);
    let by_x = split_by(&group.points, Some(&roles.x));
    let xs = Vec::from_iter(by_x.keys().copied());
    let is_scale = roles.x.is_scale() && xs.iter().all(|x| x.number().is_some());
    let look =
        if roles.is_swept && xs.len() > 1 && is_scale { Look::Joined } else { Look::SideBySide };
    let label = if xs == [&Value::Absent] { "" } else { &roles.x.label };
    let mut x = Axis::swept(&xs, look == Look::Joined, label, &group.options.axes.of("x"));
    if roles.x.key == key::TARGET {
        let common = common_marks(&group.points);
        for (tick, points) in x.ticks.iter_mut().zip(by_x.values()) {
            tick.1 = group.summary.marked_label(points, &common);
        }
    }

    let dots = |points: Option<&Vec<&Point>>, metric: &Metric| {
        let (mut dots, mut last_at) = (Vec::new(), None);
        let mut placed = Vec::from_iter(points.into_iter().flatten().filter_map(|point| {
            Some((xs.binary_search(&point.setting(&roles.x.key)).ok()?, shown(point, metric)?))
        }));
        placed.sort_by_key(|&(at, _)| at);
        for (at, y) in placed {
            // A value that is missing breaks the line.
            if last_at.is_some_and(|last_at| at != last_at + 1) {
                dots.push(None);
            }
            dots.push(Some(Dot::new(x.ticks[at].0, y)));
            last_at = Some(at);
        }
        dots
    };
    let (series, columns, mut panels) = (group.series(&metrics), group.columns(), Vec::new());
    for metric in &metrics {
        let y = group.axis(metric);
        for (heading, points) in &columns {
            let by_series = split_by(points, roles.series.as_ref());
            let curve =
                |&(value, style)| Curve { style, look, dots: dots(by_series.get(value), metric) };
            panels.push(Panel {
                heading: heading.clone(),
                x: x.clone(),
                y: y.clone(),
                curves: series.iter().map(curve).collect(),
                guides: Vec::new(),
            });
        }
    }
    Ok(group.figure(wanted, look, panels, group.data(&metrics)?.1))
}
