//! Turns a measurement, or its failure, into rows.

use anyhow::Error;
use pmbench_collectors::{Channel, CpuTime, Quantity, Reading, Window};
use pmbench_schema::formulas::{bandwidth_gib_s, cpu_s_per_gib, energy_j_per_gib};
use pmbench_schema::{EnergyRow, Run, Status};

use super::{Measurement, checks};
use crate::config::Config;
use crate::host::Host;
use crate::load::Load;
use crate::placement::Placement;
use crate::plan::Planned;
use crate::target::{Facts, Provided};

/// What is known of a run before it starts.
pub(crate) struct Conditions<'a> {
    pub(crate) config: &'a Config,
    pub(crate) host: &'a Host,
    pub(crate) planned: Planned,
    pub(crate) facts: &'a Facts,
    pub(crate) placement: &'a Placement,
    pub(crate) idle: Option<&'a Window>,
    pub(crate) energy_domain: Option<String>,
    pub(crate) started: String,
}

pub(crate) struct Record {
    pub(crate) run: Run,
    pub(crate) energy: Vec<EnergyRow>,
}

impl Conditions<'_> {
    fn load(&self) -> &Load {
        &self.config.loads[self.planned.load]
    }

    fn row(&self) -> Run {
        let (load, target) = (self.load(), &self.config.targets[self.planned.target]);
        Run {
            run: self.planned.run,
            repetition: self.planned.repetition,
            target: target.name.clone(),
            engine: target.engine.name().into(),
            isa: target.engine.instructions().map(|(_, isa)| isa.name().into()),
            rw: load.rw.name().into(),
            bs_bytes: Some(load.bs),
            size_bytes: Some(load.size),
            sync: load.sync.name().into(),
            direct: Some(load.direct),
            fsync: Some(load.fsync),
            fdatasync: Some(load.fdatasync),
            rwmixread: load.rw.is_mixed().then_some(load.rwmixread),
            invalidate: Some(load.invalidate),
            numjobs: Some(load.numjobs),
            numa: load.numa.to_string(),
            runtime_s: Some(load.runtime.as_secs_f64()),
            ramp_time_s: Some(load.ramp_time.as_secs_f64()),
            cpu_node: self.placement.cpu_node,
            data_node: self.placement.data_node,
            host: self.host.machine.host.clone(),
            started: self.started.clone(),
            quick: self.config.quick,
            emulated: self.facts.emulated,
            guest: self.host.machine.guest,
            ..Run::default()
        }
    }

    pub(crate) fn failed(&self, error: &Error) -> Record {
        let error = one_line(&format!("{error:#}"));
        Record { run: Run { status: Status::Failed, error, ..self.row() }, energy: Vec::new() }
    }

    pub(crate) fn measured(&self, provided: &Provided, measurement: &Measurement) -> Record {
        let Measurement { window, read_bytes, write_bytes, bandwidth_cv, report } = measurement;
        let bytes = read_bytes + write_bytes;
        let bandwidth = bandwidth_gib_s(bytes, window.seconds);
        let busy = window.amount(CpuTime::BUSY);
        let cpu_cost = busy.clone().and_then(|seconds| {
            cpu_s_per_gib(seconds, bytes)
                .ok_or("no clock tick saw a busy CPU; raise `runtime`".into())
        });

        let domains =
            window.amounts.iter().filter(|(channel, _)| channel.quantity == Quantity::Joules);
        let energy: Vec<_> =
            domains.map(|(channel, _)| self.energy(channel, window, bandwidth)).collect();
        let primary =
            energy.iter().find(|row| Some(&row.energy_domain) == self.energy_domain.as_ref());
        let energy_note =
            primary.map_or("no energy meter; see `skipped` in manifest.json", |row| &row.note);
        let notes = [cpu_cost.as_ref().err().map_or("", String::as_str), energy_note];

        let latency = report.latency;
        let mut run = Run {
            status: Status::Ok,
            bytes: Some(bytes),
            read_bytes: Some(*read_bytes),
            write_bytes: Some(*write_bytes),
            seconds: Some(window.seconds),
            bandwidth_gib_s: bandwidth,
            bandwidth_cv: *bandwidth_cv,
            iops: Some((bytes / self.load().bs) as f64 / window.seconds),
            // Rounds off what binary fractions add to a count of ticks.
            cpu_seconds: busy
                .as_ref()
                .ok()
                .filter(|_| cpu_cost.is_ok())
                .map(|s| (s * 1e6).round() / 1e6),
            cpu_s_per_gib: cpu_cost.as_ref().ok().copied(),
            steal_seconds: window.amount(CpuTime::STEAL).ok().map(|s| (s * 1e6).round() / 1e6),
            idle_busy_cpus: self.idle.and_then(|idle| idle.per_second(CpuTime::BUSY).ok()),
            energy_domain: self.energy_domain.clone(),
            power_w: primary.and_then(|row| row.power_w),
            idle_power_w: primary.and_then(|row| row.idle_power_w),
            energy_j_per_gib: primary.and_then(|row| row.energy_j_per_gib),
            simulated: primary.is_some_and(|row| row.simulated),
            lat_mean_ns: latency.map(|latency| latency.mean_ns),
            lat_p50_ns: latency.map(|latency| latency.p50_ns),
            lat_p90_ns: latency.map(|latency| latency.p90_ns),
            lat_p99_ns: latency.map(|latency| latency.p99_ns),
            lat_p999_ns: latency.map(|latency| latency.p999_ns),
            lat_max_ns: latency.map(|latency| latency.max_ns),
            fs: provided.fs.clone(),
            mapping: report.mapping.map(|kind| kind.name().into()),
            note: notes.into_iter().filter(|note| !note.is_empty()).collect::<Vec<_>>().join(". "),
            ..self.row()
        };

        let lost = |window: &Window, name: &str| window.amount(name).is_err();
        let windows = || [window].into_iter().chain(self.idle);
        let evidence = checks::Evidence {
            load: self.load(),
            engine: self.config.targets[self.planned.target].engine,
            mapping: report.mapping,
            page_cache: provided.page_cache,
            cache_bytes: self.host.topology.cache_bytes(self.load().numjobs),
            fewest_operations: report.fewest_operations,
            idle_seconds: self.idle.map_or(0.0, |idle| idle.seconds),
            tick_seconds: CpuTime::tick_seconds(),
            sensor_failed: busy.is_err()
                || primary
                    .is_some_and(|row| windows().any(|window| lost(window, &row.energy_domain))),
        };
        let codes: Vec<_> =
            checks::warnings(&run, &evidence).map(|warning| warning.code()).collect();
        run.warnings = codes.join(" ");
        Record { run, energy }
    }

    fn energy(&self, channel: &Channel, window: &Window, bandwidth: Option<f64>) -> EnergyRow {
        let power = window.per_second(&channel.name);
        let idle_power: Reading = match self.idle {
            Some(idle) => idle
                .per_second(&channel.name)
                .map_err(|cause| format!("in the idle baseline, {cause}")),
            None => Err("no idle baseline; set `sweep.idle`".into()),
        };
        let both = power.clone().and_then(|power| Ok((power, idle_power.clone()?)));
        EnergyRow {
            run: self.planned.run,
            energy_domain: channel.name.clone(),
            power_w: power.ok(),
            idle_power_w: idle_power.ok(),
            energy_j_per_gib: both
                .clone()
                .ok()
                .and_then(|(power, idle)| energy_j_per_gib(power, idle, bandwidth?)),
            simulated: channel.simulated,
            note: one_line(&both.err().unwrap_or_default()),
        }
    }
}

/// Keeps a row on one line of its file, and a message out of a spreadsheet's formulas.
fn one_line(text: &str) -> String {
    let words =
        text.split(|c: char| c.is_whitespace() || c.is_control()).filter(|word| !word.is_empty());
    pmbench_schema::text::spreadsheet_text(&words.collect::<Vec<_>>().join(" "))
}
