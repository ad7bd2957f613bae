//! One figure of stacks: a row for each metric, and a stack for each point.

use anyhow::Result;

use super::parts::{Division, Stack};
use super::short_names::short_names;
use crate::data::OTHER_PART;
use crate::figure::Figure;
use crate::figure::draw::{Axis, Curve, Dot, Entry, Look, Panel, Reading, Style, Swatch};
use crate::figure::kinds::group::{Group, Points, split_by, with_marks};
use crate::figure::kinds::named_series;
use crate::figure::kinds::wording::subject;
use crate::frame::Frame;
use crate::marks::Mark;
use crate::metric::{Metric, names};
use crate::options::{GREY, axes};
use crate::parameter::{Parameter, key};
use crate::summary::{Point, values};

/// A rest that is below this share of each total is only rounding.
const MIN_SHARE_OF_REST: f64 = 0.002;

/// One metric at one point.
struct Bar<'a> {
    point: &'a Point<'a>,
    metric: &'a Metric,
    stack: Stack,
    total: Reading,
    /// What the parts are divided by: the baseline's total, or 1.
    divisor: f64,
}

struct Part<'a> {
    name: &'a str,
    label: String,
    style: Style,
}

pub(super) fn figure(group: &Group, wanted: &[Metric], division: &Division) -> Result<Figure> {
    let names = division.names(&group.points, wanted);
    let mut bars = Vec::new();
    for metric in wanted {
        bars.extend(
            group.points.iter().filter_map(|point| bar(group, point, metric, division, &names)),
        );
    }
    let parts = parts(group, &names, &bars);

    let (mut panels, mut shown) = (Vec::new(), Vec::new());
    for of_metric in bars.chunk_by(|a, b| a.metric == b.metric) {
        let y = y_axis(group, of_metric, division);
        for (heading, points) in group.columns() {
            let (x, points) = x_axis(group, &points);
            let curves = curves(&points, of_metric, &parts);
            panels.push(Panel { heading, x, y: y.clone(), curves, guides: Vec::new() });
        }
        shown.push(of_metric[0].metric.clone());
    }

    let mut figure = group.figure(&subject(&shown), wanted, panels, data(group, &bars, &parts)?);
    figure.title += &format!(", by {}", division.words());
    let entry = |part: &Part| Entry {
        label: part.label.clone(),
        swatch: Swatch::Curve(part.style, Look::Stacked),
    };
    figure.legend = parts.iter().map(entry).collect();
    if group.roles.columns.as_ref().is_some_and(|columns| columns.key == key::TARGET) {
        figure.legend.extend(group.failed_targets());
    }
    if division.is_simulated(&group.points) {
        figure.marks.insert(Mark::Simulated);
    }
    explain(&mut figure.caption, division, &bars);
    Ok(figure)
}

fn bar<'a>(
    group: &Group,
    point: &'a Point<'a>,
    metric: &'a Metric,
    division: &Division,
    names: &[&str],
) -> Option<Bar<'a>> {
    let stack = division.stack(point, metric, names)?;
    let base = group.view.base_of(point).and_then(|base| division.stack(base, metric, &[]));
    let base = base.map(|base| base.total);
    let total = group.view.read(point, stack.total, base)?;
    Some(Bar { point, metric, stack, total, divisor: base.map_or(1.0, |base| base.mean) })
}

/// One for each of `names`, and one for the rest if there is any.
fn parts<'a>(group: &Group, names: &[&'a str], bars: &[Bar]) -> Vec<Part<'a>> {
    let options = group.view.options;
    let has_rest =
        |bar: &Bar| bar.stack.parts[names.len()].mean > MIN_SHARE_OF_REST * bar.stack.total.mean;
    let rest = bars.iter().any(has_rest).then_some(OTHER_PART);
    let mut parts = Vec::new();
    let short_names = short_names(names);
    for (place, name) in names.iter().copied().chain(rest).enumerate() {
        let (mut label, mut style) = named_series(name, place, options);
        if let Some(short_name) = short_names.get(place).filter(|_| label == name) {
            label = short_name.clone();
        }
        if place == names.len() {
            style.colour = options.looks.chosen_colour(|name| name == OTHER_PART).unwrap_or(GREY);
        }
        parts.push(Part { name, label, style });
    }
    parts
}

fn y_axis(group: &Group, bars: &[Bar], division: &Division) -> Axis {
    let metric = bars[0].metric;
    let mut readings = Vec::from_iter(bars.iter().map(|bar| bar.total));
    for bar in bars {
        let top: f64 = bar.stack.parts.iter().map(|part| part.mean.max(0.0)).sum();
        readings.push(Reading::exact(top / bar.divisor));
    }
    let shows_primary_power = metric.is(&names::POWER)
        && matches!(division, Division::Domains(it) if it.meter == bars[0].point.energy_domain());
    let levels = if shows_primary_power { group.idle_levels() } else { Vec::new() };
    group.view.axis(metric, readings, levels, &group.axis_options(metric, Look::Stacked))
}

