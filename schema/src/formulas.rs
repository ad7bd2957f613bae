//! The efficiency metrics of Werling, *Efficient and Correct Persistent Memory
//! File Systems*, section 4.1. A quotient that does not exist is `None`.

use crate::units::GIB;

/// Bytes over time, in GiB/s.
pub fn bandwidth_gib_s(bytes: u64, seconds: f64) -> Option<f64> {
    (seconds > 0.0).then(|| gib(bytes) / seconds)
}

/// Busy CPU time of the whole system over bytes, in s/GiB.
///
/// No transfer is free, so zero CPU time means that the tick missed it.
pub fn cpu_s_per_gib(cpu_seconds: f64, bytes: u64) -> Option<f64> {
    (bytes > 0 && cpu_seconds > 0.0).then(|| cpu_seconds / gib(bytes))
}

/// Power above idle over bandwidth, in J/GiB.
pub fn energy_j_per_gib(power_w: f64, idle_power_w: f64, bandwidth_gib_s: f64) -> Option<f64> {
    (bandwidth_gib_s > 0.0).then(|| (power_w - idle_power_w) / bandwidth_gib_s)
}

/// Busy CPU time of the whole system over operations, in µs.
pub fn cpu_us_per_op(cpu_seconds: f64, operations: u64) -> Option<f64> {
    per_op(cpu_seconds * 1e6, operations).filter(|_| cpu_seconds > 0.0)
}

/// Energy above idle over operations, in µJ.
pub fn energy_uj_per_op(
    power_w: f64,
    idle_power_w: f64,
    seconds: f64,
    operations: u64,
) -> Option<f64> {
    per_op((power_w - idle_power_w) * seconds * 1e6, operations)
}

/// How many CPUs were busy on average.
pub fn active_cpus(cpu_seconds: f64, seconds: f64) -> Option<f64> {
    (seconds > 0.0).then(|| cpu_seconds / seconds)
}

/// Any count over operations.
pub fn per_op(count: f64, operations: u64) -> Option<f64> {
    (operations > 0).then(|| count / operations as f64)
}

/// Any count over bytes.
pub fn per_gib(count: f64, bytes: u64) -> Option<f64> {
    (bytes > 0).then(|| count / gib(bytes))
}

/// What a module's media moved over what the CPU asked of it (Table 3.2).
pub fn amplification(media_bytes: f64, requested_bytes: f64) -> Option<f64> {
    (requested_bytes > 0.0).then(|| media_bytes / requested_bytes)
}

fn gib(bytes: u64) -> f64 {
    bytes as f64 / GIB as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn eight_busy_cores_for_ten_seconds() {
        assert_eq!(bandwidth_gib_s(20 * GIB, 10.0), Some(2.0));
        assert_eq!(cpu_s_per_gib(80.0, 20 * GIB), Some(4.0));
    }

    #[test]
    fn energy_cost_is_energy_over_idle_per_gib() {
        // (150 W - 73 W) * 10 s / 20 GiB
        assert_eq!(energy_j_per_gib(150.0, 73.0, 2.0), Some(38.5));
    }

    #[test]
    fn costs_per_operation_are_in_millionths() {
        assert_eq!(cpu_us_per_op(3.0, 500_000), Some(6.0));
        // (150 W - 73 W) * 10 s / 1,000,000
        assert_eq!(energy_uj_per_op(150.0, 73.0, 10.0, 1_000_000), Some(770.0));
        assert_eq!([cpu_us_per_op(3.0, 0), cpu_us_per_op(0.0, 5)], [None, None]);
    }

    #[test]
    fn nothing_measured_gives_no_number() {
        assert_eq!(bandwidth_gib_s(GIB, 0.0), None);
        assert_eq!(cpu_s_per_gib(1.0, 0), None);
        assert_eq!(cpu_s_per_gib(0.0, GIB), None);
        assert_eq!(energy_j_per_gib(150.0, 73.0, 0.0), None);
    }
}
