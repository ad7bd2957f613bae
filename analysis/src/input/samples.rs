//! The power of a few runs over time, streamed from `samples.csv`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Result, ensure};
use pmbench_schema::{Phase, SAMPLES_FILE, Sheet};

use super::Series;

/// Each takes memory, however few rows it has.
const MAX_CHANNELS: usize = 1000;

#[derive(Default)]
pub(crate) struct Samples {
    /// By run and phase, then by channel.
    courses: BTreeMap<(u32, Phase), BTreeMap<String, Series>>,
    pub(crate) remark: Option<String>,
}

impl Samples {
    pub(crate) fn read(folder: &Path, wanted: &BTreeSet<(u32, Phase)>) -> Result<Self> {
        let (path, mut samples) = (folder.join(SAMPLES_FILE), Self::default());
        if !path.exists() {
            samples.remark =
                Some(format!("{SAMPLES_FILE} is missing, so there is no power over time"));
            return Ok(samples);
        }
        log::info!("reading power over time from {}", path.display());
        let mut sheet = Sheet::open(&path, "run")?;
        let run_column = sheet.column("run")?;
        let runs: BTreeSet<_> = wanted.iter().map(|&(run, _)| run).collect();
        // Nearly all rows are of other runs, and cost one comparison.
        let mut unwanted = None;
        while sheet.advance()? {
            if unwanted.as_deref() == Some(sheet.bytes(run_column)) {
                continue;
            }
            match sheet.sample() {
                Ok(sample) if !runs.contains(&sample.run) => {
                    unwanted = Some(sheet.bytes(run_column).to_vec());
                }
                Ok(sample)
                    if sample.unit == "W" && wanted.contains(&(sample.run, sample.phase)) =>
                {
                    let channels = samples.courses.entry((sample.run, sample.phase)).or_default();
                    channels
                        .entry(sample.channel.into())
                        .or_default()
                        .push(sample.time_s, sample.value);
                    ensure!(
                        channels.len() <= MAX_CHANNELS,
                        sheet.error(format_args!(
                            "the run has over {MAX_CHANNELS} channels of power, which is the limit; restore the file"
                        ))
                    );
                }
                Ok(_) => {}
                Err(error) => sheet.excuse(error)?,
            }
        }
        samples.remark = sheet.remark();
        Ok(samples)
    }

    pub(crate) fn of(&self, run: u32, phase: Phase) -> impl Iterator<Item = (&str, &Series)> {
        let channels = self.courses.get(&(run, phase)).into_iter().flatten();
        channels.map(|(name, series)| (name.as_str(), series))
    }
}
