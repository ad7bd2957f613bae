//! A result folder with made-up numbers for a sweep over parameters of its own.

use std::fs;
use std::path::Path;

use anyhow::Result;
use pmbench_schema::formulas::{bandwidth_gib_s, cpu_s_per_gib, per_gib, per_op};
use pmbench_schema::{
    CounterRow, Driver, FORMAT, Manifest, Parameter, ProfileKind, ProfileRow, Run, Status,
    TargetInfo,
};

/// How many functions are named. The first has a quarter of the CPU time, and each next one half of that.
const FUNCTIONS: i32 = 12;

/// Each run has the counter `perf/context-switches`, at two for each operation.
///
/// A quarter of its CPU time is user time, a twentieth interrupt time, and four fifths are the
/// workload's own. An operation costs 10 µs on the first target, 20 µs on the second, and so on,
/// times the place of each parameter's value in its list.
pub struct Study {
    pub targets: Vec<String>,
    pub parameters: Vec<Parameter>,
    pub driver: Driver,
    pub repetitions: u32,
    /// A factor on every cost.
    pub cost: f64,
    /// Sets the fixed columns of a run from its parameters. With a block size, it has bytes.
    pub complete: fn(&mut Run),
    pub has_profile: bool,
}

impl Study {
    /// Of commands. The targets and the values of each parameter are separated by spaces.
    pub fn of(targets: &str, parameters: &[(&str, &str)]) -> Self {
        let words = |text: &str| Vec::from_iter(text.split(' ').map(String::from));
        let parameter = |&(name, values): &(&str, &str)| Parameter {
            name: name.into(),
            values: words(values),
            is_in_target_name: false,
        };
        Self {
            targets: words(targets),
            parameters: parameters.iter().map(parameter).collect(),
            driver: Driver::Command,
            repetitions: 3,
            cost: 1.0,
            complete: |_| {},
            has_profile: false,
        }
    }

    pub fn write(&self, folder: &Path) -> Result<()> {
        fs::create_dir_all(folder)?;
        let runs = self.runs();
        self.write_runs(&runs, &folder.join("runs.csv"))?;
        fs::write(folder.join("energy.csv"), "run,energy_domain\n")?;
        let mut counters = csv::Writer::from_path(folder.join("counters.csv"))?;
        runs.iter().try_for_each(|run| counters.serialize(counter(run)))?;
        counters.flush()?;
        if self.has_profile {
            let mut profile = csv::Writer::from_path(folder.join("profile.csv"))?;
            runs.iter().flat_map(profile_of).try_for_each(|row| profile.serialize(row))?;
            profile.flush()?;
        }

        let mut names = Vec::from_iter(runs.iter().map(|run| run.target.clone()));
        names.truncate(runs.len() / self.repetitions as usize);
        names.dedup();
        let target = |name| TargetInfo::new(name, "made up".into());
        let manifest = Manifest {
            format: FORMAT,
            name: "study".into(),
            finished: Some(String::new()),
            planned_runs: runs.len() as u32,
            targets: names.into_iter().map(target).collect(),
            parameters: self.parameters.clone(),
            ..Manifest::default()
        };
        Ok(fs::write(folder.join("manifest.json"), serde_json::to_vec_pretty(&manifest)?)?)
    }

    /// The fixed columns, and then the parameters.
    fn write_runs(&self, runs: &[Run], path: &Path) -> Result<()> {
        let mut fixed = csv::Writer::from_writer(Vec::new());
        runs.iter().try_for_each(|run| fixed.serialize(run))?;
        let fixed = fixed.into_inner()?;
        let mut reader = csv::Reader::from_reader(&fixed[..]);
        let mut writer = csv::Writer::from_path(path)?;
        let names = || self.parameters.iter().map(|parameter| parameter.name.as_str());
        let headers = reader.headers()?.clone();
        writer.write_record(headers.iter().chain(names()))?;
        for (record, run) in reader.records().zip(runs) {
            let mut record = record?;
            names().for_each(|name| record.push_field(&Parameter::cell_for(&run.parameters[name])));
            writer.write_record(&record)?;
        }
        Ok(writer.flush()?)
    }

