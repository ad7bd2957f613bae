//! How a figure reads the results: with which intervals, and relative to which baseline.

use std::collections::HashMap;

use anyhow::Result;

use crate::compare;
use crate::figure::draw::{Axis, Quantity, Reading};
use crate::metric::Metric;
use crate::options::{AxisOptions, FigureOptions, Intervals, Selection};
use crate::statistics::{Estimate, Ratio};
use crate::summary::{Point, Summary};

pub(in crate::figure) struct View<'a> {
    pub(super) options: &'a FigureOptions,
    baseline: Option<Baseline<'a>>,
}

/// The target whose values become 1. It need not be among those that are shown.
struct Baseline<'a> {
    label: String,
    by_load: HashMap<Vec<usize>, Point<'a>>,
    /// For each parameter, whether the baseline stands for all of its values.
    is_ignored: Vec<bool>,
}

/// Unless it is an energy cost of which a run was not above idle: that is the meter's noise.
pub(super) fn drawable(point: &Point, metric: &Metric) -> Option<Estimate> {
    point.estimate(metric).filter(|estimate| is_drawable(estimate, metric))
}

pub(super) fn is_drawable(estimate: &Estimate, metric: &Metric) -> bool {
    !metric.is_energy_cost() || estimate.range.0 > 0.0
}

impl<'a> View<'a> {
    /// In `regrouped`, the settings of targets that the figure has on its axes count as loads.
    pub(in crate::figure) fn new(
        options: &'a FigureOptions,
        everything: &Summary<'a>,
        regrouped: &Summary<'a>,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let Some(name) = &options.relative_to else { return Ok(Self { options, baseline: None }) };
        // `nova/none` is one baseline for all strategies, even where those are on an axis.
        let is_one_variant =
            everything.targets.iter().filter(|it| it.answers_to(name)).count() == 1;
        let labels = Selection { labels: options.selection.labels.clone(), ..Selection::default() };
        let summary = if is_one_variant { everything } else { regrouped }.select(&labels)?;
        let target = match compare::target_named(&summary, name) {
            Ok(target) if summary.points_of(target).iter().any(|point| point.ok_runs() > 0) => {
                target
            }
            found => {
                let reason = found
                    .map_or_else(|error| error.to_string(), |_| format!("{name} has no results"));
                warnings.push(format!(
                    "figures that are `relative_to` {name} show plain values: {reason}"
                ));
                return Ok(Self { options, baseline: None });
            }
        };
        let parameters = summary.data.parameters.iter();
        let baseline = Baseline {
            label: summary.targets[target].label.clone(),
            by_load: summary
                .points_of(target)
                .iter()
                .map(|it| (it.load.clone(), it.clone()))
                .collect(),
            is_ignored: parameters
                .map(|parameter| is_one_variant && parameter.is_of_target)
                .collect(),
        };
        Ok(Self { options, baseline: Some(baseline) })
    }

    pub(super) fn baseline_label(&self) -> Option<&str> {
        self.baseline.as_ref().map(|baseline| baseline.label.as_str())
    }

    /// The baseline's point under the load of `point`.
    pub(super) fn base_of(&self, point: &Point) -> Option<&Point<'a>> {
        let baseline = self.baseline.as_ref()?;
        let levels = point.load.iter().zip(&baseline.is_ignored);
        let load =
            Vec::from_iter(levels.map(|(&level, &is_ignored)| if is_ignored { 0 } else { level }));
        baseline.by_load.get(&load)
    }

    /// What is drawn for `metric` at `point`.
    pub(super) fn reading(&self, point: &Point, metric: &Metric) -> Option<Reading> {
        let base = self.base_of(point);
        if metric.needs_meter()
            && base.is_some_and(|it| it.energy_domain() != point.energy_domain())
        {
            return None;
        }
        self.read(point, drawable(point, metric)?, base.and_then(|base| drawable(base, metric)))
    }

    /// What is drawn for an estimate of `point`, given the same estimate of [`Self::base_of`].
    pub(super) fn read(
        &self,
        point: &Point,
        own: Estimate,
        base: Option<Estimate>,
    ) -> Option<Reading> {
        if self.baseline.is_none() {
            return Some(self.plain(own));
        }
        let base = base.filter(|base| base.mean > 0.0)?;
        let mut reading = self.plain(own.per(base.mean));
        // The baseline's own uncertainty is part of each ratio's.
        if self.options.looks.intervals == Intervals::Ci95 {
            let is_baseline =
                self.base_of(point).is_some_and(|it| std::ptr::eq(it.runs[0], point.runs[0]));
            reading.interval =
                Ratio::of(own, base).and_then(|ratio| ratio.interval).filter(|_| !is_baseline);
        }
        Some(reading)
    }

    fn plain(&self, estimate: Estimate) -> Reading {
        let (mean, deviation) = (estimate.mean, estimate.deviation());
        let interval = estimate.margin.and_then(|_| match self.options.looks.intervals {
            Intervals::Ci95 => Some((estimate.low(), estimate.high())),
            Intervals::Sd => Some((mean - deviation, mean + deviation)),
            Intervals::Range => Some(estimate.range),
            Intervals::None => None,
        });
        Reading { value: mean, interval }
    }

    /// For `readings` of `metric`. It has `levels`, or the baseline's level if it is relative.
    pub(super) fn axis(
        &self,
        metric: &Metric,
        readings: Vec<Reading>,
        levels: Vec<(String, f64)>,
        options: &AxisOptions,
    ) -> Axis {
        let Some(baseline) = self.baseline_label() else {
            let quantity =
                Quantity { name: &metric.label, stored_unit: &metric.unit, readings, levels };
            return Axis::measured(&quantity, options);
        };
        let name = format!("Relative {}", metric.short_noun());
        let levels = vec![(format!("{baseline} = 1"), 1.0)];
        Axis::measured(&Quantity { name: &name, stored_unit: "ratio", readings, levels }, options)
    }

    /// Whether the drawn values or their intervals are not the means and margins of `summary.csv`.
    pub(super) fn differs_from_summary(&self) -> bool {
        self.baseline.is_some()
            || matches!(self.options.looks.intervals, Intervals::Sd | Intervals::Range)
    }
}
