//! What a sweep measures: every case of the workload on every target.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use pmbench_fio::Setting;
use pmbench_schema::Parameter;
use serde::Serialize;

use super::Target;
use crate::jobfile::Jobs;
use crate::load::{Load, Numa};

/// The column of a job file's groups, where the `target` column has a real target.
pub(crate) const JOB_COLUMN: &str = "job";

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Matrix {
    #[serde(rename = "workload")]
    pub(crate) cases: Vec<Case>,
    #[serde(rename = "target")]
    pub(crate) targets: Vec<Target>,
    /// What in the config asks for fio, even where pmbench's engines would do.
    #[serde(rename = "workload.driver", serialize_with = "is_some")]
    pub(crate) why_fio: Option<String>,
    /// The columns of `runs.csv` that are this sweep's own.
    #[serde(skip)]
    pub(crate) parameters: Vec<Parameter>,
}

/// The workload with one value from each of its lists.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Case {
    pub(crate) work: Work,
    /// `None` if `workload.numa` is not set.
    pub(crate) numa: Option<Numa>,
    /// What sets it apart from the other cases, as in ` iodepth=8`.
    #[serde(skip)]
    pub(crate) label: String,
    /// Its cells in the sweep's own columns.
    #[serde(skip)]
    pub(crate) parameters: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) enum Work {
    /// One of pmbench's own patterns, with the options of `[workload.fio]` on top.
    Pattern {
        load: Load,
        options: Vec<Setting>,
    },
    Jobs(Jobs),
    Command(Command),
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Command {
    pub(crate) line: Line,
    /// `None` if only operations are counted.
    pub(crate) bytes: Option<Bytes>,
    pub(crate) operations: Option<Operations>,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) enum Line {
    /// From `measure`: a program and its arguments, which keep the terminal.
    Words(Vec<String>),
    Shell(Scripts),
}

/// The shell commands of `[workload]`, with their placeholders.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Scripts {
    pub(crate) setup: Option<String>,
    pub(crate) command: String,
    pub(crate) teardown: Option<String>,
    /// For each of the three.
    pub(crate) timeout: Option<Duration>,
    /// The value of each placeholder but `{dir}`, by name.
    pub(crate) values: Vec<(String, String)>,
    /// Those among the values that fill a fixed column, such as `numjobs`.
    #[serde(skip)]
    pub(crate) fixed_columns: Vec<(String, String)>,
}

/// What the costs of a command are divided by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub enum Bytes {
    /// What fio's JSON output says, or else the larger of the kernel's two counts.
    Found,
    Given(u64),
    Read,
    Written,
    ReadAndWritten,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) enum Operations {
    Given(u64),
    /// A regular expression with a group, for the command's output.
    From(String),
}

impl Case {
    /// How many runs it has in each repetition: one for each group of a job file.
    pub(crate) fn steps(&self) -> usize {
        if let Work::Jobs(jobs) = &self.work { jobs.groups.len() } else { 1 }
    }
}

impl Matrix {
    pub(crate) fn runs_per_repetition(&self) -> usize {
        self.targets.len() * self.cases.iter().map(Case::steps).sum::<usize>()
    }

    /// The `target` cell of a run. Without a real target, a job file's groups stand for them.
    pub(crate) fn target_cell(&self, target: usize, case: usize, step: usize) -> &str {
        let target = &self.targets[target];
        match &self.cases[case].work {
            Work::Jobs(jobs) if target.is_in_place() => &jobs.groups[step].name,
            _ => &target.name,
        }
    }

    /// A run's cells in the sweep's own columns.
    pub(crate) fn parameter_cells(&self, case: usize, step: usize) -> BTreeMap<String, String> {
        let case = &self.cases[case];
        let mut cells = case.parameters.clone();
        if let Work::Jobs(jobs) = &case.work
            && self.parameters.iter().any(|parameter| parameter.name == JOB_COLUMN)
        {
            cells.insert(JOB_COLUMN.into(), jobs.groups[step].name.clone());
        }
        cells
    }

    /// What a run is called while the sweep goes on.
    pub(crate) fn label(&self, target: usize, case: usize, step: usize) -> String {
        let mut label = self.target_cell(target, case, step).to_owned();
        let (target, case) = (&self.targets[target], &self.cases[case]);
        label += &target.variant;
        if let Work::Jobs(jobs) = &case.work
            && !target.is_in_place()
        {
            label += &format!(" {JOB_COLUMN}={}", jobs.groups[step].name);
        }
        label + &case.label
    }

    /// The first target that differs from `target` only in having no mitigation, unless a variant
    /// of `target` itself has none.
    pub(crate) fn unmitigated_twin(&self, target: &Target) -> Option<&Target> {
        let unmitigated = || self.targets.iter().filter(|other| !other.is_mitigated());
        if unmitigated().any(|other| other.name == target.name) {
            return None;
        }
        unmitigated().find(|other| other.is_same_but_for_mitigation(target))
    }

    /// Puts the device that `--format-device` gives into the targets that ask for it. That is
    /// the one among `expendable` that no target names; if there is none or several, they stay.
    pub(crate) fn with_given_device(&self, expendable: &[PathBuf]) -> Self {
        let resolved = |path: &PathBuf| path.canonicalize().unwrap_or_else(|_| path.clone());
        let named = Vec::from_iter(self.targets.iter().flat_map(Target::devices).map(resolved));
        let mut spare = Vec::from_iter(expendable.iter().map(resolved));
        spare.retain(|path| !named.contains(path));
        spare.sort();
        spare.dedup();

        let mut matrix = self.clone();
        if let [device] = &spare[..] {
            matrix.targets.iter_mut().for_each(|target| target.give_device(device));
        }
        matrix
    }
}

/// The place in the config does not decide anything.
fn is_some<S: serde::Serializer>(why: &Option<String>, to: S) -> Result<S::Ok, S::Error> {
    to.serialize_bool(why.is_some())
}
