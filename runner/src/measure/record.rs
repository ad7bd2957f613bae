//! Turns a measurement, or its failure, into rows.

use std::time::Instant;

use anyhow::Error;
use pmbench_collectors::{
    Channel, Count, Coverage, CpuTime, Quantity, Reading, Standstill, Window,
};
use pmbench_schema::formulas::{
    bandwidth_gib_s, cpu_s_per_gib, energy_j_per_gib, energy_uj_per_op, per_gib, per_op,
};
use pmbench_schema::text::spreadsheet_text;
use pmbench_schema::units::format_duration;
use pmbench_schema::{
    CounterRow, EnergyRow, LatencyBin, LatencyRow, OutputRow, ProfileRow, Run, Status, Warning,
};
use strum::IntoEnumIterator;

use super::{Measurement, checks, profile};
use crate::mitigation::ChoiceUse;

/// What is known of a run before it starts.
pub(crate) struct Conditions<'a> {
    pub(crate) row: Run,
    pub(crate) idle: Option<&'a Window>,
    pub(crate) energy_domain: Option<String>,
    /// When the run began, which is before its target is made.
    pub(crate) began: Instant,
    pub(crate) has_isolated_cpus: bool,
}

#[derive(Default)]
pub(crate) struct Record {
    pub(crate) run: Run,
    pub(crate) energy: Vec<EnergyRow>,
    pub(crate) counters: Vec<CounterRow>,
    pub(crate) latency: Vec<LatencyRow>,
    pub(crate) profile: Vec<ProfileRow>,
    pub(crate) output: Vec<OutputRow>,
}

/// The work that was done in the time that a counter covers.
#[derive(Clone, Copy)]
struct Divisors {
    bytes: Option<u64>,
    operations: Option<u64>,
}

