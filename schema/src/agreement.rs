//! Holds each stored bandwidth and cost against the numbers that it was computed from.

use crate::formulas::{
    bandwidth_gib_s, cpu_s_per_gib, cpu_us_per_op, energy_j_per_gib, energy_uj_per_op,
};
use crate::{ENERGY_FILE, EnergyRow, RUNS_FILE, Run};

/// A difference below this share changes no conclusion.
const NEGLIGIBLE: f64 = 0.001;
/// A spreadsheet is taken to keep two decimals, or three significant digits. Otherwise a round
/// number, such as 0.1 s, would excuse an error of half its size.
const MAX_ROUNDING: f64 = 0.005;

/// A remark for each column whose values contradict their rows. `runs` is sorted by number.
pub(crate) fn contradictions(runs: &[Run], energy: &[EnergyRow]) -> Vec<String> {
    const ENERGY_RULE: &str = "its power above idle over its bandwidth";
    let runs_where = |is_wrong: fn(&Run) -> Option<bool>| {
        Vec::from_iter(runs.iter().filter(|run| is_wrong(run) == Some(true)).map(|run| run.run))
    };
    let is_wrong_domain = |row: &EnergyRow| {
        let run = &runs[runs.binary_search_by_key(&row.run, |run| run.run).ok()?];
        has_wrong_energy_cost(run, row.energy_j_per_gib?, row.power_w?, row.idle_power_w?)
    };
    let wrong_domains = energy.iter().filter(|row| is_wrong_domain(row) == Some(true));
    let checks = [
        (RUNS_FILE, "bandwidth", "its bytes over its seconds", runs_where(has_wrong_bandwidth)),
        (RUNS_FILE, "CPU cost", "its CPU time over its bytes", runs_where(has_wrong_cpu_cost)),
        (RUNS_FILE, "energy cost", ENERGY_RULE, runs_where(has_wrong_primary_energy_cost)),
        (
            RUNS_FILE,
            "CPU cost per operation",
            "its CPU time over its operations",
            runs_where(has_wrong_cpu_per_op),
        ),
        (
            RUNS_FILE,
            "energy cost per operation",
            "its energy above idle over its operations",
            runs_where(has_wrong_energy_per_op),
        ),
        (ENERGY_FILE, "energy cost", ENERGY_RULE, wrong_domains.map(|row| row.run).collect()),
    ];

    let mut remarks = Vec::new();
    for (file, value, rule, wrong_runs) in checks {
        let Some(first) = wrong_runs.first() else { continue };
        let others = match wrong_runs.len() - 1 {
            0 => String::new(),
            others => format!(" (and likewise in {})", crate::text::count(others, "more row")),
        };
        remarks.push(format!(
            "in {file}, the {value} of run {first} is not {rule}{others}; if a spreadsheet or an \
             edit changed the numbers, restore the file"
        ));
    }
    remarks
}

// Each of these is `None` if a number that it needs was not measured.

fn has_wrong_bandwidth(run: &Run) -> Option<bool> {
    let inputs = [run.bytes? as f64, run.seconds?];
    let formula = |[bytes, seconds]: [f64; 2]| bandwidth_gib_s(bytes as u64, seconds);
    Some(contradicts(run.bandwidth_gib_s?, inputs, formula))
}

fn has_wrong_cpu_cost(run: &Run) -> Option<bool> {
    let inputs = [run.cpu_seconds?, run.bytes? as f64];
    let formula = |[cpu_seconds, bytes]: [f64; 2]| cpu_s_per_gib(cpu_seconds, bytes as u64);
    Some(contradicts(run.cpu_s_per_gib?, inputs, formula))
}

fn has_wrong_cpu_per_op(run: &Run) -> Option<bool> {
    let inputs = [run.cpu_seconds?, run.operations? as f64];
    let formula =
        |[cpu_seconds, operations]: [f64; 2]| cpu_us_per_op(cpu_seconds, operations as u64);
    Some(contradicts(run.cpu_us_per_op?, inputs, formula))
}

fn has_wrong_energy_per_op(run: &Run) -> Option<bool> {
    let inputs = [run.power_w?, run.idle_power_w?, run.seconds?, run.operations? as f64];
    let formula = |[power_w, idle_power_w, seconds, operations]: [f64; 4]| {
        energy_uj_per_op(power_w, idle_power_w, seconds, operations as u64)
    };
    Some(contradicts(run.energy_uj_per_op?, inputs, formula))
}

fn has_wrong_primary_energy_cost(run: &Run) -> Option<bool> {
    has_wrong_energy_cost(run, run.energy_j_per_gib?, run.power_w?, run.idle_power_w?)
}

fn has_wrong_energy_cost(run: &Run, cost: f64, power_w: f64, idle_power_w: f64) -> Option<bool> {
    let inputs = [power_w, idle_power_w, run.bytes? as f64, run.seconds?];
    let formula = |[power_w, idle_power_w, bytes, seconds]: [f64; 4]| {
        energy_j_per_gib(power_w, idle_power_w, bandwidth_gib_s(bytes as u64, seconds)?)
    };
    Some(contradicts(cost, inputs, formula))
}

