//! The distribution of latency: for each percentile, the mean of the runs' latencies there.

use std::collections::BTreeSet;

use anyhow::Result;

use super::View;
use super::group::{Group, groups, split_by, with_marks};
use super::roles::Roles;
use crate::figure::draw::{Axis, Dot, Look, Panel, Reading};
use crate::figure::{Figure, Figures};
use crate::input::latency::Histograms;
use crate::metric::names;
use crate::options::axes;
use crate::statistics::{Estimate, extremes};
use crate::summary::{Point, Summary};

/// A percentile is drawn only if each run has this many slower operations. Beyond, it is chance.
const MIN_SLOWER_OPERATIONS: f64 = 10.0;

pub(in crate::figure) fn distributions(
    summary: &Summary,
    view: &View,
    figures: &mut Figures,
) -> Result<()> {
    let options = view.options;
    let has_latency = |point: &Point| point.estimate(&names::LATENCY_P50).is_some();
    let mut summary = summary.concerning(&[]);
    if !options.is_asked() {
        let kept = Roles::assign(&summary, options, &mut Vec::new())?.kept_in_brief(options);
        summary = summary.under_heaviest_loads(&kept, has_latency);
    }
    let roles = Roles::assign(&summary, options, &mut figures.warnings)?;
    let groups = groups(&summary, view, &roles, options.stem(), has_latency, &mut figures.warnings);

    let shown = groups.iter().flat_map(|group| group.points.iter().copied());
    let needed =
        Vec::from_iter(shown.flat_map(|point| view.base_of(point).into_iter().chain([point])));
    let distributions = Distributions::read(&summary, &needed);
    figures.warnings.extend(distributions.histograms.iter().filter_map(|it| it.remark.clone()));
    for group in &groups {
        if let Some(figure) = distributions.figure(group)? {
            figures.push(figure);
        }
    }
    Ok(())
}

struct Distributions {
    percentiles: Vec<f64>,
    /// Of each source.
    histograms: Vec<Histograms>,
}

/// One percentile of one point.
struct Step<'a> {
    point: &'a Point<'a>,
    percentile: f64,
    latency: Estimate,
    drawn: Reading,
}

/// Evenly spaced up to 98, and then ten for each further nine.
fn percentiles() -> Vec<f64> {
    let body = [1].into_iter().chain((2..=98).step_by(2)).map(f64::from);
    let tail = (18..=90).map(|tenths| 100.0 - 10f64.powf(2.0 - f64::from(tenths) / 10.0));
    body.chain(tail.map(|percentile| (percentile * 1e10).round() / 1e10)).collect()
}

impl Distributions {
    fn read(summary: &Summary, points: &[&Point]) -> Self {
        let mut runs = vec![BTreeSet::new(); summary.sources.len()];
        for point in points {
            runs[point.source].extend(point.measured_runs().map(|run| run.run));
        }
        let histograms =
            summary.sources.iter().zip(&runs).map(|(source, runs)| Histograms::of(source, runs));
        Self { percentiles: percentiles(), histograms: histograms.collect() }
    }

    /// The latency at each percentile, as far as the runs of `point` reach.
    fn latencies(&self, point: &Point) -> Vec<Estimate> {
        let by_run = &self.histograms[point.source].by_run;
        let runs = Vec::from_iter(point.measured_runs().filter_map(|run| by_run.get(&run.run)));
        let (fewest_operations, _) = extremes(runs.iter().map(|run| run.operations()));
        let mut shares =
            Vec::from_iter(self.percentiles.iter().map(|percentile| percentile / 100.0));
        shares.retain(|share| (1.0 - share) * fewest_operations >= MIN_SLOWER_OPERATIONS - 1e-6);
        let quantiles = Vec::from_iter(runs.iter().map(|run| run.quantiles(&shares)));
        let at_share =
            |at: usize| Estimate::of(quantiles.iter().filter_map(|run| run.get(at).copied()));
        (0..shares.len()).map_while(at_share).collect()
    }

    fn steps<'a>(&self, view: &View, point: &'a Point<'a>) -> Vec<Step<'a>> {
        let bases = view.base_of(point).map(|base| self.latencies(base)).unwrap_or_default();
        let mut steps = Vec::new();
        for (at, latency) in self.latencies(point).into_iter().enumerate() {
            if let Some(drawn) = view.read(point, latency, bases.get(at).copied()) {
                steps.push(Step { point, percentile: self.percentiles[at], latency, drawn });
            }
        }
        steps
    }

    /// `None` if no point of `group` has a histogram.
    fn figure(&self, group: &Group) -> Result<Option<Figure>> {
        let (view, axes) = (group.view, &group.view.options.axes);
        let steps = Vec::from_iter(group.points.iter().flat_map(|point| self.steps(view, point)));
        if steps.is_empty() {
            return Ok(None);
        }
        let steps_of = |point: &Point| {
            Vec::from_iter(steps.iter().filter(|step| std::ptr::eq(step.point, point)))
        };
        let (_, highest) = extremes(steps.iter().map(|step| step.percentile));
        let y = Axis::percentiles(highest, &axes.of(axes::PERCENTILE));
        let visible = steps.iter().filter(|step| y.holds(step.percentile));
        let mut x_options = axes.of_metric(&names::LATENCY);
        if view.baseline_label().is_none() && x_options.has_only_positive_numbers() {
            x_options.logarithmic.get_or_insert(true);
        }
        let x = view.axis(
            &names::LATENCY,
            visible.map(|step| step.drawn).collect(),
            Vec::new(),
            &x_options,
        );

        let series = group.series(group.roles.series.as_ref(), |point| !steps_of(point).is_empty());
        let mut panels = Vec::new();
        for (heading, points) in group.columns() {
            let by_series = split_by(&points, group.roles.series.as_ref());
            let mut curves = Vec::new();
            for series in &series {
                let own =
                    by_series.get(series.value).into_iter().flatten().flat_map(|it| steps_of(it));
                let dots = own.map(|step| Dot {
                    x: step.drawn,
                    ..Dot::new(0.0, Some(Reading::exact(step.percentile)))
                });
                curves.push(series.curve(Look::Distribution, dots.collect()));
            }
            panels.push(Panel { heading, x: x.clone(), y: y.clone(), curves, guides: Vec::new() });
        }

        let rows = Vec::from_iter(steps.iter().map(|step| step.point));
        let data = group
            .rows(&rows)?
            .numbers("percentile", steps.iter().map(|step| Some(step.percentile)))?
            .estimates("latency_ns", steps.iter().map(|step| Some(step.latency)))?;
        let drawn = steps.iter().map(|step| Some(step.drawn)).collect();
        let data = group.with_drawn(with_marks(data, &rows)?, "latency_ns", drawn)?;

        let mut figure = group.figure(
            "Latency distribution",
            std::slice::from_ref(&names::LATENCY_P50),
            panels,
            data,
        );
        figure.legend = group.legend(&series, Look::Distribution);
        figure.caption.push(format!(
            "A curve ends where only {MIN_SLOWER_OPERATIONS} operations of a run are slower."
        ));
        let has_only_percentiles = |point: &&&Point| {
            point.estimate(&names::LATENCY_P50).is_some() && steps_of(point).is_empty()
        };
        let lacking = group
            .points
            .iter()
            .filter(has_only_percentiles)
            .map(|point| group.summary.label(point));
        let lacking = crate::words::distinct(lacking);
        if !lacking.is_empty() {
            figure.caption.push(format!(
                "No distribution of {}: it has no histogram, or too few operations.",
                crate::words::list(&lacking, 4)
            ));
        }
        Ok(Some(figure))
    }
}