    fn runs(&self) -> Vec<Run> {
        let first = |(at, target): (usize, &String)| {
            (Run { target: target.clone(), ..Run::default() }, 10.0 * (at + 1) as f64)
        };
        let mut points = Vec::from_iter(self.targets.iter().enumerate().map(first));
        for Parameter { name, values, is_in_target_name } in &self.parameters {
            let mut multiplied = Vec::new();
            for (point, cost_us) in &points {
                for (at, value) in values.iter().enumerate() {
                    let mut point = point.clone();
                    point.parameters.insert(name.clone(), value.clone());
                    if *is_in_target_name {
                        point.target += &format!(" {name}={value}");
                    }
                    multiplied.push((point, cost_us * (at + 1) as f64));
                }
            }
            points = multiplied;
        }

        let mut runs = Vec::new();
        for repetition in 1..=self.repetitions {
            let noise = 1.0 + 0.01 * (f64::from((repetition + 1) % 3) - 1.0);
            for (point, cost_us) in &points {
                let run = Run { run: runs.len() as u32 + 1, repetition, ..point.clone() };
                runs.push(self.measured(run, cost_us * self.cost * noise));
            }
        }
        runs
    }

    /// Each run keeps one and a half CPUs busy.
    fn measured(&self, mut run: Run, cost_us: f64) -> Run {
        (self.complete)(&mut run);
        let operations = 1_000_000;
        let (cpu_seconds, seconds) = (cost_us, cost_us / 1.5);
        let bytes = run.bs_bytes.map(|bs| bs * operations);
        let mut run = Run {
            engine: if self.driver == Driver::Fio { "fio:psync" } else { self.driver.name() }
                .into(),
            driver: Some(self.driver),
            status: Status::Ok,
            bytes,
            operations: Some(operations),
            seconds: Some(seconds),
            iops: Some(operations as f64 / seconds),
            bandwidth_gib_s: bytes.and_then(|bytes| bandwidth_gib_s(bytes, seconds)),
            cpu_s_per_gib: bytes.and_then(|bytes| cpu_s_per_gib(cpu_seconds, bytes)),
            cpu_seconds: Some(cpu_seconds),
            cpu_user_seconds: Some(0.25 * cpu_seconds),
            cpu_system_seconds: Some(0.7 * cpu_seconds),
            cpu_irq_seconds: Some(0.05 * cpu_seconds),
            workload_cpu_seconds: Some(0.8 * cpu_seconds),
            ..run
        };
        run.derive_costs();
        run
    }
}

fn counter(run: &Run) -> CounterRow {
    let operations = run.operations.unwrap_or_default();
    let switches = 2.0 * operations as f64;
    CounterRow {
        run: run.run,
        counter: "perf/context-switches".into(),
        value: Some(switches),
        unit: "events".into(),
        per_gib: run.bytes.and_then(|bytes| per_gib(switches, bytes)),
        per_op: per_op(switches, operations),
        ..CounterRow::default()
    }
}

/// Only the first repetition has the thread `=stray`, with 30% of its time.
fn profile_of(run: &Run) -> Vec<ProfileRow> {
    let row = |kind, name: &str, object: &str, share: f64| ProfileRow {
        run: run.run,
        kind,
        name: name.into(),
        object: object.into(),
        cpu_seconds: share * run.cpu_seconds.unwrap_or_default(),
    };
    let stray = if run.repetition == 1 { 0.3 } else { 0.0 };
    let mut rows = vec![
        row(ProfileKind::Thread, "worker", "db_bench", 0.8 - stray),
        row(ProfileKind::Thread, "jbd2", "kernel", 0.2),
    ];
    rows.extend((stray > 0.0).then(|| row(ProfileKind::Thread, "'=stray", "<sh>", stray)));
    rows.push(row(ProfileKind::Function, "[other]", "", 0.5 + 0.5f64.powi(FUNCTIONS + 1)));
    for rank in 1..=FUNCTIONS {
        let share = 0.5f64.powi(rank + 1);
        rows.push(row(ProfileKind::Function, &format!("function_{rank}"), "ext4", share));
    }
    rows
}