/// Whether no rounding of `stored` and `inputs` explains that `formula` gives something else.
/// The formula must be monotonic in each input.
fn contradicts<const N: usize>(
    stored: f64,
    inputs: [f64; N],
    formula: impl Fn([f64; N]) -> Option<f64>,
) -> bool {
    let margin = stored.abs() * NEGLIGIBLE;
    if formula(inputs).is_some_and(|derived| (derived - stored).abs() <= margin) {
        return false;
    }
    // The extremes lie where each input is at one end of its range.
    let errors = inputs.map(rounding_error);
    let extremes = Vec::from_iter((0..1 << N).map(|corner: usize| {
        let sign = |at: usize| if corner >> at & 1 == 1 { 1.0 } else { -1.0 };
        formula(std::array::from_fn(|at| inputs[at] + sign(at) * errors[at]))
    }));
    let results = Vec::from_iter(extremes.iter().flatten().copied());
    if !results.is_empty() && results.len() < extremes.len() {
        // An input may have been rounded to zero, which leaves the result without a bound.
        return false;
    }
    let margin = margin + rounding_error(stored);
    results.iter().all(|&result| result < stored - margin)
        || results.iter().all(|&result| result > stored + margin)
}

/// Half a unit of the last digit that `number` has.
fn rounding_error(number: f64) -> f64 {
    let text = format!("{number:e}");
    let (mantissa, exponent) = text.split_once('e').unwrap_or_default();
    let decimals = mantissa.split_once('.').map_or(0, |(_, decimals)| decimals.len() as i32);
    let last_place = exponent.parse::<i32>().unwrap_or_default() - decimals;
    (0.5 * 10f64.powi(last_place)).min(MAX_ROUNDING * number.abs().max(1.0))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// As the runner computes it, with each number passed through `save`.
    fn run(bytes: u64, [seconds, cpu_seconds, power_w]: [f64; 3], save: fn(f64) -> f64) -> Run {
        let bandwidth = bandwidth_gib_s(bytes, seconds).unwrap();
        Run {
            run: 1,
            bytes: Some(save(bytes as f64) as u64),
            seconds: Some(save(seconds)),
            cpu_seconds: Some(save(cpu_seconds)),
            power_w: Some(save(power_w)),
            idle_power_w: Some(save(73.123)),
            bandwidth_gib_s: Some(save(bandwidth)),
            cpu_s_per_gib: cpu_s_per_gib(cpu_seconds, bytes).map(save),
            energy_j_per_gib: energy_j_per_gib(power_w, 73.123, bandwidth).map(save),
            ..Run::default()
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn rounding_is_no_contradiction(bytes_log2 in 9.0..44.0, times in [-3.0..4.0, -2.0..4.0], power_w in 70.0..80.0) {
            let numbers = [10f64.powf(times[0]), 10f64.powf(times[1]), power_w];
            let saves: [fn(f64) -> f64; 4] = [
                |number| number,
                |number| format!("{number:.2}").parse().unwrap(),
                |number| format!("{number:.2e}").parse().unwrap(),
                |number| format!("{number:.5e}").parse().unwrap(),
            ];
            for save in saves {
                let run = run(2f64.powf(bytes_log2) as u64, numbers, save);
                prop_assert_eq!(contradictions(&[run], &[]), [""; 0]);
            }
        }

        #[test]
        fn a_cost_that_is_off_by_a_tenth_is_one(bytes in 1u64 << 20..1 << 40, ticks in 10..10_000, power_w in 80.0..300.0, is_raised: bool) {
            let factor = if is_raised { 1.1 } else { 0.9 };
            let right = run(bytes, [1.0, f64::from(ticks) / 100.0, power_w], |number| number);
            let changed = |cost: Option<f64>| cost.map(|cost| cost * factor);
            let cpu = Run { cpu_s_per_gib: changed(right.cpu_s_per_gib), ..right.clone() };
            let energy = Run { energy_j_per_gib: changed(right.energy_j_per_gib), ..right };
            prop_assert_eq!([has_wrong_cpu_cost(&cpu), has_wrong_primary_energy_cost(&cpu)], [Some(true), Some(false)]);
            prop_assert_eq!([has_wrong_cpu_cost(&energy), has_wrong_primary_energy_cost(&energy)], [Some(false), Some(true)]);
        }
    }

    #[test]
    fn costs_per_operation_are_held_against_their_row() {
        let mut run = Run { operations: Some(1000), ..run(1 << 30, [1.0, 1.0, 80.0], |it| it) };
        run.derive_costs();
        assert_eq!(contradictions(std::slice::from_ref(&run), &[]), [""; 0]);
        assert_eq!(contradictions(&[Run { operations: Some(1100), ..run }], &[]).len(), 2);
    }

    #[test]
    fn a_cost_without_bytes_is_a_contradiction() {
        let run = Run { bytes: Some(0), ..run(1 << 30, [1.0, 1.0, 80.0], |number| number) };
        assert_eq!(contradictions(&[run], &[]).len(), 3);
    }
}
