//! The measured values that are averaged over repetitions.

use pmbench_schema::Run;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
}

impl Metric {
    /// In the order of the variants, so that `as usize` indexes it.
    pub(crate) const ALL: [Self; 11] = [
        Self::Bandwidth,
        Self::CpuCost,
        Self::Power,
        Self::IdlePower,
        Self::EnergyCost,
        Self::Iops,
        Self::LatencyP50,
        Self::LatencyP99,
        Self::Bytes,
        Self::Seconds,
        Self::CpuSeconds,
    ];

    pub(crate) fn of(self, run: &Run) -> Option<f64> {
        match self {
            Self::Bandwidth => run.bandwidth_gib_s,
            Self::CpuCost => run.cpu_s_per_gib,
            Self::Power => run.power_w,
            Self::IdlePower => run.idle_power_w,
            Self::EnergyCost => run.energy_j_per_gib,
            Self::Iops => run.iops,
            Self::LatencyP50 => run.lat_p50_ns.map(|ns| ns as f64),
            Self::LatencyP99 => run.lat_p99_ns.map(|ns| ns as f64),
            Self::Bytes => run.bytes.map(|bytes| bytes as f64),
            Self::Seconds => run.seconds,
            Self::CpuSeconds => run.cpu_seconds,
        }
    }

    /// As in `runs.csv`.
    pub(crate) fn column(self) -> &'static str {
        self.words().0
    }

    pub(crate) fn label(self) -> &'static str {
        self.words().1
    }

    pub(crate) fn unit(self) -> &'static str {
        self.words().2
    }

    fn words(self) -> (&'static str, &'static str, &'static str) {
        match self {
            Self::Bandwidth => ("bandwidth_gib_s", "Bandwidth", "GiB/s"),
            Self::CpuCost => ("cpu_s_per_gib", "CPU cost", "s/GiB"),
            Self::Power => ("power_w", "Power", "W"),
            Self::IdlePower => ("idle_power_w", "Idle power", "W"),
            Self::EnergyCost => ("energy_j_per_gib", "Energy cost", "J/GiB"),
            Self::Iops => ("iops", "Operations", "1/s"),
            Self::LatencyP50 => ("lat_p50_ns", "Latency p50", "ns"),
            Self::LatencyP99 => ("lat_p99_ns", "Latency p99", "ns"),
            Self::Bytes => ("bytes", "Bytes", "B"),
            Self::Seconds => ("seconds", "Time", "s"),
            Self::CpuSeconds => ("cpu_seconds", "CPU time", "s"),
        }
    }
}