/// The axis, and the point at each tick. With two keys, the ticks of each series form a group.
fn x_axis<'a>(group: &Group, points: &[&'a Point<'a>]) -> (Axis, Points<'a>) {
    let varies =
        |parameter: &&Parameter| values(group.points.iter().copied(), &parameter.key).len() > 1;
    let x = Some(&group.roles.x).filter(|x| group.roles.has_x && varies(x));
    let series = group.roles.series.as_ref();
    let (outer, inner) = if x.is_some() { (series.filter(varies), x) } else { (None, series) };

    let (mut at_ticks, mut labels, mut groups) = (Vec::new(), Vec::new(), Vec::new());
    for (outer_value, of_group) in split_by(points, outer) {
        let first = labels.len();
        for (value, of_tick) in split_by(&of_group, inner) {
            labels.push(inner.map(|it| group.tick_of(it, value, &of_tick)).unwrap_or_default());
            at_ticks.push(of_tick[0]);
        }
        groups.extend(
            outer.map(|it| (first..labels.len(), group.group_of(it, outer_value, &of_group))),
        );
    }
    let name = inner.filter(|it| it.key != key::TARGET).map_or("", |it| &it.label);
    let are_numbers = outer.is_none() && inner.is_some_and(|it| it.is_scale());
    let mut axis = Axis::cases(labels, are_numbers, name, &group.view.options.axes.of(axes::X));
    axis.groups = groups;
    (axis, at_ticks)
}

/// A curve for each part, and one for the totals. `points` has one for each tick.
fn curves(points: &[&Point], bars: &[Bar], parts: &[Part]) -> Vec<Curve> {
    let curve =
        |name: &str, style, look| Curve { name: name.into(), style, look, dots: Vec::new() };
    let mut curves =
        Vec::from_iter(parts.iter().map(|it| curve(&it.label, it.style, Look::Stacked)));
    let mut totals = curve("total", Style { place: 0, colour: GREY }, Look::Totals);
    for (tick, &point) in points.iter().enumerate() {
        let x = tick as f64;
        let bar = bars.iter().find(|bar| std::ptr::eq(bar.point, point));
        totals.dots.push(Dot::new(x, bar.map(|bar| bar.total)));
        let Some(bar) = bar else { continue };
        let mut base = 0.0;
        for (curve, part) in curves.iter_mut().zip(&bar.stack.parts) {
            let height = part.mean / bar.divisor;
            if height > 0.0 {
                curve.dots.push(Dot { base, ..Dot::new(x, Some(Reading::exact(height))) });
                base += height;
            }
        }
    }
    curves.push(totals);
    curves
}

/// A row for each part of each bar, and one for its total.
fn data(group: &Group, bars: &[Bar], parts: &[Part]) -> Result<Frame> {
    let mut rows = Vec::new();
    for bar in bars {
        for (part, &value) in parts.iter().zip(&bar.stack.parts) {
            rows.push((bar, part.name, value, Reading::exact(value.mean / bar.divisor)));
        }
        rows.push((bar, "total", bar.stack.total, bar.total));
    }
    let points = Vec::from_iter(rows.iter().map(|(bar, ..)| bar.point));
    let frame = group
        .rows(&points)?
        .text("metric", rows.iter().map(|(bar, ..)| &bar.metric.column))?
        .text("part", rows.iter().map(|(_, name, ..)| name))?
        .estimates("value", rows.iter().map(|&(_, _, value, _)| Some(value)))?;
    let drawn = rows.iter().map(|&(.., drawn)| Some(drawn)).collect();
    group.with_drawn(with_marks(frame, &points)?, "value", drawn)
}

fn explain(caption: &mut Vec<String>, division: &Division, bars: &[Bar]) {
    if bars.iter().any(|bar| bar.total.interval.is_some()) {
        caption.push("The intervals belong to the totals of the stacks.".into());
    }
    match division {
        Division::Modes => {}
        Division::Profile(..) => {
            caption.push("The parts are from samples of the whole system.".into())
        }
        Division::Domains(domains) => {
            // The usual sentence names the primary domain, which need not be the one in the stacks.
            caption.retain(|sentence| !sentence.starts_with("Energy domain:"));
            caption.extend(
                domains.meter.map(|meter| format!("The totals come from the meter {meter}.")),
            );
        }
    }
    let is_negative = |bar: &Bar| {
        bar.stack.parts.iter().any(|it| it.mean < -MIN_SHARE_OF_REST * bar.stack.total.mean)
    };
    if bars.iter().any(is_negative) {
        caption
            .push("Parts below zero are left out, so a stack can be higher than its total.".into());
    }
}
