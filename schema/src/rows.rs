//! The rows of a result folder's CSV files. Field names are column names, and
//! `None` is an empty cell. `docs/reference/results/folders.md` explains each column.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use strum::IntoStaticStr;

use crate::formulas::{active_cpus, cpu_us_per_op, energy_uj_per_op};
use crate::{Latency, Warning};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Ok,
    #[default]
    Failed,
}

/// The program that made a run's load. Costs compare only between runs of one driver.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, IntoStaticStr,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Driver {
    Pmbench,
    Fio,
    Command,
}

impl Driver {
    pub fn name(self) -> &'static str {
        self.into()
    }

    /// The `engine` column tells the driver too.
    pub fn of_engine(engine: &str) -> Self {
        match engine {
            "command" => Self::Command,
            _ if engine.starts_with("fio:") => Self::Fio,
            _ => Self::Pmbench,
        }
    }
}

/// One finished run: a row of `runs.csv`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Run {
    pub run: u32,
    pub target: String,
    pub engine: String,
    pub rw: String,
    pub bs_bytes: Option<u64>,
    pub numjobs: Option<u32>,
    pub numa: String,
    pub repetition: u32,
    pub status: Status,

    pub bytes: Option<u64>,
    pub seconds: Option<f64>,
    pub cpu_seconds: Option<f64>,
    pub bandwidth_gib_s: Option<f64>,
    pub cpu_s_per_gib: Option<f64>,
    pub energy_domain: Option<String>,
    pub power_w: Option<f64>,
    pub idle_power_w: Option<f64>,
    pub energy_j_per_gib: Option<f64>,
    pub lat_p50_ns: Option<u64>,
    pub lat_p99_ns: Option<u64>,

    pub lat_p90_ns: Option<u64>,
    pub lat_p999_ns: Option<u64>,
    pub lat_max_ns: Option<u64>,
    pub lat_mean_ns: Option<f64>,
    pub read_bytes: Option<u64>,
    pub write_bytes: Option<u64>,
    pub iops: Option<f64>,
    pub bandwidth_cv: Option<f64>,
    pub steal_seconds: Option<f64>,
    pub idle_busy_cpus: Option<f64>,

    pub size_bytes: Option<u64>,
    pub sync: String,
    pub direct: Option<bool>,
    pub fsync: Option<u32>,
    pub fdatasync: Option<u32>,
    pub rwmixread: Option<u32>,
    pub invalidate: Option<bool>,
    pub runtime_s: Option<f64>,
    pub ramp_time_s: Option<f64>,

    pub fs: Option<String>,
    pub isa: Option<String>,
    pub mapping: Option<String>,
    pub cpu_node: Option<u32>,
    pub data_node: Option<u32>,
    pub host: String,
    pub started: String,

    pub quick: bool,
    pub emulated: bool,
    pub simulated: bool,
    pub guest: bool,
    /// Codes of [`Warning`]s, separated by spaces.
    pub warnings: String,
    /// Why values of a successful run are empty.
    pub note: String,
    /// Why the run failed.
    pub error: String,
    /// Who counted the bytes.
    pub bytes_source: String,

    pub strategy: Option<String>,
    pub limit: Option<u32>,
    pub min_size_bytes: Option<u64>,
    pub committers: Option<u32>,
    pub alignment_bytes: Option<u32>,

    /// The source of samples, if the jobs were accounted.
    pub account: Option<String>,
    /// The CPUs for heavy writers.
    pub pin: Option<String>,

    pub driver: Option<Driver>,
    pub operations: Option<u64>,
    pub cpu_us_per_op: Option<f64>,
    pub energy_uj_per_op: Option<f64>,
    pub active_cpus: Option<f64>,
    pub cpu_user_seconds: Option<f64>,
    pub cpu_system_seconds: Option<f64>,
    pub cpu_irq_seconds: Option<f64>,
    pub workload_cpu_seconds: Option<f64>,

    /// The way and the limit with which `adaptive` wrote the most bytes, and their share of all.
    pub chosen_way: Option<String>,
    pub chosen_limit: Option<u32>,
    pub chosen_share: Option<f64>,

    /// The value of each of the manifest's [`Parameter`](crate::Parameter)s, by its name. They are
    /// the last columns. One that does not apply to the run is left out.
    #[serde(skip)]
    pub parameters: BTreeMap<String, String>,
}

