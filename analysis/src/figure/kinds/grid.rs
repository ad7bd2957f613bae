//! A row for each metric and a line for each target, over one parameter: the
//! efficiency grid of the thesis's Figures 4.7 and 5.2, and the latency percentiles.

use anyhow::Result;

use super::roles::{Group, groups, shown};
use crate::figure::draw::{Axis, Curve, Dot, Look, Panel};
use crate::figure::{Figure, Figures};
use crate::metric::Metric;
use crate::options::{FigureOptions, Kind};
use crate::parameter::{Parameter, Value};
use crate::summary::{Point, Summary, values};

const EFFICIENCY: [Metric; 4] =
    [Metric::Bandwidth, Metric::Power, Metric::EnergyCost, Metric::CpuCost];
const LATENCY: [Metric; 4] =
    [Metric::LatencyP50, Metric::LatencyP90, Metric::LatencyP99, Metric::LatencyP999];

pub(in crate::figure) fn grids(
    summary: &Summary,
    options: &FigureOptions,
    figures: &mut Figures,
) -> Result<()> {
    let usual = if options.kind == Kind::Latency { &LATENCY } else { &EFFICIENCY };
    let wanted = options.metrics.as_deref().unwrap_or(usual);
    // One command has neither a load nor a rival to be drawn against.
    if options.name.is_none() && matches!(&summary.points[..], [only] if only.jobs().is_none()) {
        return Ok(());
    }
    let has_data = |point: &Point| wanted.iter().any(|&metric| point.estimate(metric).is_some());
    for group in groups(summary, options, has_data, figures) {
        figures.push(grid(&group, wanted)?);
    }
    Ok(())
}

fn grid(group: &Group, wanted: &[Metric]) -> Result<Figure> {
    let metrics = Vec::from_iter(wanted.iter().copied().filter(|&metric| group.has(metric)));
    let xs = Vec::from_iter(values(group.points.iter().copied(), group.x));
    let is_scale = group.x != Parameter::Numa && xs.iter().all(|x| x.number().is_some());
    let look =
        if group.is_swept && xs.len() > 1 && is_scale { Look::Joined } else { Look::SideBySide };
    let label = if xs == [&Value::Absent] { "" } else { group.x.label() };
    let x = Axis::swept(&xs, look == Look::Joined, label, &group.options.axes.of("x"));

    let (targets, columns) = (group.targets(&metrics), group.columns());
    let curve = |target: usize, points: &[&Point], metric| {
        let mut dots = vec![None; xs.len()];
        for point in points.iter().filter(|point| point.target == target) {
            if let Ok(at) = xs.binary_search(&point.setting(group.x)) {
                dots[at] = shown(point, metric).map(|y| Dot::new(x.ticks[at].0, y));
            }
        }
        Curve { style: group.style(target), look, dots }
    };
    let mut panels = Vec::new();
    for &metric in &metrics {
        panels.extend(columns.iter().map(|(heading, points)| Panel {
            heading: heading.clone(),
            x: x.clone(),
            y: group.axis(metric),
            curves: targets.iter().map(|&target| curve(target, points, metric)).collect(),
            guides: Vec::new(),
        }));
    }
    Ok(group.figure(wanted, look, panels, group.data(&metrics)?.1))
}
