//! Reads and checks what is to be measured, and how. `docs/config.md` describes every key.

mod advice;
mod collector;
mod method;
mod pdu;
mod source;
mod target;
#[cfg(test)]
mod tests;
mod variants;
mod vm;
mod workload;

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
pub(crate) use collector::{Collector, RaplSource, Sensor};
pub(crate) use method::Method;
use pmbench_collectors::Rapl;
use pmbench_config::values::suggest;
use pmbench_config::{Keys, SWEEP_TABLES, Section, values};
use pmbench_schema::ConfigSource;
use pmbench_schema::units::format_duration;
use serde::Serialize;
pub(crate) use target::{Backing, Device, Target};
pub(crate) use vm::Vm;
pub(crate) use workload::numa;

use crate::jobfile::{self, JobFile};
use crate::load::Load;

const KEYS: Keys = Keys("the top level", SWEEP_TABLES, advice::advice);
const MAX_RUNS: usize = 100_000;
const DAY: Duration = Duration::from_secs(86_400);
const MAX_DAYS: u32 = 90;
/// Assumed of a run whose length is not known beforehand.
const SOME_WINDOW: Duration = Duration::from_millis(1250);

/// A checked config. What it serializes is what decides the measurements.
#[derive(Clone, Debug, Serialize)]
pub struct Config {
    pub(crate) name: String,
    pub(crate) quick: bool,
    #[serde(flatten)]
    pub(crate) work: Work,
    #[serde(rename = "sweep")]
    pub(crate) method: Method,
    #[serde(rename = "collector")]
    pub(crate) collectors: Vec<Collector>,
    #[serde(skip)]
    pub(crate) vm: Vm,
    #[serde(skip)]
    pub(crate) source: ConfigSource,
    /// Where `sweep.energy_domain` stands, which only the machine can check.
    #[serde(skip)]
    pub(crate) energy_domain_origin: String,
    #[serde(skip)]
    pub(crate) notes: Vec<String>,
}

#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub(crate) enum Work {
    Matrix(Matrix),
    Jobs(JobFile),
    Command(Command),
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Matrix {
    #[serde(rename = "workload")]
    pub(crate) loads: Vec<Load>,
    #[serde(rename = "target")]
    pub(crate) targets: Vec<Target>,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Command {
    #[serde(rename = "command")]
    pub(crate) words: Vec<String>,
    pub(crate) bytes: Bytes,
}

/// What the costs of a command are divided by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub enum Bytes {
    /// What fio's JSON output says, or else the larger of the kernel's two counts.
    Found,
    Given(u64),
    Read,
    Written,
    ReadAndWritten,
}

impl Config {
    /// A config of a matrix, or the settings around `work`.
    fn build(source: ConfigSource, work: Option<Work>, quick: bool) -> Result<Self> {
        let mut root = pmbench_config::parse(&source.file, &source.text)?;
        for argument in
            source.overrides.iter().filter(|set| source.job_file.is_none() || !jobfile::takes(set))
        {
            ensure!(
                work.is_none()
                    || !["workload.", "target."]
                        .iter()
                        .any(|table| argument.trim().starts_with(table)),
                "--set {argument}: that is a key of a sweep config; set `sweep.…`, `collector.…` or, in a job file, `job.NAME.…`"
            );
            pmbench_config::apply(&mut root, argument)?;
        }
        let top = Section::new(&root, &KEYS)?;
        let unused = work.is_some() && (top.has("workload") || top.has("target"));
        let notes = Vec::from_iter(
            unused.then(|| format!("only [sweep] and [[collector]] of {} are used", source.file)),
        );
        let name = top.get("name", values::name)?.unwrap_or_else(|| default_name(&source));
        let work = match work {
            Some(work) => work,
            None => Work::Matrix(Matrix {
                loads: workload::read(&top.table("workload", &workload::KEYS)?, quick)?,
                targets: target::read(top.tables("target")?)?,
            }),
        };
        let sweep = top.table("sweep", &method::KEYS)?;
        let method = method::read(&sweep, matches!(work, Work::Matrix(_)), quick)?;
        let collectors =
            collector::read(top.tables("collector")?, shortest_window(&work, &method))?;
        let vm = vm::read(&top.table("vm", &vm::KEYS)?)?;
        let energy_domain_origin = sweep.origin("energy_domain").into();
        let config =
            Self { name, quick, work, method, collectors, vm, source, energy_domain_origin, notes };
        config.check_extent().map_err(|error| top.error("workload", error))?;
        config.check_domain().map_err(|error| sweep.error("energy_domain", error))?;
        Ok(config)
    }

