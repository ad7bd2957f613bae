//! The repetitions of one target under one load.

use std::collections::BTreeSet;

use pmbench_schema::{Run, Status, Warning};
use strum::{EnumCount, IntoEnumIterator, VariantArray};

use crate::marks::Mark;
use crate::metric::Metric;
use crate::parameter::{Parameter, Value, describe};
use crate::statistics::Estimate;

type Settings = [Value; Parameter::COUNT];

#[derive(Clone)]
pub(crate) struct Point<'a> {
    /// An index into the summary's targets.
    pub(crate) target: usize,
    settings: Settings,
    /// What must be equal for two points to be compared: the settings, without
    /// the lengths of ramp and window unless those were swept.
    pub(crate) load: Settings,
    /// At least one, failed ones included.
    pub(crate) runs: Vec<&'a Run>,
    estimates: [Option<Estimate>; Metric::COUNT],
}

impl<'a> Point<'a> {
    pub(super) fn new(target: usize, settings: Settings, runs: Vec<&'a Run>) -> Self {
        let ok = || runs.iter().filter(|run| run.status == Status::Ok);
        let estimates = std::array::from_fn(|at| {
            let metric = Metric::VARIANTS[at];
            let mut estimate = Estimate::of(ok().filter_map(|run| metric.of(run)))?;
            // Repetitions share one baseline, so they say nothing of its spread.
            estimate.margin.take_if(|_| metric == Metric::IdlePower);
            Some(estimate)
        });
        Self { target, load: settings.clone(), settings, runs, estimates }
    }

    pub(super) fn of_target(self, target: usize) -> Self {
        Self { target, ..self }
    }

    /// `bs=4 KiB, numjobs=2`.
    pub(crate) fn describe(&self, parameters: &[Parameter]) -> String {
        describe(parameters.iter().map(|&parameter| (parameter, self.setting(parameter))))
    }

    pub(crate) fn setting(&self, parameter: Parameter) -> &Value {
        &self.settings[parameter as usize]
    }

    pub(crate) fn estimate(&self, metric: Metric) -> Option<Estimate> {
        self.estimates[metric as usize]
    }

    pub(crate) fn ok_runs(&self) -> usize {
        self.runs.iter().filter(|run| run.status == Status::Ok).count()
    }

    pub(crate) fn failed_runs(&self) -> usize {
        self.runs.len() - self.ok_runs()
    }

    pub(crate) fn jobs(&self) -> Option<u32> {
        self.runs[0].numjobs
    }

    pub(crate) fn has(&self, mark: Mark) -> bool {
        self.runs.iter().any(|run| mark.is_on(run))
    }

    pub(crate) fn warnings(&self) -> impl Iterator<Item = Warning> {
        Warning::iter().filter(|&warning| self.runs.iter().any(|run| run.has(warning)))
    }

    pub(crate) fn energy_domain(&self) -> Option<&'a str> {
        self.runs.iter().find_map(|run| run.energy_domain.as_deref())
    }
}

/// The different values that `parameter` has, in order.
pub(crate) fn values<'p>(
    points: impl IntoIterator<Item = &'p Point<'p>>,
    parameter: Parameter,
) -> BTreeSet<&'p Value> {
    points.into_iter().map(|point| point.setting(parameter)).collect()
}

/// The marks that a caption can give once, since every measured point has them.
pub(crate) fn common_marks(points: &[&Point]) -> Vec<Mark> {
    let measured = || points.iter().filter(|point| point.ok_runs() > 0);
    let is_common =
        |&mark: &Mark| measured().count() > 0 && measured().all(|point| point.has(mark));
    Mark::iter().filter(is_common).collect()
}
