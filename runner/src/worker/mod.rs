//! The process that makes the load, one for each run.
//!
//! A process of its own means that SIGBUS from a bad mapping, the OOM killer or
//! a kernel oops in a research file system costs one run and not the sweep. The
//! worker gets its [`Spec`] as an argument and the [`Board`] as standard input,
//! and prints one [`Report`] or error.

mod board;
mod handle;
mod job;
mod process;
mod timed;

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

pub(crate) use board::{Phase, Traffic};
pub(crate) use handle::Worker;
pub use process::{WORKER_COMMAND, worker_main};

use crate::engine::{EngineKind, MappingKind};
use crate::load::Load;
use crate::placement::Placement;

/// Where the jobs find or make their data.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Data {
    Nothing,
    Memory,
    /// Each job makes its own file in this empty folder.
    Files {
        folder: PathBuf,
        in_memory: bool,
    },
    /// Job `n` takes the slice that starts at `n * stride`.
    Devdax {
        path: PathBuf,
        stride: u64,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Spec {
    pub(crate) load: Load,
    pub(crate) engine: EngineKind,
    pub(crate) data: Data,
    pub(crate) placement: Placement,
    pub(crate) seed: u64,
    pub(crate) parent: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    /// Of the operations that ended in the window, if any did.
    pub(crate) latency: Option<Latency>,
    /// The operations of the job that finished the fewest.
    pub(crate) fewest_operations: u64,
    pub(crate) mapping: Option<MappingKind>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Latency {
    pub(crate) mean_ns: f64,
    pub(crate) p50_ns: u64,
    pub(crate) p90_ns: u64,
    pub(crate) p99_ns: u64,
    pub(crate) p999_ns: u64,
    pub(crate) max_ns: u64,
}

/// The start of the name of each job's file, which its number follows.
pub(crate) const JOB_FILE_PREFIX: &str = "job-";
