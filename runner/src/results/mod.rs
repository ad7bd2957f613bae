//! Writes a result folder so that it can be read whenever the sweep ends.
//!
//! A run's row in `runs.csv` goes last and is what makes the run count. A write
//! that fails is taken back; what SIGKILL tears, [`Writer::keep_only`] drops.

mod spool;
mod tables;

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result};
use pmbench_schema::{
    COUNTERS_FILE, ENERGY_FILE, LATENCY_FILE, MANIFEST_FILE, Manifest, OUTPUT_FILE, PROFILE_FILE,
    Parameter, RUNS_FILE, Run, SAMPLES_FILE, read_runs, replace_file, replace_with,
};
use pmbench_store::{Folder, write_json};
pub(crate) use spool::Spool;
use tables::rows_as_text;
pub(crate) use tables::{TABLE_FILES, Table, is_fixed_column, runs_as_text};

use crate::measure::Record;

const RESUME_REMEDY: &str = "restore it, or start a new sweep";

pub(crate) struct Writer {
    folder: Folder,
}

impl Writer {
    pub(crate) fn new(folder: Folder) -> Self {
        Self { folder }
    }

    /// Writes the manifest, and the header of each table that is not there yet.
    pub(crate) fn begin(&self, manifest: &Manifest) -> Result<()> {
        self.write_manifest(manifest)?;
        self.add_missing_tables(&manifest.parameters)
    }

    fn add_missing_tables(&self, parameters: &[Parameter]) -> Result<()> {
        for table in Table::all(parameters)? {
            let path = self.folder.join(table.name);
            if !path.exists() {
                replace_file(&path, table.header_line().as_bytes())?;
            }
        }
        Ok(())
    }

    /// Drops a row that SIGKILL has torn, and returns the finished runs in the order of their file.
    /// That must have the columns of one of `choices`, of which the first is the expected one.
    pub(crate) fn finished_runs(&self, choices: &[&[Parameter]]) -> Result<Vec<Run>> {
        let fits = |parameters: &&[Parameter]| {
            let tables = Table::all(parameters);
            tables.is_ok_and(|[.., runs]| runs.open(&self.folder, RESUME_REMEDY).is_ok())
        };
        let parameters = choices.iter().copied().find(fits).unwrap_or(choices[0]);
        self.add_missing_tables(parameters)?;
        let tables = Table::all(parameters)?;
        for table in &tables {
            table.open(&self.folder, RESUME_REMEDY)?;
        }
        let [.., runs] = &tables;
        rewrite(&self.folder, runs, &|run, _| Some(run))?;
        read_runs(&self.folder.join(RUNS_FILE), parameters)
    }

    /// Makes `runs` the only ones in all tables, which get today's columns. `idle_moves` has the
    /// run under which an idle baseline is now stored, by the run that had it.
    pub(crate) fn keep_only(
        &self,
        runs: &[Run],
        parameters: &[Parameter],
        idle_moves: &HashMap<u32, u32>,
    ) -> Result<()> {
        let [details @ .., runs_table] = &Table::all(parameters)?;
        let text = [runs_table.header_line().into_bytes(), runs_as_text(runs, parameters)?];
        replace_file(&self.folder.join(RUNS_FILE), &text.concat())?;

        let kept: HashSet<_> = runs.iter().map(|run| run.run).collect();
        for table in details {
            rewrite(&self.folder, table, &|run, cells| {
                let is_idle = table.name == SAMPLES_FILE && cells.starts_with(b"idle,");
                let moved = idle_moves.get(&run).filter(|_| is_idle);
                moved.or(kept.get(&run)).copied()
            })?;
        }
        Ok(())
    }

    pub(crate) fn write_manifest(&self, manifest: &Manifest) -> Result<()> {
        write_json(&self.folder.join(MANIFEST_FILE), manifest)
    }

    /// When this returns, the run is on disk.
    pub(crate) fn commit(
        &self,
        record: &Record,
        parameters: &[Parameter],
        samples: Vec<Spool>,
    ) -> Result<()> {
        for spool in samples {
            self.append(SAMPLES_FILE, spool.into_reader()?)?;
        }
        let texts = [
            (LATENCY_FILE, rows_as_text(&record.latency)?),
            (PROFILE_FILE, rows_as_text(&record.profile)?),
            (OUTPUT_FILE, rows_as_text(&record.output)?),
            (ENERGY_FILE, rows_as_text(&record.energy)?),
            (COUNTERS_FILE, rows_as_text(&record.counters)?),
            (RUNS_FILE, runs_as_text([&record.run], parameters)?),
        ];
        for (name, text) in texts.iter().filter(|(_, text)| !text.is_empty()) {
            self.append(name, &text[..])?;
        }
        Ok(())
    }

    fn append(&self, name: &str, mut rows: impl Read) -> Result<()> {
        let path = self.folder.join(name);
        let appended = File::options().append(true).open(&path).and_then(|mut file| {
            let len = file.metadata()?.len();
            let written = io::copy(&mut rows, &mut file).and_then(|_| file.sync_data());
            written.inspect_err(|_| drop(file.set_len(len)))
        });
        appended.with_context(|| format!("cannot write {}", path.display()))
    }
}

/// Leaves the file alone if nothing would change, since it may be large.
fn rewrite(folder: &Path, table: &Table, number: &dyn Fn(u32, &[u8]) -> Option<u32>) -> Result<()> {
    let path = folder.join(table.name);
    let differs = table.open(folder, RESUME_REMEDY)?.copy(&mut io::sink(), number);
    if !differs.with_context(|| format!("cannot read {}", path.display()))? {
        return Ok(());
    }
    let lines = table.open(folder, RESUME_REMEDY)?;
    replace_with(&path, |to| {
        to.write_all(table.header_line().as_bytes())?;
        lines.copy(to, number).map(drop)
    })
}
