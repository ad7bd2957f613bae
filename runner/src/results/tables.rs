//! The CSV files of a result folder: their names, their headers and their rows as text.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::Path;

use anyhow::{Context, Result, bail};
use pmbench_schema::file::open_plain;
use pmbench_schema::{
    COUNTERS_FILE, CounterRow, ENERGY_FILE, EnergyRow, LATENCY_FILE, LatencyRow, OUTPUT_FILE,
    OutputRow, PROFILE_FILE, Parameter, ProfileRow, RUNS_FILE, Run, SAMPLES_FILE, Sample,
    StoredRow,
};
use serde::Serialize;

const MAX_ROW_BYTES: u64 = 1 << 20;

/// One of the files. Each row is one line, since no cell holds a line break.
pub(crate) struct Table {
    pub(crate) name: &'static str,
    /// Without its line break.
    header: String,
    /// The last column that the first release wrote, if it had this file and fewer columns.
    released_up_to: Option<&'static str>,
    /// Whether the first release had this file.
    is_required: bool,
    max_bytes: u64,
}

/// In the order in which a run is written: the row in `runs.csv` comes last and makes it count.
pub(crate) const TABLE_FILES: [&str; 7] =
    [SAMPLES_FILE, LATENCY_FILE, PROFILE_FILE, OUTPUT_FILE, ENERGY_FILE, COUNTERS_FILE, RUNS_FILE];

impl Table {
    /// In the order of [`TABLE_FILES`].
    pub(crate) fn all(parameters: &[Parameter]) -> Result<[Self; 7]> {
        let mut runs = Self::of::<Run>(RUNS_FILE)?.released(Some("pin"), Run::MAX_BYTES);
        for parameter in parameters {
            runs.header += &format!(",{}", parameter.name);
        }
        Ok([
            Self::of::<Sample>(SAMPLES_FILE)?.released(None, u64::MAX),
            Self::of::<LatencyRow>(LATENCY_FILE)?,
            Self::of::<ProfileRow>(PROFILE_FILE)?,
            Self::of::<OutputRow>(OUTPUT_FILE)?,
            Self::of::<EnergyRow>(ENERGY_FILE)?
                .released(Some("lost_packets"), EnergyRow::MAX_BYTES),
            Self::of::<CounterRow>(COUNTERS_FILE)?.released(Some("note"), CounterRow::MAX_BYTES),
            runs,
        ])
    }

    fn of<T: Serialize + Default>(name: &'static str) -> Result<Self> {
        let mut writer = csv::Writer::from_writer(Vec::new());
        writer.serialize(T::default())?;
        let text = String::from_utf8(writer.into_inner()?)?;
        let header = text.lines().next().unwrap_or_default().into();
        Ok(Self { name, header, released_up_to: None, is_required: false, max_bytes: u64::MAX })
    }

    fn released(self, released_up_to: Option<&'static str>, max_bytes: u64) -> Self {
        Self { released_up_to, is_required: true, max_bytes, ..self }
    }

    pub(crate) fn header_line(&self) -> String {
        format!("{}\n", self.header)
    }

    /// Opens the file in `folder`. It must have our columns, or those of the first release;
    /// otherwise the error ends in `remedy`.
    pub(crate) fn open(&self, folder: &Path, remedy: &str) -> Result<Lines> {
        let path = folder.join(self.name);
        if !self.is_required && !path.exists() {
            return Ok(Lines { reader: None, missing_columns: 0 });
        }
        let failure = || format!("cannot read {}", path.display());
        let mut reader = BufReader::new(open_plain(&path, self.max_bytes).with_context(failure)?);
        let mut stored = Vec::new();
        reader.by_ref().take(MAX_ROW_BYTES).read_until(b'\n', &mut stored).with_context(failure)?;

        let stored = String::from_utf8_lossy(&stored);
        let stored = stored.strip_suffix('\n').unwrap_or_default();
        let is_released = self.released_up_to == stored.rsplit(',').next();
        match self.header.strip_prefix(stored) {
            Some(later) if later.is_empty() || (is_released && later.starts_with(',')) => {
                Ok(Lines { reader: Some(reader), missing_columns: later.matches(',').count() })
            }
            _ => bail!(
                "{} does not have the columns that this pmbench writes; {remedy}",
                path.display()
            ),
        }
    }
}

pub(crate) fn is_fixed_column(name: &str) -> bool {
    Table::of::<Run>(RUNS_FILE).is_ok_and(|runs| runs.header.split(',').any(|own| own == name))
}

/// The rows of a stored file.
pub(crate) struct Lines {
    reader: Option<BufReader<File>>,
    missing_columns: usize,
}

impl Lines {
    /// Copies the whole rows, with empty cells for the columns that the file lacks. `number` gives
    /// each row's run from its old one and the rest of its line, or `None` to drop the row.
    /// Returns whether the copy differs from the file.
    pub(crate) fn copy(
        self,
        to: &mut dyn Write,
        number: &dyn Fn(u32, &[u8]) -> Option<u32>,
    ) -> io::Result<bool> {
        let Some(mut reader) = self.reader else { return Ok(true) };
        let ending = ",".repeat(self.missing_columns) + "\n";
        let (mut line, mut differs) = (Vec::new(), self.missing_columns > 0);
        loop {
            line.clear();
            if reader.by_ref().take(MAX_ROW_BYTES).read_until(b'\n', &mut line)? == 0 {
                return Ok(differs);
            }
            if line.len() as u64 == MAX_ROW_BYTES {
                return Err(io::Error::other("a row is over the limit of 1 MiB; restore the file"));
            }
            let row = split_off_run(&line);
            let Some((old, rest)) = row else {
                differs = true;
                continue;
            };
            let new = number(old, rest);
            differs |= new != Some(old);
            if let Some(new) = new {
                write!(to, "{new},")?;
                to.write_all(rest)?;
                to.write_all(ending.as_bytes())?;
            }
        }
    }
}

/// The run's number and the other cells of a line, unless it is torn.
fn split_off_run(line: &[u8]) -> Option<(u32, &[u8])> {
    let line = line.strip_suffix(b"\n")?;
    let comma = memchr::memchr(b',', line)?;
    let run = str::from_utf8(&line[..comma]).ok()?.parse().ok()?;
    Some((run, &line[comma + 1..]))
}

pub(crate) fn rows_as_text(rows: impl IntoIterator<Item = impl Serialize>) -> Result<Vec<u8>> {
    let mut writer = csv::WriterBuilder::new().has_headers(false).from_writer(Vec::new());
    for row in rows {
        writer.serialize(row)?;
    }
    Ok(writer.into_inner()?)
}

pub(crate) fn runs_as_text<'a>(
    runs: impl IntoIterator<Item = &'a Run>,
    parameters: &[Parameter],
) -> Result<Vec<u8>> {
    rows_as_text(runs.into_iter().map(|run| {
        let cell = |parameter: &Parameter| {
            run.parameters.get(&parameter.name).map(|value| Parameter::cell_for(value))
        };
        (run, Vec::from_iter(parameters.iter().map(cell)))
    }))
}
