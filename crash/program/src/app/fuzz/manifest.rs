//! `fuzz.json`: when a corpus was started, and which versions have worked on it.

use std::path::Path;

use anyhow::Result;
use pmbench_schema::{History, Versions};
use pmbench_store::{Folder, Kind, Stored, now, write_json};
use serde::{Deserialize, Serialize};

/// The only release that made a corpus without this file.
const FIRST_RELEASE: &str = "0.1.0";

#[derive(Serialize, Deserialize)]
pub(super) struct Manifest {
    format: u32,
    name: String,
    started: String,
    #[serde(flatten)]
    pub(super) history: History,
}

impl Manifest {
    /// The manifest of a resumed folder, or else a new manifest.
    pub(super) fn of(out: &Folder, name: &str) -> Result<Self> {
        if out.join(Kind::Corpus.manifest()).exists() {
            return Ok(Stored::read(out, Kind::Corpus)?.manifest);
        }
        let mut first = Versions::current(None);
        if out.is_resumed() {
            first.pmbench = FIRST_RELEASE.into();
        }
        let format = Kind::Corpus.format();
        Ok(Self { format, name: name.into(), started: now(), history: History::new(first) })
    }

    pub(super) fn write(&self, out: &Path) -> Result<()> {
        write_json(&out.join(Kind::Corpus.manifest()), self)
    }
}
