//! What a sweep needs of one point, be its workload a pattern, fio's jobs or a command.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use pmbench_schema::Run;

use crate::host::Host;
use crate::measure::{Measurement, Rig};
use crate::target::{Leftovers, Need, Provided};

/// This machine, and what the user lets pmbench do to it.
pub(crate) struct Surroundings {
    pub(crate) host: Host,
    pub(crate) fio: Option<PathBuf>,
    /// The devices that `--format-device` names.
    pub(crate) expendable: Vec<PathBuf>,
}

/// One run of a task.
pub(crate) struct TaskRun<'a> {
    pub(crate) run: u32,
    /// Of the whole sweep.
    pub(crate) seed: u64,
    pub(crate) surroundings: &'a Surroundings,
    /// What the target has made for [`Task::need`].
    pub(crate) provided: &'a Provided,
}

/// One point of the matrix that has been held against the machine, and can run.
pub(crate) trait Task {
    /// The columns that the workload and its placement decide.
    fn row(&self) -> Run;

    /// Ramp and window; `None` if the run takes as long as its work does.
    fn duration(&self) -> Option<Duration>;

    /// Tasks that share their files have the same need.
    fn need(&self) -> Need<'_>;

    /// What makes it run through fio, if it does.
    fn why_fio(&self) -> Option<&str> {
        None
    }

    /// Where it works and how, if it has no target to say so.
    fn describe_in_place(&self) -> String {
        String::new()
    }

    /// What the user should know about settings that are legal but may surprise.
    fn notes(&self) -> Vec<String> {
        Vec::new()
    }

    /// The folders that it works in, if it has no target to give it one.
    fn own_folders(&self) -> Vec<PathBuf> {
        Vec::new()
    }

    fn run(&self, turn: &TaskRun, rig: &mut Rig, leftovers: &mut Leftovers) -> Result<Measurement>;
}
