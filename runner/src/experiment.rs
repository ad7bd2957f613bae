//! What a sweep needs of its workload, be it a matrix, a job file or a command.

use std::time::Duration;

use anyhow::Result;
use pmbench_schema::{Run, Skipped, TargetInfo};

use crate::measure::{Measurement, Rig};
use crate::plan::Planned;
use crate::target::Leftovers;

/// What can run on this machine, and what the user should know beforehand.
#[derive(Clone, Default)]
pub(crate) struct Overview {
    pub(crate) targets: Vec<TargetInfo>,
    pub(crate) skipped: Vec<Skipped>,
    pub(crate) notes: Vec<String>,
}

/// A workload that has been held against the machine.
pub(crate) trait Experiment {
    fn overview(&self) -> Overview;

    fn can_run(&self, planned: Planned) -> bool;

    fn label(&self, planned: Planned) -> String;

    /// Ramp and window; `None` if the run takes as long as its work does.
    fn duration(&self, planned: Planned) -> Option<Duration>;

    /// The columns that are known before the run.
    fn row(&self, planned: Planned) -> Run;

    /// Writes out what earlier programs left dirty on the targets, which would
    /// otherwise be written, and paid for, during the measurements.
    fn settle(&self) {}

    fn run(
        &mut self,
        planned: Planned,
        rig: &mut Rig,
        leftovers: &mut Leftovers,
    ) -> Result<Measurement>;

    /// Whether the next run may need this one's files.
    fn keeps_files(&self, _planned: Planned) -> bool {
        false
    }
}
