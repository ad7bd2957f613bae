//! The runs, the energy and the counters of all sources, as frames that [`RUN_ID`] joins.

mod counters;
mod energy;
mod runs;

use std::cell::OnceCell;

use anyhow::Result;
pub(crate) use counters::Counter;
use pmbench_schema::{Driver, Run};

use crate::frame::Frame;
use crate::input::Source;
use crate::input::profile::Profile;
use crate::metric::Metric;
use crate::parameter::{Parameter, Value};

/// The column that tells a run from those of all sources.
pub(crate) const RUN_ID: &str = "run_id";

/// The part of a breakdown that has all which no other part has.
pub(crate) const OTHER_PART: &str = "other";

pub(crate) type CpuSeconds = fn(&Run) -> Option<f64>;
/// What the CPUs ran. These add up to a run's CPU time.
pub(crate) const CPU_MODES: [(&str, CpuSeconds); 3] = [
    ("user", |run| run.cpu_user_seconds),
    ("system", |run| run.cpu_system_seconds),
    ("interrupt", |run| run.cpu_irq_seconds),
];

pub(crate) struct Data<'a> {
    pub(crate) sources: &'a [Source],
    /// The source and the run of each row of `runs`.
    pub(crate) rows: Vec<(usize, &'a Run)>,
    pub(crate) parameters: Vec<Parameter>,
    /// For each parameter, its values in order.
    pub(crate) levels: Vec<Vec<Value>>,
    /// A column for each metric, which is null in a failed run. Each parameter has one too, with
    /// indexes into its `levels`.
    pub(crate) runs: Frame,
    pub(crate) domains: Vec<&'a str>,
    /// `domain` has indexes into `domains`.
    pub(crate) energy: Frame,
    pub(crate) counters: Vec<Counter<'a>>,
    /// The totals. `counter` has indexes into `counters`.
    pub(crate) counts: Frame,
    profiles: OnceCell<Vec<Profile>>,
}

impl<'a> Data<'a> {
    pub(crate) fn load(sources: &'a [Source]) -> Result<Self> {
        let rows = rows_of(sources, |source| &source.results.runs, |run| run.run);
        let parameters = Parameter::all(&Vec::from_iter(sources.iter().flat_map(own_parameters)));
        let (runs, levels) = runs::load(&rows, &parameters)?;
        let (energy, domains) = energy::load(sources)?;
        let (counts, counters) = counters::load(sources)?;
        let profiles = OnceCell::new();
        Ok(Self {
            sources,
            rows,
            parameters,
            levels,
            runs,
            domains,
            energy,
            counters,
            counts,
            profiles,
        })
    }

    /// One for each source. They are read when they are first asked for, which `compare` never does.
    pub(crate) fn profiles(&self) -> &[Profile] {
        self.profiles.get_or_init(|| self.sources.iter().map(Profile::of).collect())
    }

    /// Whether a breakdown of these results could have a part of this name.
    pub(crate) fn has_part(&self, name: &str) -> bool {
        let mut consumers = self.profiles().iter().flat_map(|profile| &profile.consumers);
        name == OTHER_PART
            || CPU_MODES.iter().any(|(mode, _)| *mode == name)
            || self.domains.contains(&name)
            || self.sources.is_empty()
            || consumers.any(|consumer| consumer.name == name)
    }

    pub(crate) fn counter_metrics(&self) -> Vec<Metric> {
        self.counters.iter().flat_map(Counter::metrics).collect()
    }
}

/// The column of `Data::runs` for the parameter at `index`.
pub(crate) fn level_column(index: usize) -> String {
    format!("level {index}")
}

pub(crate) fn run_id(source: usize, run: u32) -> usize {
    source << u32::BITS | run as usize
}

/// Imported runs name only their engine.
pub(crate) fn driver_of(run: &Run) -> Driver {
    run.driver.unwrap_or_else(|| Driver::of_engine(&run.engine))
}

/// The rows of one file of each source, in the order of their runs.
fn rows_of<R>(
    sources: &[Source],
    file: fn(&Source) -> &Vec<R>,
    run: fn(&R) -> u32,
) -> Vec<(usize, &R)> {
    let mut rows = Vec::new();
    for (at, source) in sources.iter().enumerate() {
        rows.extend(file(source).iter().map(|row| (at, row)));
    }
    rows.sort_by_key(|&(source, row)| (source, run(row)));
    rows
}

/// The parameters of its manifest, with any value that an edit has put into `runs.csv`.
fn own_parameters(source: &Source) -> Vec<pmbench_schema::Parameter> {
    let manifest = &source.results.manifest;
    let mut parameters = manifest.parameters.clone();
    for parameter in &mut parameters {
        let runs = source.results.runs.iter();
        let stored = runs.filter_map(|run| run.parameters.get(&parameter.name));
        let values = crate::words::distinct(parameter.values.iter().chain(stored));
        parameter.values = values.into_iter().cloned().collect();
        // The jobs of `sweep job.fio` are compared by their names, whatever `--set` gave them.
        parameter.is_in_target_name |= manifest.config.job_file.is_some();
    }
    parameters
}
