//! Reading a result folder.

use std::path::Path;

use anyhow::{Context, Result};
use serde::de::DeserializeOwned;

use crate::{CounterRow, Manifest, Run};

pub const MANIFEST_FILE: &str = "manifest.json";
pub const RUNS_FILE: &str = "runs.csv";
pub const ENERGY_FILE: &str = "energy.csv";
pub const COUNTERS_FILE: &str = "counters.csv";
pub const SAMPLES_FILE: &str = "samples.csv";

/// The small files of a result folder. Samples are streamed, not loaded.
#[derive(Clone, Debug, Default)]
pub struct Results {
    pub manifest: Manifest,
    pub runs: Vec<Run>,
    pub counters: Vec<CounterRow>,
}

impl Results {
    pub fn read(folder: &Path) -> Result<Self> {
        Ok(Self {
            manifest: Manifest::read(folder)?,
            runs: read_rows(&folder.join(RUNS_FILE))?,
            counters: read_rows(&folder.join(COUNTERS_FILE))?,
        })
    }
}

/// Reads all rows of one of the folder's CSV files.
pub fn read_rows<T: DeserializeOwned>(path: &Path) -> Result<Vec<T>> {
    let mut reader =
        csv::Reader::from_path(path).with_context(|| format!("cannot read {}", path.display()))?;
    let rows = reader.deserialize().collect::<Result<_, _>>();
    rows.with_context(|| format!("{} is not as pmbench wrote it; restore it", path.display()))
}