impl Run {
    pub fn with_latency(self, latency: Option<&Latency>) -> Self {
        Self {
            lat_mean_ns: latency.and_then(|latency| latency.mean_ns),
            lat_p50_ns: latency.and_then(|latency| latency.p50_ns),
            lat_p90_ns: latency.and_then(|latency| latency.p90_ns),
            lat_p99_ns: latency.and_then(|latency| latency.p99_ns),
            lat_p999_ns: latency.and_then(|latency| latency.p999_ns),
            lat_max_ns: latency.and_then(|latency| latency.max_ns),
            ..self
        }
    }

    /// Computes the costs per operation and the active CPUs from the totals of the row.
    pub fn derive_costs(&mut self) {
        self.active_cpus = self.derived_active_cpus();
        self.cpu_us_per_op = self.derived_cpu_us_per_op();
        self.energy_uj_per_op = self.derived_energy_uj_per_op();
    }

    fn derived_active_cpus(&self) -> Option<f64> {
        active_cpus(self.cpu_seconds?, self.seconds?)
    }

    fn derived_cpu_us_per_op(&self) -> Option<f64> {
        cpu_us_per_op(self.cpu_seconds?, self.operations?)
    }

    fn derived_energy_uj_per_op(&self) -> Option<f64> {
        energy_uj_per_op(self.power_w?, self.idle_power_w?, self.seconds?, self.operations?)
    }

    /// Gives a row of the first release the later columns that follow from its own.
    pub(crate) fn upgrade(&mut self) {
        if self.driver.is_some() {
            return;
        }
        self.driver = Some(Driver::of_engine(&self.engine));
        let operations = self.iops.zip(self.seconds).map(|(rate, seconds)| rate * seconds);
        self.operations = operations.map(|operations| operations.round() as u64);
        self.derive_costs();
    }

    pub fn has(&self, warning: Warning) -> bool {
        self.warnings.split(' ').any(|code| code == warning.code())
    }
}

/// One energy domain during one run: a row of `energy.csv`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct EnergyRow {
    pub run: u32,
    pub energy_domain: String,
    pub power_w: Option<f64>,
    pub idle_power_w: Option<f64>,
    pub energy_j_per_gib: Option<f64>,
    pub simulated: bool,
    pub note: String,
    /// For how much of the window a meter gave nothing.
    pub gap_s: Option<f64>,
    pub lost_packets: Option<u64>,
    pub energy_uj_per_op: Option<f64>,
}

/// One counter over one run: a row of `counters.csv`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CounterRow {
    pub run: u32,
    pub counter: String,
    /// The module or job that the value belongs to; empty for the total.
    pub part: String,
    pub value: Option<f64>,
    pub unit: String,
    pub per_gib: Option<f64>,
    pub simulated: bool,
    pub note: String,
    pub per_op: Option<f64>,
}

impl CounterRow {
    /// The unit of a quotient, which has no value per GiB.
    pub const RATIO: &str = "ratio";
}

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(rename_all = "lowercase")]
pub enum ProfileKind {
    #[default]
    Thread,
    Function,
}

/// The CPU time of one thread or function in one run's window: a row of `profile.csv`.
/// The rows of each kind add up to all the busy time that was sampled.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ProfileRow {
    pub run: u32,
    pub kind: ProfileKind,
    pub name: String,
    pub cpu_seconds: f64,
    /// For a function: `kernel`, or its module, program or library. For a thread: `kernel` if it
    /// is a kernel thread, or else the name of its process.
    pub object: String,
}

/// One bin of one run's latency histogram: a row of `latency.csv`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LatencyRow {
    pub run: u32,
    pub from_ns: u64,
    /// The first latency beyond the bin.
    pub to_ns: u64,
    pub count: u64,
}

/// One line that a workload's command printed: a row of `output.csv`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct OutputRow {
    pub run: u32,
    pub line: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Phase {
    /// The idle baseline, stored under the run that follows it.
    #[default]
    Idle,
    Ramp,
    Window,
}

/// The mean rate of one channel over one interval: a row of `samples.csv`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sample<'a> {
    pub run: u32,
    pub phase: Phase,
    /// The end of the interval, counted from the start of the phase.
    pub time_s: f64,
    pub channel: &'a str,
    pub value: Option<f64>,
    pub unit: &'a str,
}