    /// The text of the config, whose `[report]` and `[[figure]]` are the analysis's to check.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn source(&self) -> &ConfigSource {
        &self.source
    }

    /// Those of a matrix.
    pub(crate) fn targets(&self) -> &[Target] {
        if let Work::Matrix(matrix) = &self.work { &matrix.targets } else { &[] }
    }

    fn check_extent(&self) -> Result<()> {
        let (loads, targets, each) = match &self.work {
            Work::Matrix(Matrix { loads, targets }) => {
                (loads.len(), targets.len(), loads.iter().map(Load::duration).sum())
            }
            Work::Jobs(file) => {
                (file.variants.len(), file.variants[0].groups.len(), Duration::ZERO)
            }
            Work::Command(_) => return Ok(()),
        };
        let repetitions = self.method.repetitions;
        ensure!(targets > 0, "the config has no [[target]]; `pmbench init` writes an example");
        let runs = loads * targets * repetitions as usize;
        ensure!(
            runs <= MAX_RUNS,
            "{loads} loads × {targets} targets × {repetitions} repetitions are {runs} runs, \
             and the limit is {MAX_RUNS}; shorten the lists"
        );
        let total = each * (runs / loads) as u32;
        ensure!(
            total <= DAY * MAX_DAYS,
            "the sweep would take {}, and the limit is {MAX_DAYS} days; shorten `runtime` or the lists",
            format_duration(total)
        );
        Ok(())
    }

    /// Only the meter can be checked here; its parts depend on the machine.
    fn check_domain(&self) -> Result<()> {
        let Some(meter) =
            self.method.energy_domain.as_ref().and_then(|domain| domain.split('/').next())
        else {
            return Ok(());
        };
        let others = self
            .collectors
            .iter()
            .filter(|other| other.measures_energy() && other.name != Rapl::NAME);
        let names: Vec<_> = others.map(|other| other.name.as_str()).chain([Rapl::NAME]).collect();
        ensure!(
            names.contains(&meter),
            "{meter:?} is no collector of energy here; {}",
            suggest(meter, &names)
        );
        Ok(())
    }

    /// The top-level keys under which two configs would measure differently.
    pub(crate) fn differences(&self, other: &Self) -> Result<Vec<String>> {
        let (ours, theirs) = (serde_json::to_value(self)?, serde_json::to_value(other)?);
        let keys = ours.as_object().into_iter().flat_map(|object| object.keys());
        Ok(keys.filter(|&key| ours[key] != theirs[key]).cloned().collect())
    }
}

fn default_name(source: &ConfigSource) -> String {
    let program = source.command.as_ref().and_then(|words| words.first());
    let file = program.or(source.job_file.as_ref().map(|jobs| &jobs.file)).unwrap_or(&source.file);
    Path::new(file).file_stem().unwrap_or_default().to_string_lossy().replace(char::is_control, " ")
}

fn shortest_window(work: &Work, method: &Method) -> Duration {
    let runs = match work {
        Work::Matrix(matrix) => matrix.loads.iter().map(|load| load.runtime).min(),
        Work::Jobs(_) | Work::Command(_) => None,
    };
    let idle = Some(method.idle(true)).filter(|idle| !idle.is_zero());
    idle.into_iter().fold(runs.unwrap_or(SOME_WINDOW), Duration::min)
}
