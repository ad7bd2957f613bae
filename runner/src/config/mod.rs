//! Reads and checks a sweep config. `docs/config.md` describes every key.

mod collector;
mod method;
mod overrides;
mod section;
mod target;
#[cfg(test)]
mod tests;
mod tree;
mod values;
mod workload;

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pmbench_schema::ConfigSource;
use pmbench_schema::text::decode;
use pmbench_schema::units::{MIB, format_duration, format_size};
use serde::Serialize;

pub(crate) use collector::Collector;
pub(crate) use method::Method;
use section::{Keys, Section};
pub(crate) use target::{Backing, Device, Target};
pub(crate) use values::suggest;
#[cfg(test)]
pub(crate) use workload::DEFAULT as DEFAULT_LOAD;

use crate::load::Load;

const KEYS: Keys = Keys("the top level", &["name", "workload", "sweep", "target", "collector"]);
const MAX_FILE_BYTES: u64 = MIB;
const MAX_RUNS: usize = 100_000;
const DAY: Duration = Duration::from_secs(86_400);
const MAX_DAYS: u32 = 90;

/// A checked config. What it serializes is what decides the measurements.
#[derive(Clone, Debug, Serialize)]
pub struct Config {
    pub(crate) name: String,
    pub(crate) quick: bool,
    #[serde(rename = "workload")]
    pub(crate) loads: Vec<Load>,
    #[serde(rename = "sweep")]
    pub(crate) method: Method,
    #[serde(rename = "target")]
    pub(crate) targets: Vec<Target>,
    #[serde(rename = "collector")]
    pub(crate) collectors: Vec<Collector>,
    #[serde(skip)]
    pub(crate) source: ConfigSource,
    /// Where `sweep.energy_domain` stands, which only the machine can check.
    #[serde(skip)]
    pub(crate) energy_domain_origin: String,
}

impl Config {
    /// `overrides` are the arguments of `--set`; `quick` is `--quick`.
    pub fn load(path: &Path, overrides: &[String], quick: bool) -> Result<Self> {
        let file = path.display().to_string();
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|opened| opened.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
            .with_context(|| {
                format!("cannot read the config {file} (`pmbench init` writes one)")
            })?;
        ensure!(
            bytes.len() as u64 <= MAX_FILE_BYTES,
            "{file} is too large for a config; the limit is {}",
            format_size(MAX_FILE_BYTES)
        );
        let text = decode(&bytes).with_context(|| file.clone())?;
        Self::parse(ConfigSource { file, text, overrides: overrides.to_vec() }, quick)
    }

    pub(crate) fn parse(source: ConfigSource, quick: bool) -> Result<Self> {
        let mut root = tree::parse(&source.file, &source.text)?;
        for argument in &source.overrides {
            overrides::apply(&mut root, argument)?;
        }
        let top = Section::new(&root, &KEYS)?;
        let sweep = top.table("sweep", &method::KEYS)?;
        let stem = Path::new(&source.file).file_stem().unwrap_or_default();
        let config = Self {
            name: top.get("name", values::name)?.unwrap_or_else(|| stem.to_string_lossy().into()),
            quick,
            loads: workload::read(&top.table("workload", &workload::KEYS)?, quick)?,
            method: method::read(&sweep, quick)?,
            targets: target::read(top.tables("target")?)?,
            collectors: collector::read(top.tables("collector")?)?,
            energy_domain_origin: sweep.origin("energy_domain").into(),
            source,
        };
        config.check_extent().map_err(|error| top.error("workload", error))?;
        Ok(config)
    }

    fn check_extent(&self) -> Result<()> {
        let (loads, targets) = (self.loads.len(), self.targets.len());
        let repetitions = self.method.repetitions;
        ensure!(targets > 0, "the config has no [[target]]; `pmbench init` writes an example");
        let runs = loads * targets * repetitions as usize;
        ensure!(
            runs <= MAX_RUNS,
            "{loads} loads × {targets} targets × {repetitions} repetitions are {runs} runs, \
             and the limit is {MAX_RUNS}; shorten the lists"
        );
        let total = self.loads.iter().map(Load::duration).sum::<Duration>() * (runs / loads) as u32;
        ensure!(
            total <= DAY * MAX_DAYS,
            "the sweep would take {}, and the limit is {MAX_DAYS} days; shorten `runtime` or the lists",
            format_duration(total)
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
