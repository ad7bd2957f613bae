//! Each cost against bandwidth, with the points that no other beats in both.

use std::ptr;

use anyhow::Result;

use super::roles::{Group, groups, shown};
use crate::figure::draw::{Curve, Dot, Entry, Guide, Look, Panel, Swatch};
use crate::figure::{Figure, Figures};
use crate::metric::Metric;
use crate::options::FigureOptions;
use crate::summary::{Point, Summary};

const COSTS: [Metric; 2] = [Metric::EnergyCost, Metric::CpuCost];

pub(in crate::figure) fn fronts(
    summary: &Summary,
    options: &FigureOptions,
    figures: &mut Figures,
) -> Result<()> {
    let mut wanted = options.metrics.clone().unwrap_or(COSTS.into());
    wanted.retain(|&metric| metric != Metric::Bandwidth);
    let has_data = |point: &Point| wanted.iter().any(|&cost| place(point, cost).is_some());
    for group in groups(summary, options, has_data, figures) {
        // One point makes no front.
        if options.name.is_some() || group.points.iter().filter(|point| has_data(point)).count() > 1
        {
            figures.push(pareto(&group, &wanted)?);
        }
    }
    Ok(())
}

fn place(point: &Point, cost: Metric) -> Option<(f64, f64)> {
    Some((shown(point, Metric::Bandwidth)?.mean, shown(point, cost)?.mean))
}

/// From the least bandwidth to the most.
fn front<'a>(points: &[&'a Point<'a>], cost: Metric) -> Vec<&'a Point<'a>> {
    // An energy cost below zero is noise, and two meters cannot be compared.
    let mut placed = Vec::from_iter(
        points
            .iter()
            .filter_map(|&point| Some((point, place(point, cost).filter(|(_, y)| *y > 0.0)?))),
    );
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

fn pareto(group: &Group, wanted: &[Metric]) -> Result<Figure> {
    let costs = Vec::from_iter(wanted.iter().copied().filter(|&cost| group.has(cost)));
    let (targets, columns) = (group.targets(&costs), group.columns());
    let (rows, mut data) = group.data(&[&[Metric::Bandwidth], &costs[..]].concat())?;
    let mut panels = Vec::new();
    for &cost in &costs {
        let fronts = Vec::from_iter(columns.iter().map(|(_, points)| front(points, cost)));
        let is_on_front =
            |point: &Point| fronts.iter().flatten().any(|&other| ptr::eq(other, point));
        let dot = |point: &&Point| {
            let tag =
                (group.is_swept && is_on_front(point)).then(|| point.setting(group.x).to_string());
            Some(Dot { x: shown(point, Metric::Bandwidth)?, y: shown(point, cost)?, tag })
        };
        for ((heading, points), front) in columns.iter().zip(&fronts) {
            let curve = |&target: &usize| Curve {
                style: group.style(target),
                look: Look::Scattered,
                dots: points.iter().filter(|point| point.target == target).map(dot).collect(),
            };
            panels.push(Panel {
                heading: heading.clone(),
                x: group.axis(Metric::Bandwidth),
                y: group.axis(cost),
                curves: targets.iter().map(curve).collect(),
                guides: vec![Guide::Front(
                    front.iter().filter_map(|point| place(point, cost)).collect(),
                )],
            });
        }
        let flags = rows.iter().map(|point| place(point, cost).map(|_| is_on_front(point)));
        data = data.flags(&format!("{}_on_front", cost.column()), flags)?;
    }
    let mut figure = group.figure(wanted, Look::Scattered, panels, data);
    let label = if group.is_swept {
        format!("Pareto front, with {}", group.x.key())
    } else {
        "Pareto front".into()
    };
    figure.legend.push(Entry { label, swatch: Swatch::Front });
    figure.caption.insert(
        0,
        "By the means, no point beats one on the front in both bandwidth and cost.".into(),
    );
    Ok(figure)
}
