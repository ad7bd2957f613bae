//! The process that makes the load, one for each run.
//!
//! A process of its own means that SIGBUS from a bad mapping, the OOM killer or
//! a kernel oops in a research file system costs one run and not the sweep. The
//! worker gets the board, followed by its [`Spec`], as standard input, and
//! prints one [`Report`] or error.

mod account;
mod board;
mod chase;
mod data;
mod handle;
mod job;
mod process;
mod shared;
mod timed;

use std::path::PathBuf;
use std::time::Duration;

use pmbench_host::Cpus;
use serde::{Deserialize, Serialize};

pub(crate) use handle::measure;
use pmbench_schema::Latency;
pub use process::{WORKER_COMMAND, worker_main};

use crate::engine::{EngineKind, MappingKind};
use crate::load::Load;
use crate::mitigation::{ChoiceUse, Mitigation};
use crate::placement::Placement;

/// Where the jobs find or make their data.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Data {
    Nothing,
    Memory {
        as_optane: bool,
    },
    /// Each job makes its own file in this empty folder.
    Files {
        folder: PathBuf,
        in_memory: bool,
    },
    /// Job `n` uses `files[n]`, which is there already, from `offset + n * increment` on.
    Given {
        files: Vec<PathBuf>,
        offset: u64,
        increment: u64,
    },
    /// Job `n` takes the slice that starts at `n * stride`.
    Devdax {
        path: PathBuf,
        stride: u64,
    },
}

/// When a job ends, and what else of its way a [`Load`] does not say.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct JobSettings {
    pub(crate) seed: u64,
    pub(crate) operations: Option<u64>,
    /// Counted from the start of the window.
    pub(crate) runtime: Option<Duration>,
    /// Without it, random blocks are drawn independently and may repeat.
    pub(crate) random_map: bool,
    /// Whether `invalidate` applies to every pass, or only to the first.
    pub(crate) restarts: bool,
    pub(crate) end_fsync: bool,
}

impl JobSettings {
    pub(crate) fn endless(seed: u64) -> Self {
        Self {
            seed,
            operations: None,
            runtime: None,
            random_map: true,
            restarts: true,
            end_fsync: false,
        }
    }
}

/// The jobs of one load.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct JobGroup {
    pub(crate) load: Load,
    pub(crate) engine: EngineKind,
    pub(crate) data: Data,
    pub(crate) placement: Placement,
    /// Of a mapped engine.
    pub(crate) mitigation: Mitigation,
    pub(crate) course: JobSettings,
    /// If the jobs are accounted: the CPUs to pin them to, if any.
    pub(crate) account: Option<Option<Cpus>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Spec {
    teams: Vec<JobGroup>,
}

impl Spec {
    /// Each job's team and its number there, in the order of the board's slots.
    fn jobs(&self) -> impl Iterator<Item = (usize, u32)> {
        let teams = self.teams.iter().enumerate();
        teams.flat_map(|(at, team)| (0..team.load.all_jobs()).map(move |number| (at, number)))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Report {
    /// Of the operations that ended in the window, if any did.
    latency: Option<Latency>,
    /// How many of them each job did.
    operations: Vec<u64>,
    mapping: Option<MappingKind>,
    /// What `adaptive` chose in the window.
    choices: Vec<ChoiceUse>,
}

/// The start of the name of each job's file, which its number follows.
pub(crate) const JOB_FILE_PREFIX: &str = "job-";
/// What `ps` calls the worker.
pub(crate) const WORKER_NAME: &str = "pmbench-jobs";
