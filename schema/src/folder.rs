//! Reading a result folder.

use std::collections::{BTreeSet, HashSet};
use std::path::Path;

use anyhow::{Result, bail, ensure};
use serde::de::DeserializeOwned;

use crate::agreement::contradictions;
use crate::text::count;
use crate::units::{GIB, MIB};
use crate::{CounterRow, EnergyRow, Manifest, Parameter, Run, Sheet};

pub const MANIFEST_FILE: &str = "manifest.json";
pub const HOSTS_FOLDER: &str = "hosts";
pub const RUNS_FILE: &str = "runs.csv";
pub const ENERGY_FILE: &str = "energy.csv";
pub const COUNTERS_FILE: &str = "counters.csv";
pub const SAMPLES_FILE: &str = "samples.csv";
pub const LATENCY_FILE: &str = "latency.csv";
pub const PROFILE_FILE: &str = "profile.csv";
pub const OUTPUT_FILE: &str = "output.csv";

/// A report lays out every name, and holds it against the others.
const MAX_NAMES: usize = 5000;
const MAX_NAME_BYTES: usize = 1000;

/// A row of a file that is read whole. The limits bound the memory that this takes.
pub trait StoredRow: DeserializeOwned {
    const MAX_BYTES: u64 = GIB;
    /// A hundred for each run of the largest sweep.
    const MAX_ROWS: usize = 10_000_000;

    /// Of its target, domain or counter.
    fn name(&self) -> &str;
}

impl StoredRow for Run {
    const MAX_BYTES: u64 = 256 * MIB;
    /// A sweep has at most 100,000 runs.
    const MAX_ROWS: usize = 250_000;

    fn name(&self) -> &str {
        &self.target
    }
}

impl StoredRow for EnergyRow {
    fn name(&self) -> &str {
        &self.energy_domain
    }
}

impl StoredRow for CounterRow {
    fn name(&self) -> &str {
        &self.counter
    }
}

/// The small files of a result folder. Samples, histograms and profiles are streamed, not loaded.
#[derive(Clone, Debug, Default)]
pub struct Results {
    pub manifest: Manifest,
    pub runs: Vec<Run>,
    pub energy: Vec<EnergyRow>,
    pub counters: Vec<CounterRow>,
    /// What was wrong with the files, short of making them useless.
    pub remarks: Vec<String>,
}

impl Results {
    /// `manifest` is the folder's own.
    pub fn read(folder: &Path, manifest: Manifest) -> Result<Self> {
        let mut results = Self { manifest, ..Self::default() };
        let runs_path = folder.join(RUNS_FILE);
        let (runs, remark) = read_run_table(&runs_path, &results.manifest.parameters)?;
        results.runs = runs;
        results.remarks.extend(remark);
        results.energy = results.rows_if_any(folder, ENERGY_FILE)?;
        results.counters = results.rows_if_any(folder, COUNTERS_FILE)?;
        results.runs.sort_by_key(|run| run.run);
        if let Some([twice, _]) = results.runs.array_windows().find(|[a, b]| a.run == b.run) {
            bail!(
                "{} has run {} twice, which would count as a repetition; remove one of the rows, \
                 and give pmbench the folders of several sweeps one by one",
                folder.join(RUNS_FILE).display(),
                twice.run
            );
        }
        results.restore_names();
        results.remarks.extend(results.unknown_value());
        results.remarks.extend(contradictions(&results.runs, &results.energy));
        Ok(results)
    }

    fn rows_if_any<T: StoredRow>(&mut self, folder: &Path, name: &str) -> Result<Vec<T>> {
        if folder.join(name).exists() {
            let (rows, remark) = read_table(&folder.join(name), |sheet| sheet.parse())?;
            self.remarks.extend(remark);
            return Ok(rows);
        }
        self.remarks.push(format!("{name} is missing, so what it held is left out"));
        Ok(Vec::new())
    }

    /// A remark on the first value of a parameter that the sweep did not have.
    fn unknown_value(&self) -> Option<String> {
        self.manifest.parameters.iter().find_map(|Parameter { name, values, .. }| {
            let known: HashSet<_> = values.iter().collect();
            let mut stored = self.runs.iter().filter_map(|run| run.parameters.get(name));
            let value = stored.find(|value| !known.contains(value))?;
            Some(format!(
                "{RUNS_FILE} has {value:?} in the column `{name}`, and {MANIFEST_FILE} does not; \
                 if a spreadsheet changed the value, restore it"
            ))
        })
    }

    /// Spreadsheets pad names, guard them with an apostrophe, or evaluate them.
    fn restore_names(&mut self) {
        let known = Vec::from_iter(self.manifest.targets.iter().map(|target| &target.name));
        let exact: HashSet<_> = known.iter().copied().collect();
        let mut strangers = BTreeSet::new();
        for run in self.runs.iter_mut().filter(|run| !exact.contains(&run.target)) {
            let name = run.target.trim();
            let unguarded = name.strip_prefix('\'').unwrap_or(name);
            match known.iter().find(|known| [name, unguarded].contains(&known.trim())) {
                Some(known) => run.target.clone_from(known),
                None => drop(strangers.insert(run.target.clone())),
            }
        }
        self.remarks.extend(strangers.first().map(|name| {
            format!(
                "{RUNS_FILE} has the target {name:?}, and {MANIFEST_FILE} does not; if a \
                 spreadsheet changed the name, restore it"
            )
        }));
    }
}

/// Reads all whole rows of one of the folder's CSV files.
pub fn read_rows<T: StoredRow>(path: &Path) -> Result<Vec<T>> {
    Ok(read_table(path, |sheet| sheet.parse())?.0)
}

/// Reads all whole rows of `runs.csv`, with their values of the manifest's `parameters`.
pub fn read_runs(path: &Path, parameters: &[Parameter]) -> Result<Vec<Run>> {
    Ok(read_run_table(path, parameters)?.0)
}

fn read_run_table(path: &Path, parameters: &[Parameter]) -> Result<(Vec<Run>, Option<String>)> {
    let keys = Vec::from_iter(parameters.iter().map(|parameter| parameter.name.to_lowercase()));
    read_table(path, |sheet| {
        let mut run: Run = sheet.parse()?;
        run.upgrade();
        for (parameter, key) in parameters.iter().zip(&keys) {
            let cell: Option<&str> = sheet.cell(sheet.column(key)?)?;
            if let Some(cell) = cell {
                run.parameters.insert(parameter.name.clone(), parameter.value_in(cell));
            }
        }
        Ok(run)
    })
}

/// The rows, and a remark if the last one was cut off.
fn read_table<T: StoredRow>(
    path: &Path,
    parse: impl Fn(&Sheet) -> Result<T>,
) -> Result<(Vec<T>, Option<String>)> {
    let mut sheet = Sheet::open_within(path, "run", T::MAX_BYTES)?;
    let rows = sheet.rows(T::MAX_ROWS, parse)?;
    let mut names = HashSet::new();
    for name in rows.iter().map(T::name) {
        names.insert(name);
        ensure!(
            names.len() <= MAX_NAMES && name.len() <= MAX_NAME_BYTES,
            "{} has too many or too long names; the limits are {MAX_NAMES} names of \
             {MAX_NAME_BYTES} bytes, so restore it from a copy",
            path.display()
        );
    }
    log::debug!("read {} from {}", count(rows.len(), "row"), path.display());
    Ok((rows, sheet.remark()))
}
