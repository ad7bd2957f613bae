//! Reads and checks what is to be measured, and how. `docs/reference/measure/config.md` describes
//! every key.

mod advice;
mod collector;
mod device;
mod extension;
mod matrix;
mod method;
mod pdu;
mod source;
mod stand_in;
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
pub(crate) use device::Device;
pub(crate) use extension::identities;
pub use matrix::Bytes;
pub(crate) use matrix::{Case, Command, JOB_COLUMN, Line, Matrix, Operations, Scripts, Work};
pub(crate) use method::Method;
use pmbench_collectors::Rapl;
use pmbench_config::values::suggest;
use pmbench_config::{Keys, Node, SWEEP_TABLES, Section, values};
use pmbench_schema::units::format_duration;
use pmbench_schema::{ConfigSource, Original, Parameter};
use serde::Serialize;
pub(crate) use target::{Backing, Target};
pub(crate) use vm::Vm;
use workload::Workload;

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
    pub(crate) matrix: Matrix,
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
    /// Whether it has a `[stand_in]` that may run.
    #[serde(skip)]
    has_stand_in: bool,
    /// Set if it is the experiment of a `[stand_in]`.
    #[serde(skip)]
    pub(crate) stands_in_for: Option<Original>,
}

impl Config {
    /// A whole config, or the settings around the workload of a short form. That is `sweep
    /// job.fio` or `measure`, whose workload says itself where its files are.
    fn build(source: ConfigSource, short_form: Option<Workload>, quick: bool) -> Result<Self> {
        let is_short = short_form.is_some();
        let mut root = pmbench_config::parse(&source.file, &source.text)?;
        for argument in &source.overrides {
            if source.job_file.is_some() && workload::takes(argument) {
                continue;
            }
            let is_for_matrix =
                ["workload.", "target."].iter().any(|table| argument.trim().starts_with(table));
            ensure!(
                !is_short || !is_for_matrix,
                "--set {argument}: that is a key of a sweep config; set `sweep.…`, `collector.…` or, in a job file, `job.NAME.…`"
            );
            pmbench_config::apply(&mut root, argument)?;
        }
        Self::of_tree(&root, source, short_form, quick)
    }

    /// `root` is the text of `source`, with its `--set`s.
    fn of_tree(
        root: &Node,
        mut source: ConfigSource,
        short_form: Option<Workload>,
        quick: bool,
    ) -> Result<Self> {
        let is_short = short_form.is_some();
        let top = Section::new(root, &KEYS)?;
        let name = top.get("name", values::name)?.unwrap_or_else(|| default_name(&source));
        let (workload, targets) = match short_form {
            Some(workload) => (workload, vec![Target::in_place(&name)]),
            None => {
                let section = top.table("workload", &workload::KEYS)?;
                let mut workload = workload::read(&section, &mut source, quick)?;
                let targets = target::read(top.tables("target")?, &mut workload)?;
                (workload, targets)
            }
        };
        let Workload { cases, parameters, why_fio, mut notes } = workload;
        if is_short && (top.has("workload") || top.has("target")) {
            notes.push(format!("only [sweep] and [[collector]] of {} are used", source.file));
        }
        let matrix = Matrix { cases, targets, why_fio, parameters };
        let sweep = top.table("sweep", &method::KEYS)?;
        let method = method::read(&sweep, !is_short, quick)?;
        let collectors =
            collector::read(top.tables("collector")?, shortest_window(&matrix, &method))?;
        let config = Self {
            name,
            quick,
            matrix,
            method,
            collectors,
            vm: vm::read(&top.table("vm", &vm::KEYS)?)?,
            has_stand_in: !is_short && stand_in::read(&top, &source, quick)?,
            stands_in_for: None,
            source,
            energy_domain_origin: sweep.origin("energy_domain").into(),
            notes,
        };
        config.check_extent().map_err(|error| top.error("workload", error))?;
        config.check_domain().map_err(|error| sweep.error("energy_domain", error))?;
        Ok(config)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The text of the config, whose `[report]` and `[[figure]]` are the analysis's to check.
    pub fn source(&self) -> &ConfigSource {
        &self.source
    }

    pub fn stands_in_for(&self) -> Option<&Original> {
        self.stands_in_for.as_ref()
    }

    /// The columns of `runs.csv` that are this sweep's own.
    pub fn parameters(&self) -> &[Parameter] {
        &self.matrix.parameters
    }

    fn check_extent(&self) -> Result<()> {
        let (targets, repetitions) = (self.matrix.targets.len(), self.method.repetitions);
        ensure!(targets > 0, "the config has no [[target]]; `pmbench init` writes an example");
        let points = self.matrix.runs_per_repetition();
        let (loads, runs) = (points / targets, points * repetitions as usize);
        ensure!(
            runs <= MAX_RUNS,
            "{loads} loads × {targets} targets × {repetitions} repetitions are {runs} runs, \
             and the limit is {MAX_RUNS}; shorten the lists"
        );
        let on_one_target: Duration = patterns(&self.matrix).map(Load::duration).sum();
        let total = on_one_target * targets as u32 * repetitions;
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

fn patterns(matrix: &Matrix) -> impl Iterator<Item = &Load> {
    matrix.cases.iter().filter_map(|case| match &case.work {
        Work::Pattern { load, .. } => Some(load),
        Work::Jobs(_) | Work::Command(_) => None,
    })
}

fn shortest_window(matrix: &Matrix, method: &Method) -> Duration {
    let runs = patterns(matrix).map(|load| load.runtime).min();
    let idle = Some(method.idle(true)).filter(|idle| !idle.is_zero());
    idle.into_iter().fold(runs.unwrap_or(SOME_WINDOW), Duration::min)
}
