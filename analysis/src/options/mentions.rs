//! The targets, parameters and metrics that a config names. They are checked apart from reading
//! it, since each sweep has its own.

use std::collections::HashSet;

use anyhow::{Context, Result, bail};
use pmbench_config::values::suggest;
use pmbench_schema::{Original, Skipped, SkippedKind};

use super::selection::Only;
use super::{FigureOptions, Kind, Options};
use crate::input::Source;
use crate::metric::Metric;
use crate::parameter::Parameter;
use crate::summary::Summary;

const NAME_THE_X_AXIS: &str =
    "it is a key of the sweep, and its axis is `axis.x`, as in `axis.x.label`";

#[derive(Clone, Debug, Default)]
pub(super) struct Mentions {
    pub(super) targets: Names,
    /// Those that get a label or a colour: targets, or values of a key.
    pub(super) series: Names,
    /// Likewise in a figure that also shows domains or functions, which only the results know.
    pub(super) parts: Names,
    pub(super) parameters: Names,
    pub(super) metrics: Names,
    pub(super) only: Vec<Only>,
}

/// Each name, and where it stands.
#[derive(Clone, Debug, Default)]
pub(super) struct Names(Vec<(String, String)>);

impl Names {
    pub(super) fn add(&mut self, name: &str, origin: &str) {
        self.0.push((name.into(), origin.into()));
    }

    pub(super) fn append(&mut self, others: Self) {
        self.0.extend(others.0);
    }
}

impl Options {
    /// Checks the keys and the metrics of the figures before a sweep with these `parameters` of
    /// its own. Which counters it has is known only afterwards.
    pub fn check_names(&self, parameters: &[pmbench_schema::Parameter]) -> Result<()> {
        self.check_against(&Parameter::all(parameters), &[])
    }

    /// A misspelt name would drop a target from a figure without a word.
    /// Which variants of a target have run is not checked, since that varies as a sweep goes on.
    /// The targets of a stand-in's `original` count as skipped.
    pub fn check_targets(
        &self,
        measured: &[String],
        skipped: &[Skipped],
        original: Option<&Original>,
        parameters: &[pmbench_schema::Parameter],
    ) -> Result<()> {
        self.check_targets_and_values(measured, skipped, original, &Parameter::all(parameters))
    }

    fn check_targets_and_values(
        &self,
        measured: &[String],
        skipped: &[Skipped],
        original: Option<&Original>,
        parameters: &[Parameter],
    ) -> Result<()> {
        let skipped = skipped.iter().filter(|skip| skip.kind != SkippedKind::Collector);
        let mut skipped = Vec::from_iter(skipped.map(|skip| skip.name.as_str()));
        skipped.extend(original.iter().flat_map(|original| &original.targets).map(String::as_str));
        let measured = Vec::from_iter(measured.iter().map(String::as_str));
        let mut known: HashSet<_> = measured.iter().copied().collect();
        // A skipped point is named by its target, a space, and its placement.
        known.extend(skipped.iter().flat_map(|name| starts_of(name, ' ')));
        let is_target = |name: &str| starts_of(name, '/').any(|target| known.contains(target));
        let mut choices = [measured, skipped].concat();
        for (name, origin) in &self.mentions.targets.0 {
            if !is_target(name) {
                bail!("{origin}: no target is named {name:?}; {}", suggest(name, &choices));
            }
        }
        choices.extend(parameters.iter().flat_map(Parameter::known_words));
        for (name, origin) in &self.mentions.series.0 {
            if !is_target(name) && !parameters.iter().any(|parameter| parameter.may_have(name)) {
                let advice = match Parameter::find(parameters, name) {
                    Ok(_) => NAME_THE_X_AXIS.into(),
                    Err(_) => suggest(name, &choices),
                };
                bail!("{origin}: no target and no value of a key is named {name:?}; {advice}");
            }
        }
        Ok(())
    }

    /// Checks every name against stored results. A variant or a counter without runs is only a
    /// warning, since a machine may have skipped it.
    pub(crate) fn check_results(
        &self,
        everything: &Summary,
        skipped: &[Skipped],
    ) -> Result<Vec<String>> {
        let (targets, counters) = (everything.names(), everything.data.counter_metrics());
        let original = everything.sources.iter().find_map(Source::stands_in_for);
        let parameters = &everything.data.parameters;
        self.check_targets_and_values(&targets, skipped, original, parameters)?;
        self.check_against(parameters, &counters)?;

        let mut warnings = Vec::new();
        let choices = Vec::from_iter(targets.iter().map(String::as_str));
        let measured: HashSet<_> = targets.iter().collect();
        let is_value = |name: &str| parameters.iter().any(|parameter| parameter.may_have(name));
        let series = self.mentions.series.0.iter().filter(|(name, _)| !is_value(name));
        for (name, origin) in self.mentions.targets.0.iter().chain(series) {
            if name.contains('/') && !measured.contains(name) {
                warnings
                    .push(format!("{origin}: {name:?} has no runs; {}", suggest(name, &choices)));
            }
        }
        for (name, origin) in &self.mentions.parts.0 {
            if !measured.contains(name) && !is_value(name) && !everything.data.has_part(name) {
                warnings.push(format!(
                    "{origin}: nothing in these results is named {name:?}; the figure's CSV file has the names"
                ));
            }
        }
        for (name, origin) in &self.mentions.metrics.0 {
            if let Err(error) = Metric::find(name, &counters) {
                warnings.push(format!("{origin}: a counter is left out: {error}"));
            }
        }
        for figure in &self.figures {
            warnings.extend(counters.iter().filter_map(|counter| figure.axes.misfit_of(counter)));
            warnings.extend(unused_axes(figure));
        }
        Ok(crate::words::distinct(warnings))
    }

    fn check_against(&self, parameters: &[Parameter], counters: &[Metric]) -> Result<()> {
        for (name, origin) in &self.mentions.parameters.0 {
            Parameter::find(parameters, name).with_context(|| format!("{origin}: bad key"))?;
        }
        for only in &self.mentions.only {
            only.resolve(parameters)?;
        }
        for (name, origin) in &self.mentions.metrics.0 {
            if Metric::names_a_counter(name) {
                continue;
            }
            let metric = Metric::find(name, counters);
            if metric.is_err() && Parameter::find(parameters, name).is_ok() {
                bail!("{origin}: {name:?} is not a metric; {NAME_THE_X_AXIS}");
            }
            metric.with_context(|| format!("{origin}: bad metric"))?;
        }
        Ok(())
    }
}

/// `name` up to each `separator`, and all of it.
fn starts_of(name: &str, separator: char) -> impl Iterator<Item = &str> {
    name.match_indices(separator).map(|(at, _)| &name[..at]).chain([name])
}

/// A warning for each axis of a `[[figure]]` that belongs to none of the figure's rows.
fn unused_axes(figure: &FigureOptions) -> Vec<String> {
    let (Some(name), Some(metrics), Kind::Efficiency | Kind::Bars) =
        (&figure.name, &figure.metrics, figure.kind)
    else {
        return Vec::new();
    };
    let warning = |unused: &Metric| {
        format!(
            "`axis.{}` has no effect in the figure {name}, whose metrics are {}",
            unused.key,
            metrics.join(", ")
        )
    };
    figure.axes.unused(metrics).map(warning).collect()
}
