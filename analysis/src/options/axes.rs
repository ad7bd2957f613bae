//! `axis.NAME`: the label, the unit, the scale, the range and the reference lines of an axis.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use pmbench_config::values::{choice, name};
use pmbench_config::{Keys, Section};

use super::mentions::Mentions;
use crate::metric::{Metric, Unit, names};
use crate::parameter::parse_amount;

const AXES: Keys = Keys("`axis`", &[], super::advice);
const AXIS: Keys =
    Keys("an axis", &["label", "unit", "scale", "min", "max", "reference"], super::advice);
/// Each has its own dashes.
pub(crate) const MAX_REFERENCES: usize = 4;

/// The names of the axes that show no metric.
pub(crate) const X: &str = "x";
pub(crate) const TIME: &str = "time";
pub(crate) const PERCENTILE: &str = "percentile";

#[derive(Clone, Debug, Default)]
pub(crate) struct AxisOptions {
    pub(crate) label: Option<String>,
    pub(crate) unit: Option<String>,
    pub(crate) logarithmic: Option<bool>,
    /// In the unit that the axis shows.
    pub(crate) min: Option<f64>,
    pub(crate) max: Option<f64>,
    /// The name and the value of each line, likewise.
    pub(crate) references: Vec<(String, f64)>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Axes {
    by_name: BTreeMap<String, AxisOptions>,
    /// The metrics whose axes the last table names itself, and does not inherit from `[report]`.
    own_metrics: Vec<Metric>,
}

impl Axes {
    /// `name` is one of the constants above, or the key or the column of a metric.
    pub(crate) fn of(&self, name: &str) -> AxisOptions {
        self.by_name.get(name).cloned().unwrap_or_default()
    }

    pub(crate) fn of_metric(&self, metric: &Metric) -> AxisOptions {
        self.of(if self.by_name.contains_key(&*metric.key) { &metric.key } else { &metric.column })
    }

    /// A warning if the axis of a `counter` names a unit that the counter cannot have.
    pub(super) fn misfit_of(&self, counter: &Metric) -> Option<String> {
        let error = Unit::named(&counter.unit, &self.of_metric(counter).unit?).err()?;
        Some(format!("the axis of {} keeps its usual unit: {error}", counter.key))
    }

    /// The metrics that have their own axis here, but are not among the `drawn` metrics.
    pub(super) fn unused(&self, drawn: &[String]) -> impl Iterator<Item = &Metric> {
        let drawn = Vec::from_iter(drawn.iter().filter_map(|name| Metric::find(name, &[]).ok()));
        self.own_metrics.iter().filter(move |own| drawn.iter().all(|metric| metric.key != own.key))
    }

    pub(super) fn changed_by(&self, section: &Section, mentions: &mut Mentions) -> Result<Self> {
        let axes = section.table("axis", &AXES)?;
        let mut changed = Self { by_name: self.by_name.clone(), own_metrics: Vec::new() };
        for key in axes.names() {
            let mut metric = Metric::find(key, &[]).ok();
            if key == names::LATENCY.key {
                metric = Some(names::LATENCY.clone());
            } else if ![X, TIME, PERCENTILE].contains(&key) {
                mentions.metrics.add(key, axes.origin(key));
            }
            let own_name = metric.as_ref().map_or(key, |metric| &metric.key);
            let axis = self.of(own_name).changed_by(&axes.table(key, &AXIS)?, key)?;
            axis.check(key, metric.as_ref()).map_err(|error| axes.error(key, error))?;
            changed.by_name.insert(own_name.into(), axis);
            changed.own_metrics.extend(metric);
        }
        Ok(changed)
    }
}

impl AxisOptions {
    /// Whether a number or a label of the config relies on the unit, which then must not change.
    pub(crate) fn relies_on_unit(&self) -> bool {
        self.label.is_some() || self.numbers().next().is_some()
    }

    fn numbers(&self) -> impl Iterator<Item = f64> {
        let references = self.references.iter().map(|&(_, value)| value);
        self.min.into_iter().chain(self.max).chain(references)
    }

    /// Whether a logarithmic axis has a place for each number of the config.
    pub(crate) fn has_only_positive_numbers(&self) -> bool {
        self.numbers().all(|number| number > 0.0)
    }

    fn changed_by(self, axis: &Section, key: &str) -> Result<Self> {
        let scale = choice(&[false, true], |log| if log { "log" } else { "linear" });
        let mut references = self.references;
        let parse_value = if key == X { place_on_x } else { limit };
        for (label, value) in axis.map("reference", parse_value)? {
            let label = name(label).map_err(|error| axis.error("reference", error))?;
            references.retain(|(earlier, _)| *earlier != label);
            references.push((label, value));
        }
        Ok(Self {
            label: axis.get("label", name)?.or(self.label),
            unit: axis.get("unit", name)?.or(self.unit),
            logarithmic: axis.get("scale", scale)?.or(self.logarithmic),
            min: axis.get("min", limit)?.or(self.min),
            max: axis.get("max", limit)?.or(self.max),
            references,
        })
    }

    /// The `metric` of a counter is not known before the runs.
    fn check(&self, key: &str, metric: Option<&Metric>) -> Result<()> {
        let mut limits = self.min.iter().chain(&self.max);
        ensure!(
            key != X || limits.clone().count() == 0,
            "x has no `min` or `max`; choose its values with `only`"
        );
        ensure!(
            self.min.zip(self.max).is_none_or(|(min, max)| min < max),
            "`min` is not below `max`; change one"
        );
        ensure!(
            self.references.len() <= MAX_REFERENCES,
            "an axis has at most {MAX_REFERENCES} reference lines; remove some"
        );
        if self.logarithmic == Some(true) && key != PERCENTILE {
            ensure!(key != TIME, "time starts at 0, so it cannot be logarithmic; remove `scale`");
            ensure!(
                self.has_only_positive_numbers(),
                "a logarithmic axis needs limits and references above 0; raise them"
            );
        }
        if key == PERCENTILE {
            ensure!(
                limits.all(|limit| (0.0..=100.0).contains(limit))
                    && self.min != Some(100.0)
                    && self.max != Some(0.0),
                "percentiles go from 0 to 100; write a limit like 99.9"
            );
        }
        if let Some(unit) = &self.unit {
            ensure!(
                ![X, TIME, PERCENTILE].contains(&key),
                "only the axis of a metric has a `unit`; remove it"
            );
            if let Some(metric) = metric {
                Unit::named(&metric.unit, unit)?;
            }
        }
        Ok(())
    }
}

fn limit(text: &str) -> Result<f64> {
    let number =
        text.trim().parse::<f64>().ok().filter(|n| *n == 0.0 || (1e-9..=1e15).contains(&n.abs()));
    number.with_context(|| {
        format!(
            "{text:?} is not a number of usual size; write one like 2.5, in the unit of the axis"
        )
    })
}

fn place_on_x(text: &str) -> Result<f64> {
    parse_amount(text).with_context(|| {
        format!("{text:?} is no place on the x axis; write one like 8 or \"4KiB\"")
    })
}
