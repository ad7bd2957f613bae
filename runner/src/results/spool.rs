//! Holds a run's samples until the run ends.

use std::io::{Read, Seek};
use std::path::Path;

use anyhow::{Context, Result};
use pmbench_collectors::Interval;
use pmbench_schema::{Phase, Sample};
use tempfile::SpooledTempFile;

/// A usual run fits, so that no file system is written to inside the window.
/// A longer one spills to an unnamed file, so that memory does not grow.
const MEMORY_BYTES: usize = 512 << 10;

pub(crate) struct Spool {
    run: u32,
    writer: csv::Writer<SpooledTempFile>,
}

impl Spool {
    pub(crate) fn new(folder: &Path, run: u32) -> Self {
        let file = tempfile::spooled_tempfile_in(MEMORY_BYTES, folder);
        Self { run, writer: csv::WriterBuilder::new().has_headers(false).from_writer(file) }
    }

    pub(crate) fn record(&mut self, phase: Phase, interval: &Interval) -> Result<()> {
        let time_s = interval.elapsed.as_micros() as f64 / 1e6;
        for (channel, rate) in interval.rates() {
            let value = rate.map(|rate| (rate * 1e9).round() / 1e9);
            let unit = channel.quantity.rate_unit();
            let sample =
                Sample { run: self.run, phase, time_s, channel: &channel.name, value, unit };
            self.writer.serialize(sample).context("cannot store samples in the result folder")?;
        }
        Ok(())
    }

    pub(super) fn into_reader(self) -> Result<impl Read> {
        let file = self.writer.into_inner().map_err(|error| error.into_error());
        let mut file = file.context("cannot store samples in the result folder")?;
        file.rewind()?;
        Ok(file)
    }
}