impl Conditions<'_> {
    pub(crate) fn failed(self, error: &Error) -> Record {
        let error = one_line(&format!("{error:#}"));
        Record { run: Run { status: Status::Failed, error, ..self.row }, ..Record::default() }
    }

    pub(crate) fn measured(self, measurement: &Measurement) -> Record {
        let Measurement { sampled, moved, latency, .. } = measurement;
        let (window, bytes) = (&sampled.window, moved.and_then(|moved| moved.bytes));
        let operations = moved.and_then(|moved| moved.operations);
        let bandwidth = bytes.and_then(|bytes| bandwidth_gib_s(bytes, window.seconds));
        // Rounds off what binary fractions add to a count of ticks.
        let seconds_of =
            |channel| window.amount(channel).map(|seconds| (seconds * 1e6).round() / 1e6);
        let busy = seconds_of(CpuTime::BUSY).and_then(|seconds| {
            Some(seconds)
                .filter(|&seconds| seconds > 0.0)
                .ok_or("no clock tick saw a busy CPU; measure for longer".into())
        });

        let [cpu_user_seconds, cpu_system_seconds, cpu_irq_seconds] =
            CpuTime::PARTS.map(|part| seconds_of(part).ok().filter(|_| busy.is_ok()));

        let domains =
            window.amounts.iter().filter(|(channel, _)| channel.quantity == Quantity::Joules);
        let energy: Vec<_> = domains
            .map(|(channel, _)| self.energy(channel, window, bandwidth, operations))
            .collect();
        let primary =
            energy.iter().find(|row| Some(&row.energy_domain) == self.energy_domain.as_ref());
        let in_window = Divisors { bytes, operations };
        let with_ramp = Divisors {
            bytes: moved.and_then(|moved| moved.bytes_with_ramp),
            operations: moved.and_then(|moved| moved.operations_with_ramp),
        };
        let counts = sampled.counts.iter().map(|count| self.counter(count, in_window));
        let slow_counts = sampled.slow_counts.iter().map(|count| self.counter(count, with_ramp));
        let counters: Vec<_> = counts.chain(slow_counts).collect();

        let mut faults = self.faults(window, &energy, &counters);
        let (mut profile, mut profile_gaps) = (Vec::new(), Vec::new());
        match &sampled.profile {
            Some(Ok(taken)) => {
                profile = profile::rows(taken, self.row.run);
                profile_gaps = profile::gaps(taken, busy.clone().ok(), CpuTime::tick_seconds());
            }
            Some(Err(cause)) => faults.push(cause.clone()),
            None => {}
        }
        let energy_note =
            primary.map_or("no energy meter; see `skipped` in manifest.json", |row| &row.note);
        let mut notes = [&faults[..], &profile_gaps].concat();
        let [busy_note, workload_note] = [&busy, &sampled.workload_cpu_seconds]
            .map(|time| time.clone().err().unwrap_or_default());
        for note in [&measurement.note, &busy_note, &workload_note, energy_note] {
            if !note.is_empty() && !notes.iter().any(|earlier| earlier == note) {
                notes.push(note.into());
            }
        }
        let chosen = ChoiceUse::most_used(&measurement.choices);
        let mut run = Run {
            status: Status::Ok,
            bytes,
            bytes_source: moved.filter(|_| bytes.is_some()).map_or("", |moved| moved.source).into(),
            read_bytes: moved.and_then(|moved| moved.read_bytes),
            write_bytes: moved.and_then(|moved| moved.write_bytes),
            seconds: Some(window.seconds),
            bandwidth_gib_s: bandwidth,
            bandwidth_cv: sampled.bandwidth_cv,
            operations,
            iops: operations.map(|count| count as f64 / window.seconds),
            cpu_seconds: busy.clone().ok(),
            cpu_s_per_gib: busy
                .ok()
                .zip(bytes)
                .and_then(|(busy, bytes)| cpu_s_per_gib(busy, bytes)),
            cpu_user_seconds,
            cpu_system_seconds,
            cpu_irq_seconds,
            workload_cpu_seconds: sampled.workload_cpu_seconds.clone().ok(),
            steal_seconds: seconds_of(CpuTime::STEAL).ok(),
            idle_busy_cpus: self.idle.and_then(|idle| idle.per_second(CpuTime::BUSY).ok()),
            energy_domain: self.energy_domain.clone(),
            power_w: primary.and_then(|row| row.power_w),
            idle_power_w: primary.and_then(|row| row.idle_power_w),
            energy_j_per_gib: primary.and_then(|row| row.energy_j_per_gib),
            simulated: primary.is_some_and(|row| row.simulated),
            fs: measurement.fs.clone(),
            mapping: measurement.mapping.map(|kind| kind.name().into()),
            chosen_way: chosen.map(|(choice, _)| choice.way.clone()),
            chosen_limit: chosen.and_then(|(choice, _)| choice.limit),
            chosen_share: chosen.map(|(_, share)| share),
            note: one_line(&notes.join(". ")),
            ..self.row.clone().with_latency(latency.as_ref())
        };

        run.derive_costs();
        // A frozen meter has a power, and no cost.
        run.energy_uj_per_op = primary.and_then(|row| row.energy_uj_per_op);

        let idle_seconds = self.idle.map_or(0.0, |idle| idle.seconds);
        let mut found = measurement.doubts.clone();
        found.extend(checks::of_row(&run, idle_seconds, CpuTime::tick_seconds()));
        found.extend(checks::those([
            (Warning::SensorFailed, !faults.is_empty()),
            (Warning::ProfileGap, !profile_gaps.is_empty()),
            (Warning::MeterGap, self.any_meter(window, |coverage| coverage.cause.is_some())),
            (Warning::MeterLag, self.any_meter(window, |coverage| coverage.lagging)),
            (
                Warning::UncountedInterrupts,
                checks::lacks_time_of_interrupts(&run, sampled.uncounted_interrupts),
            ),
            (
                Warning::IsolatedCpus,
                self.has_isolated_cpus && checks::relies_on_load_balancing(&run),
            ),
            (Warning::MeterStale, window.meters.iter().any(|seen| is_stale(window, seen))),
        ]));
        let codes = Warning::iter().filter(|warning| found.contains(warning));
        run.warnings = Vec::from_iter(codes.map(|warning| warning.code())).join(" ");
        let bins = latency.iter().flat_map(|latency| &latency.bins);
        let latency = bins
            .map(|&LatencyBin { from_ns, to_ns, count }| LatencyRow {
                run: run.run,
                from_ns,
                to_ns,
                count,
            })
            .collect();
        let lines = measurement.output.iter();
        let output = lines.map(|line| OutputRow { run: run.run, line: one_line(line) }).collect();
        Record { run, energy, counters, latency, profile, output }
    }

    /// Among the meters that gave a value, in the run or in the baseline.
    fn any_meter(&self, window: &Window, test: fn(&Coverage) -> bool) -> bool {
        let has = |window: &Window| {
            window.meters.iter().any(|seen| test(seen) && window.amount(&seen.meter).is_ok())
        };
        has(window) || self.idle.is_some_and(has)
    }

    /// The cause of each sensor's failure, once.
    fn faults(
        &self,
        window: &Window,
        energy: &[EnergyRow],
        counters: &[CounterRow],
    ) -> Vec<String> {
        let matters =
            |name: &String| !name.contains('/') || Some(name) == self.energy_domain.as_ref();
        let is_lost = |row: &&EnergyRow| {
            row.power_w.is_none() || (self.idle.is_some() && row.idle_power_w.is_none())
        };
        let meters = energy.iter().filter(|row| matters(&row.energy_domain)).filter(is_lost);
        let probes =
            counters.iter().filter(|row| row.value.is_none() && row.unit != CounterRow::RATIO);
        let causes = meters.map(|row| row.note.clone()).chain(probes.map(|row| row.note.clone()));
        let mut causes: Vec<_> =
            window.amount(CpuTime::BUSY).err().into_iter().chain(causes).collect();
        causes.dedup();
        causes
    }

    fn energy(
        &self,
        Channel { name, simulated, .. }: &Channel,
        window: &Window,
        bandwidth: Option<f64>,
        operations: Option<u64>,
    ) -> EnergyRow {
        let in_baseline = |cause: &String| format!("in the idle baseline, {cause}");
        let power = window.per_second(name);
        let idle_power: Reading = match self.idle {
            Some(idle) => idle.per_second(name).map_err(|cause| in_baseline(&cause)),
            None => Err("no idle baseline; set `sweep.idle`".into()),
        };
        let both = power.clone().and_then(|power| Ok((power, idle_power.clone()?)));
        let coverage = window.coverage(name);
        let standstill = coverage.and_then(|coverage| self.standstill(coverage, *simulated));
        let is_frozen = standstill.as_ref().is_some_and(|(_, is_frozen)| *is_frozen);
        let for_costs = both.clone().ok().filter(|_| !is_frozen);
        let gap = coverage.and_then(|coverage| coverage.cause.clone());
        let idle_gap = || self.idle?.coverage(name)?.cause.as_ref().map(in_baseline);
        let doubts = [gap, standstill.map(|(note, _)| note)];
        let doubts = Some(Vec::from_iter(doubts.into_iter().flatten()).join(". "));
        let doubts = doubts.filter(|text| !text.is_empty());
        let note = power.clone().err().or(doubts).or(both.err()).or_else(idle_gap);
        EnergyRow {
            run: self.row.run,
            energy_domain: name.clone(),
            energy_j_per_gib: for_costs
                .and_then(|(power, idle)| energy_j_per_gib(power, idle, bandwidth?)),
            energy_uj_per_op: for_costs.and_then(|(power, idle)| {
                energy_uj_per_op(power, idle, window.seconds, operations?)
            }),
            note: one_line(&note.unwrap_or_default()),
            power_w: power.ok(),
            idle_power_w: idle_power.ok(),
            simulated: *simulated,
            gap_s: coverage.map(|coverage| (coverage.gap_seconds * 1e6).round() / 1e6),
            lost_packets: coverage.and_then(|coverage| coverage.lost_packets),
        }
    }

    /// The note on a reading that has stood still, and whether it is the one from before the run.
    fn standstill(&self, coverage: &Coverage, simulated: bool) -> Option<(String, bool)> {
        let Standstill { watts, length } = coverage.standstill?;
        let meter = &coverage.meter;
        // A simulator has no noise, so two runs of equal load give it one reading.
        if !simulated && coverage.last_change.is_some_and(|change| change < self.began) {
            let note = format!(
                "{meter} has shown {watts:.1} W since before the run, so the run has no energy \
                 cost; restart the meter, or measure for longer"
            );
            return Some((note, true));
        }
        Some((format!("{meter} showed {watts:.1} W for {} on end", format_duration(length)), false))
    }

    fn counter(&self, count: &Count, Divisors { bytes, operations }: Divisors) -> CounterRow {
        let (value, is_ratio) = (count.value.clone().ok(), count.unit == CounterRow::RATIO);
        let note = match &count.value {
            Err(cause) => cause,
            Ok(_) if bytes.is_none() && operations.is_none() && !is_ratio => {
                "the bytes in the time that this counter covers are not known"
            }
            Ok(_) => &count.note,
        };
        let total = value.filter(|_| !is_ratio);
        CounterRow {
            run: self.row.run,
            counter: one_line(&count.name),
            part: one_line(&count.part),
            value,
            unit: one_line(&count.unit),
            per_gib: total.zip(bytes).and_then(|(total, bytes)| per_gib(total, bytes)),
            per_op: total.zip(operations).and_then(|(total, operations)| per_op(total, operations)),
            simulated: count.simulated,
            note: one_line(note),
        }
    }
}

fn is_stale(window: &Window, coverage: &Coverage) -> bool {
    coverage.standstill.is_some() && window.amount(&coverage.meter).is_ok()
}

/// Keeps a row on one line of its file, and a message out of a spreadsheet's formulas.
pub(super) fn one_line(text: &str) -> String {
    let words =
        text.split(|c: char| c.is_whitespace() || c.is_control()).filter(|word| !word.is_empty());
    spreadsheet_text(&words.collect::<Vec<_>>().join(" "))
}
