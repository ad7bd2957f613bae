//! Each cost against bandwidth or the operation rate, with the points that no other beats in both.

use std::collections::HashSet;
use std::ptr;

use anyhow::Result;

use super::group::{Group, Series, groups, split_by};
use super::roles::Roles;
use super::wording::subject;
use super::{View, asked_metrics, by_basis};
use crate::figure::draw::{Dot, Entry, Guide, Look, Panel, Swatch};
use crate::figure::{Figure, Figures};
use crate::metric::{Basis, Metric};
use crate::summary::{Point, Summary};

pub(in crate::figure) fn fronts(
    summary: &Summary,
    view: &View,
    figures: &mut Figures,
) -> Result<()> {
    let options = view.options;
    for (basis, part, stem) in by_basis(summary, options) {
        let (rate, is_asked) = (basis.rate(), options.is_asked());
        let usual = || vec![basis.energy_cost().clone(), basis.cpu_cost().clone()];
        let mut wanted = asked_metrics(summary, options).unwrap_or_else(usual);
        wanted.retain(|metric| !metric.is(rate));
        let part = part.concerning(&wanted);
        let roles = Roles::assign(&part, options, &mut figures.warnings)?;
        // A `stat` does not beat a `create`: they are different work.
        if !is_asked && basis == Basis::Operations && roles.is_swept && !roles.x.is_scale() {
            continue;
        }
        let has_data =
            |point: &Point| wanted.iter().any(|cost| place(view, point, rate, cost).is_some());
        for group in groups(&part, view, &roles, &stem, has_data, &mut figures.warnings) {
            // One point makes no front.
            if is_asked || group.points.iter().filter(|point| has_data(point)).count() > 1 {
                figures.push(pareto(&group, rate, &wanted)?);
            }
        }
    }
    Ok(())
}

fn place(view: &View, point: &Point, rate: &Metric, cost: &Metric) -> Option<(f64, f64)> {
    Some((view.reading(point, rate)?.value, view.reading(point, cost)?.value))
}

/// From the lowest rate to the highest.
fn front<'a>(
    view: &View,
    points: &[&'a Point<'a>],
    rate: &Metric,
    cost: &Metric,
) -> Vec<&'a Point<'a>> {
    // A cost that is not above zero is noise, and two meters cannot be compared.
    let mut placed = Vec::from_iter(points.iter().filter_map(|&point| {
        Some((point, place(view, point, rate, cost).filter(|(_, y)| *y > 0.0)?))
    }));
    if cost.needs_meter()
        && placed.array_windows().any(|[a, b]| a.0.energy_domain() != b.0.energy_domain())
    {
        return Vec::new();
    }
    let sign = if cost.more_is_better() { -1.0 } else { 1.0 };
    placed
        .sort_by(|(_, a), (_, b)| b.0.total_cmp(&a.0).then((sign * a.1).total_cmp(&(sign * b.1))));
    let mut best: Option<(f64, f64)> = None;
    placed.retain(|&(_, own)| {
        let is_unbeaten = best.is_none_or(|best| sign * own.1 < sign * best.1 || own == best);
        best = if is_unbeaten { Some(own) } else { best };
        is_unbeaten
    });
    placed.into_iter().rev().map(|(point, _)| point).collect()
}

fn pareto(group: &Group, rate: &Metric, wanted: &[Metric]) -> Result<Figure> {
    let (costs, roles, view) = (group.present(wanted), group.roles, group.view);
    let has_data =
        |point: &Point| costs.iter().any(|cost| place(view, point, rate, cost).is_some());
    let (series, columns) = (group.series(roles.series.as_ref(), has_data), group.columns());
    let (rows, mut data) = group.data(&[std::slice::from_ref(rate), &costs].concat())?;
    let (x, mut panels) = (group.axis(rate, Look::Scattered), Vec::new());
    for cost in &costs {
        let fronts =
            Vec::from_iter(columns.iter().map(|(_, points)| front(view, points, rate, cost)));
        let on_a_front: HashSet<_> =
            fronts.iter().flatten().map(|&point| ptr::from_ref(point)).collect();
        let is_on_front = |point: &Point| on_a_front.contains(&ptr::from_ref(point));
        let dot = |point: &&Point| {
            let tag = (roles.is_swept && is_on_front(point))
                .then(|| point.setting(&roles.x.key).to_string());
            Some(Dot {
                x: view.reading(point, rate)?,
                y: view.reading(point, cost),
                base: 0.0,
                tag,
            })
        };
        let y = group.axis(cost, Look::Scattered);
        for ((heading, points), front) in columns.iter().zip(&fronts) {
            let by_series = split_by(points, roles.series.as_ref());
            let curve = |series: &Series| {
                let points = by_series.get(series.value).into_iter().flatten();
                series.curve(Look::Scattered, points.filter_map(dot).collect())
            };
            let steps = front.iter().filter_map(|point| place(view, point, rate, cost));
            panels.push(Panel {
                heading: heading.clone(),
                x: x.clone(),
                y: y.clone(),
                curves: series.iter().map(curve).collect(),
                guides: vec![Guide::Front(steps.collect())],
            });
        }
        let flags =
            rows.iter().map(|point| place(view, point, rate, cost).map(|_| is_on_front(point)));
        data = data.flags(&format!("{}_on_front", cost.column), flags)?;
    }
    let subject = format!("{} against {}", subject(&costs), rate.noun());
    let mut figure = group.figure(&subject, wanted, panels, data);
    figure.legend = group.legend(&series, Look::Scattered);
    let label = match roles.is_swept {
        true => format!("Pareto front, with {}", roles.x.noun()),
        false => "Pareto front".into(),
    };
    figure.legend.push(Entry { label, swatch: Swatch::Front });
    let rule = format!(
        "By the means, no other point is better in both {} and cost than a point on the front.",
        rate.noun()
    );
    figure.caption.insert(0, rule);
    Ok(figure)
}
