//! The rows of a result folder's CSV files. Field names are column names, and
//! `None` is an empty cell. `docs/results.md` explains each column.

use serde::{Deserialize, Serialize};

use crate::{Latency, Warning};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Ok,
    #[default]
    Failed,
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
}

impl Run {
    pub fn with_latency(self, latency: Option<Latency>) -> Self {
        Self {
            lat_mean_ns: latency.map(|latency| latency.mean_ns),
            lat_p50_ns: latency.map(|latency| latency.p50_ns),
            lat_p90_ns: latency.map(|latency| latency.p90_ns),
            lat_p99_ns: latency.map(|latency| latency.p99_ns),
            lat_p999_ns: latency.map(|latency| latency.p999_ns),
            lat_max_ns: latency.map(|latency| latency.max_ns),
            ..self
        }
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
}

impl CounterRow {
    /// The unit of a quotient, which has no value per GiB.
    pub const RATIO: &str = "ratio";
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
