//! Writes a result folder so that it can be read whenever the sweep ends.
//!
//! A run's row in `runs.csv` goes last and is what makes the run count. A write
//! that fails is taken back; what SIGKILL tears, [`Writer::resume`] drops.

mod spool;

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use pmbench_schema::file::open_plain;
use pmbench_schema::{
    COUNTERS_FILE, CounterRow, ENERGY_FILE, EnergyRow, MANIFEST_FILE, Manifest, RUNS_FILE, Run,
    SAMPLES_FILE, Sample, StoredRow, read_rows,
};
use pmbench_schema::{replace_file, replace_with};
use pmbench_store::{Folder, write_json};
use serde::Serialize;
pub(crate) use spool::Spool;

const MAX_ROW_BYTES: u64 = 1 << 20;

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
        self.add_missing_tables()
    }

    fn add_missing_tables(&self) -> Result<()> {
        for (name, header) in headers()? {
            let path = self.folder.join(name);
            if !path.exists() {
                replace_file(&path, &header)?;
            }
        }
        Ok(())
    }

    /// Drops what belongs to no finished run, and returns the finished runs.
    pub(crate) fn resume(&self) -> Result<Vec<Run>> {
        self.add_missing_tables()?;
        check_headers(&self.folder, "restore it, or start a new sweep")?;
        self.retain(RUNS_FILE, |_| true)?;
        let runs: Vec<Run> = read_rows(&self.folder.join(RUNS_FILE))?;
        let finished: HashSet<_> = runs.iter().map(|run| run.run).collect();
        for name in [ENERGY_FILE, COUNTERS_FILE, SAMPLES_FILE] {
            self.retain(name, |run| run.is_some_and(|run| finished.contains(&run)))?;
        }
        Ok(runs)
    }

    /// Keeps the header and the whole lines whose run number passes `keep`.
    /// Each row is one line, since no cell holds a line break.
    fn retain(&self, name: &str, keep: impl Fn(Option<u32>) -> bool) -> Result<()> {
        let path = self.folder.join(name);
        let copy_kept = |to: &mut dyn Write| -> io::Result<bool> {
            let (mut from, mut line, mut dropped) =
                (BufReader::new(File::open(&path)?), Vec::new(), false);
            from.read_until(b'\n', &mut line)?;
            to.write_all(&line)?;
            loop {
                line.clear();
                if from.by_ref().take(MAX_ROW_BYTES).read_until(b'\n', &mut line)? == 0 {
                    return Ok(dropped);
                }
                if line.len() as u64 == MAX_ROW_BYTES {
                    return Err(io::Error::other(
                        "a row is over the limit of 1 MiB; restore the file",
                    ));
                }
                let first = line.split(|&byte| byte == b',').next().unwrap_or_default();
                if line.ends_with(b"\n") && keep(String::from_utf8_lossy(first).parse().ok()) {
                    to.write_all(&line)?;
                } else {
                    dropped = true;
                }
            }
        };
        if copy_kept(&mut io::sink()).with_context(|| format!("cannot read {}", path.display()))? {
            replace_with(&path, |to| copy_kept(to).map(drop))?;
        }
        Ok(())
    }

    pub(crate) fn write_manifest(&self, manifest: &Manifest) -> Result<()> {
        write_json(&self.folder.join(MANIFEST_FILE), manifest)
    }

    /// When this returns, the run is on disk.
    pub(crate) fn commit(
        &self,
        run: &Run,
        energy: &[EnergyRow],
        counters: &[CounterRow],
        samples: Vec<Spool>,
    ) -> Result<()> {
        for spool in samples {
            self.append(SAMPLES_FILE, spool.into_reader()?)?;
        }
        self.append(ENERGY_FILE, &to_csv(energy, false)?[..])?;
        self.append(COUNTERS_FILE, &to_csv(counters, false)?[..])?;
        self.append(RUNS_FILE, &to_csv(&[run], false)?[..])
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

/// Fails unless each table starts with the columns that this pmbench writes, and is not too large to read.
pub(crate) fn check_headers(folder: &Path, remedy: &str) -> Result<()> {
    for (name, header) in headers()? {
        let path = folder.join(name);
        let max_bytes = match name {
            RUNS_FILE => Run::MAX_BYTES,
            ENERGY_FILE => EnergyRow::MAX_BYTES,
            COUNTERS_FILE => CounterRow::MAX_BYTES,
            _ => u64::MAX,
        };
        let file = open_plain(&path, max_bytes)
            .with_context(|| format!("cannot read {}", path.display()))?;
        let mut start = vec![0; header.len()];
        ensure!(
            file.read_exact_at(&mut start, 0).is_ok() && start == header,
            "{} does not have the columns that this pmbench writes; {remedy}",
            path.display()
        );
    }
    Ok(())
}

pub(crate) fn headers() -> Result<[(&'static str, Vec<u8>); 4]> {
    fn header<T: Serialize + Default>() -> Result<Vec<u8>> {
        let text = to_csv(&[T::default()], true)?;
        Ok(text.split_inclusive(|&byte| byte == b'\n').next().unwrap_or_default().to_vec())
    }
    Ok([
        (RUNS_FILE, header::<Run>()?),
        (ENERGY_FILE, header::<EnergyRow>()?),
        (COUNTERS_FILE, header::<CounterRow>()?),
        (SAMPLES_FILE, header::<Sample>()?),
    ])
}

fn to_csv(rows: &[impl Serialize], header: bool) -> Result<Vec<u8>> {
    let mut writer = csv::WriterBuilder::new().has_headers(header).from_writer(Vec::new());
    rows.iter().try_for_each(|row| writer.serialize(row))?;
    Ok(writer.into_inner()?)
}
