//! The short names, labels and units of columns. A numeric column that is not here is a metric
//! too, under its own name.

use super::Metric;

pub(crate) static BANDWIDTH: Metric =
    Metric::new("bandwidth", "bandwidth_gib_s", "Bandwidth", "GiB/s");
pub(crate) static CPU_COST: Metric = Metric::new("cpu_cost", "cpu_s_per_gib", "CPU cost", "s/GiB");
pub(crate) static POWER: Metric = Metric::new("power", "power_w", "Power", "W");
pub(crate) static IDLE_POWER: Metric = Metric::new("idle_power", "idle_power_w", "Idle power", "W");
pub(crate) static ENERGY_COST: Metric =
    Metric::new("energy_cost", "energy_j_per_gib", "Energy cost", "J/GiB");
pub(crate) static IOPS: Metric = Metric::plain("iops", "Operation rate", "1/s");
pub(crate) static LATENCY_P50: Metric = Metric::new("lat_p50", "lat_p50_ns", "Latency p50", "ns");
pub(crate) static LATENCY_P90: Metric = Metric::new("lat_p90", "lat_p90_ns", "Latency p90", "ns");
pub(crate) static LATENCY_P99: Metric = Metric::new("lat_p99", "lat_p99_ns", "Latency p99", "ns");
pub(crate) static LATENCY_P999: Metric =
    Metric::new("lat_p999", "lat_p999_ns", "Latency p99.9", "ns");
pub(crate) static LATENCY_MEAN: Metric =
    Metric::new("lat_mean", "lat_mean_ns", "Mean latency", "ns");
pub(crate) static BYTES: Metric = Metric::plain("bytes", "Bytes", "B");
pub(crate) static SECONDS: Metric = Metric::plain("seconds", "Time", "s");
pub(crate) static CPU_SECONDS: Metric = Metric::plain("cpu_seconds", "CPU time", "s");
pub(crate) static OPERATIONS: Metric = Metric::plain("operations", "Operations", "count");
pub(crate) static CPU_PER_OP: Metric = Metric::plain("cpu_us_per_op", "CPU cost", "µs/op");
pub(crate) static ACTIVE_CPUS: Metric =
    Metric::new("active_cores", "active_cpus", "Active cores", "count");
/// The x axis of a latency distribution. It is no column.
pub(crate) static LATENCY: Metric = Metric::plain("latency", "Latency", "ns");
pub(crate) static ENERGY_PER_OP: Metric = Metric::plain("energy_uj_per_op", "Energy cost", "µJ/op");

/// Those that are the sum of parts: of kinds of CPU time, or of energy domains.
pub(crate) fn divisible() -> [&'static Metric; 7] {
    [&CPU_COST, &CPU_PER_OP, &CPU_SECONDS, &ACTIVE_CPUS, &ENERGY_COST, &ENERGY_PER_OP, &POWER]
}

/// The columns of `summary.csv` before its marks, in their order.
pub(crate) fn first_of_summary() -> Vec<Metric> {
    vec![
        BANDWIDTH.clone(),
        CPU_COST.clone(),
        POWER.clone(),
        IDLE_POWER.clone(),
        ENERGY_COST.clone(),
        IOPS.clone(),
        LATENCY_P50.clone(),
        LATENCY_P99.clone(),
        BYTES.clone(),
        SECONDS.clone(),
        CPU_SECONDS.clone(),
        LATENCY_P90.clone(),
        LATENCY_P999.clone(),
        Metric::new("lat_max", "lat_max_ns", "Latency max", "ns"),
    ]
}

/// Those after its marks.
pub(crate) fn last_of_summary() -> Vec<Metric> {
    vec![
        LATENCY_MEAN.clone(),
        OPERATIONS.clone(),
        CPU_PER_OP.clone(),
        ENERGY_PER_OP.clone(),
        ACTIVE_CPUS.clone(),
        Metric::plain("cpu_user_seconds", "User time", "s"),
        Metric::plain("cpu_system_seconds", "System time", "s"),
        Metric::plain("cpu_irq_seconds", "Interrupt time", "s"),
        Metric::plain("workload_cpu_seconds", "Workload's CPU time", "s"),
    ]
}

pub(super) fn all() -> Vec<Metric> {
    let others = vec![
        Metric::plain("read_bytes", "Bytes read", "B"),
        Metric::plain("write_bytes", "Bytes written", "B"),
        Metric::plain("bandwidth_cv", "Variation of bandwidth", "ratio"),
        Metric::plain("steal_seconds", "Steal time", "s"),
        Metric::plain("chosen_limit", "Chosen limit", "count"),
        Metric::plain("chosen_share", "Share of bytes under the chosen strategy", "ratio"),
        Metric::plain("idle_busy_cpus", "Busy CPUs at idle", "count"),
    ];
    [first_of_summary(), last_of_summary(), others].concat()
}
