//! `axis.NAME`: the label, the scale and the range of an axis.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use pmbench_config::values::{choice, name};
use pmbench_config::{Keys, Section};

use super::mentions::Mentions;
use crate::metric::Metric;

const AXES: Keys = Keys("`axis`", &[], super::advice);
const AXIS: Keys = Keys("an axis", &["label", "scale", "min", "max"], super::advice);

#[derive(Clone, Debug, Default)]
pub(crate) struct AxisOptions {
    pub(crate) label: Option<String>,
    pub(crate) logarithmic: Option<bool>,
    /// In the unit that the axis shows.
    pub(crate) min: Option<f64>,
    pub(crate) max: Option<f64>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Axes(BTreeMap<String, AxisOptions>);

impl Axes {
    /// `name` is `x`, `time`, or the key or the column of a metric.
    pub(crate) fn of(&self, name: &str) -> AxisOptions {
        self.0.get(name).cloned().unwrap_or_default()
    }

    pub(crate) fn of_metric(&self, metric: &Metric) -> AxisOptions {
        self.of(if self.0.contains_key(&*metric.key) { &metric.key } else { &metric.column })
    }

    pub(super) fn changed_by(&self, section: &Section, mentions: &mut Mentions) -> Result<Self> {
        let (axes, mut changed) = (section.table("axis", &AXES)?, self.clone());
        for key in axes.names() {
            if key != "x" && key != "time" {
                mentions.metrics.add(key, axes.origin(key));
            }
            let own_name =
                Metric::find(key, &[]).map_or(key.to_owned(), |metric| metric.key.into());
            let (axis, before) = (axes.table(key, &AXIS)?, self.of(&own_name));
            let scale = choice(&[false, true], |log| if log { "log" } else { "linear" });
            let after = AxisOptions {
                label: axis.get("label", name)?.or(before.label),
                logarithmic: axis.get("scale", scale)?.or(before.logarithmic),
                min: axis.get("min", limit)?.or(before.min),
                max: axis.get("max", limit)?.or(before.max),
            };
            after.check(key).map_err(|error| axes.error(key, error))?;
            changed.0.insert(own_name, after);
        }
        Ok(changed)
    }
}

impl AxisOptions {
    fn check(&self, key: &str) -> Result<()> {
        let mut limits = self.min.iter().chain(&self.max);
        ensure!(
            key != "x" || limits.clone().count() == 0,
            "x has no `min` or `max`; choose its values with `only`"
        );
        ensure!(
            self.min.zip(self.max).is_none_or(|(min, max)| min < max),
            "`min` is not below `max`; change one"
        );
        if self.logarithmic == Some(true) {
            ensure!(key != "time", "time starts at 0, so it cannot be logarithmic; remove `scale`");
            ensure!(
                limits.all(|&limit| limit > 0.0),
                "a logarithmic axis needs limits above 0; raise them"
            );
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
