//! The measured values that are averaged over repetitions.

use anyhow::Result;
use pmbench_config::values::choice;
use pmbench_schema::Run;
use pmbench_schema::units::GIB;
use strum::{EnumCount, EnumIter, IntoEnumIterator, VariantArray};

/// In the order of the columns of `summary.csv`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, EnumCount, EnumIter, VariantArray)]
pub(crate) enum Metric {
    Bandwidth,
    CpuCost,
    Power,
    IdlePower,
    EnergyCost,
    Iops,
    LatencyP50,
    LatencyP99,
    Bytes,
    Seconds,
    CpuSeconds,
    LatencyP90,
    LatencyP999,
    LatencyMax,
}

impl Metric {
    /// By its key or its column.
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let by_column = Self::iter().find(|metric| metric.column() == text.trim());
        by_column.map_or_else(|| choice(Self::VARIANTS, Self::key)(&text.replace('-', "_")), Ok)
    }

    pub(crate) fn of(self, run: &Run) -> Option<f64> {
        let float = |count: Option<u64>| count.map(|count| count as f64);
        match self {
            Self::Bandwidth => run.bandwidth_gib_s,
            Self::CpuCost => run.cpu_s_per_gib,
            Self::Power => run.power_w,
            Self::IdlePower => run.idle_power_w,
            Self::EnergyCost => run.energy_j_per_gib,
            Self::Iops => run.iops,
            Self::LatencyP50 => float(run.lat_p50_ns),
            Self::LatencyP90 => float(run.lat_p90_ns),
            Self::LatencyP99 => float(run.lat_p99_ns),
            Self::LatencyP999 => float(run.lat_p999_ns),
            Self::LatencyMax => float(run.lat_max_ns),
            Self::Bytes => float(run.bytes),
            Self::Seconds => run.seconds,
            Self::CpuSeconds => run.cpu_seconds,
        }
    }

    pub(crate) fn more_is_better(self) -> bool {
        matches!(self, Self::Bandwidth | Self::Iops | Self::Bytes)
    }

    pub(crate) fn needs_meter(self) -> bool {
        matches!(self, Self::Power | Self::IdlePower | Self::EnergyCost)
    }

    pub(crate) fn is_latency(self) -> bool {
        self.unit() == "ns"
    }

    /// As in the config.
    pub(crate) const fn key(self) -> &'static str {
        self.words().0
    }

    /// As in `runs.csv`.
    pub(crate) fn column(self) -> &'static str {
        self.words().1
    }

    pub(crate) fn label(self) -> &'static str {
        self.words().2
    }

    /// For the middle of a sentence.
    pub(crate) fn noun(self) -> String {
        let label = self.label();
        if label.starts_with("CPU") { label.into() } else { label.to_lowercase() }
    }

    pub(crate) fn unit(self) -> &'static str {
        self.words().3
    }

    /// The unit that readers get, and how many of the stored unit it holds.
    pub(crate) fn shown_unit(self) -> (&'static str, f64) {
        match self.unit() {
            "ns" => ("µs", 1e3),
            "B" => ("GiB", GIB as f64),
            "1/s" => ("1000/s", 1e3),
            unit => (unit, 1.0),
        }
    }

    const fn words(self) -> (&'static str, &'static str, &'static str, &'static str) {
        match self {
            Self::Bandwidth => ("bandwidth", "bandwidth_gib_s", "Bandwidth", "GiB/s"),
            Self::CpuCost => ("cpu_cost", "cpu_s_per_gib", "CPU cost", "s/GiB"),
            Self::Power => ("power", "power_w", "Power", "W"),
            Self::IdlePower => ("idle_power", "idle_power_w", "Idle power", "W"),
            Self::EnergyCost => ("energy_cost", "energy_j_per_gib", "Energy cost", "J/GiB"),
            Self::Iops => ("iops", "iops", "Operation rate", "1/s"),
            Self::LatencyP50 => ("lat_p50", "lat_p50_ns", "Latency p50", "ns"),
            Self::LatencyP90 => ("lat_p90", "lat_p90_ns", "Latency p90", "ns"),
            Self::LatencyP99 => ("lat_p99", "lat_p99_ns", "Latency p99", "ns"),
            Self::LatencyP999 => ("lat_p999", "lat_p999_ns", "Latency p99.9", "ns"),
            Self::LatencyMax => ("lat_max", "lat_max_ns", "Latency max", "ns"),
            Self::Bytes => ("bytes", "bytes", "Bytes", "B"),
            Self::Seconds => ("seconds", "seconds", "Time", "s"),
            Self::CpuSeconds => ("cpu_seconds", "cpu_seconds", "CPU time", "s"),
        }
    }
}
