//! `manifest.json`: what was asked for, where it ran, and what was left out.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::{HOSTS_FOLDER, History, Parameter, Shard};

/// The version of the result folder that this build writes.
pub const FORMAT: u32 = 1;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    pub format: u32,
    #[serde(flatten)]
    pub history: History,
    pub name: String,
    pub started: String,
    /// `None` until every run that could run has ended.
    pub finished: Option<String>,
    pub seed: u64,
    pub quick: bool,
    /// The whole matrix with its repetitions, skipped runs included.
    pub planned_runs: u32,
    /// The rows that `runs.csv` has once it is finished. The first release did not say.
    #[serde(default)]
    pub expected_runs: Option<u32>,
    pub config: ConfigSource,
    pub machine: Machine,
    /// The targets that could run, in the order of the config.
    pub targets: Vec<TargetInfo>,
    pub energy_domain: Option<String>,
    pub baselines: Vec<Baseline>,
    pub skipped: Vec<Skipped>,
    pub shard: Option<Shard>,
    /// If it is merged from several: the names of their own result folders.
    #[serde(default)]
    pub hosts: Vec<String>,
    /// The columns of `runs.csv` that are this sweep's own, in their order.
    #[serde(default)]
    pub parameters: Vec<Parameter>,
    /// The configs that `--extend` has replaced, the first one first. They decide the runs' numbers.
    #[serde(default)]
    pub earlier_configs: Vec<ConfigSource>,
    /// Set if the runs are those of the config's `[stand_in]`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stands_in_for: Option<Original>,
}

/// The experiment in whose place a stand-in has run.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Original {
    pub name: String,
    pub targets: Vec<String>,
    /// What the machine lacks for it, each with its remedy.
    pub missing: Vec<String>,
}

/// Everything needed to read the config again.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ConfigSource {
    pub file: String,
    pub text: String,
    /// The arguments of `--set`.
    pub overrides: Vec<String>,
    /// The workload, if it is a fio job file.
    pub job_file: Option<JobFileSource>,
    /// The workload, if it is a command.
    pub command: Option<Vec<String>>,
    /// The job files that `workload.job` names.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub workload_job_files: Vec<JobFileSource>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct JobFileSource {
    pub file: String,
    /// With its `include`s and environment variables filled in.
    pub text: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Machine {
    pub host: String,
    pub kernel: String,
    pub cpu: String,
    pub cpus: u32,
    /// The CPUs of each NUMA node that pmbench was allowed to use.
    pub numa_nodes: BTreeMap<u32, Vec<usize>>,
    pub memory_bytes: u64,
    /// The sum of all last-level caches.
    pub cache_bytes: Option<u64>,
    pub governor: Option<String>,
    pub clocksource: Option<String>,
    /// Whether the machine is a virtual one.
    pub guest: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TargetInfo {
    pub name: String,
    pub description: String,
    /// The target of another name that is the same as this one, but without its mitigation.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unmitigated: Option<String>,
}

impl TargetInfo {
    pub fn new(name: String, description: String) -> Self {
        Self { name, description, unmitigated: None }
    }
}

/// An idle measurement. It serves `first_run` and the runs stored after it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Baseline {
    pub first_run: u32,
    pub seconds: f64,
    pub busy_cpus: Option<f64>,
    pub power_w: BTreeMap<String, Option<f64>>,
    /// The processes that used the most CPU time meanwhile, the busiest first.
    #[serde(default)]
    pub busy_processes: Vec<BusyProcess>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct BusyProcess {
    pub name: String,
    pub pid: u32,
    pub cpus: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SkippedKind {
    Target,
    /// Some points of a target that otherwise runs.
    Point,
    Collector,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Skipped {
    pub kind: SkippedKind,
    pub name: String,
    /// The cause and the remedy.
    pub reason: String,
    /// How many runs this costs.
    pub runs: u32,
}

impl Manifest {
    pub fn host_folders(&self, folder: &Path) -> impl Iterator<Item = PathBuf> {
        self.hosts
            .iter()
            .map(move |host| folder.join(HOSTS_FOLDER).join(crate::text::file_name(host)))
    }
}

impl AsRef<History> for Manifest {
    fn as_ref(&self) -> &History {
        &self.history
    }
}
