//! The CPU time of each run by thread and by function, streamed from `profile.csv`.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Result, ensure};
use pmbench_schema::text::looks_like_formula;
use pmbench_schema::{PROFILE_FILE, ProfileKind, ProfileRow, Sheet};

use super::Source;
use crate::words::Numbering;

/// They bound the memory: a row takes 16 bytes, and a name some hundred.
const MAX_ROWS: usize = 20_000_000;
const MAX_NAMES: usize = 1_000_000;

/// A thread or a function.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Consumer {
    pub(crate) kind: ProfileKind,
    pub(crate) name: String,
    pub(crate) object: String,
}

impl Consumer {
    /// Whether it stands for all that a run has no row for.
    pub(crate) fn is_rest(&self) -> bool {
        self.name == "[other]"
    }
}

#[derive(Default)]
pub(crate) struct Profile {
    pub(crate) consumers: Vec<Consumer>,
    /// For each run that has a profile: indexes into `consumers`, each with its seconds.
    pub(crate) runs: HashMap<u32, Vec<(usize, f64)>>,
    pub(crate) remark: Option<String>,
}

impl Profile {
    /// One that cannot be read is empty but for its remark, since all else can be had without it.
    pub(crate) fn of(source: &Source) -> Self {
        let read = source.folder.as_deref().map_or(Ok(Self::default()), Self::read);
        read.unwrap_or_else(|error| Self {
            remark: Some(format!("the profile is left out: {error:#}")),
            ..Self::default()
        })
    }

    /// It is empty if the folder has none.
    fn read(folder: &Path) -> Result<Self> {
        let (path, mut profile) = (folder.join(PROFILE_FILE), Self::default());
        if !path.exists() {
            return Ok(profile);
        }
        log::info!("reading the profile from {}", path.display());
        let mut sheet = Sheet::open(&path, "run")?;
        let (mut consumers, mut rows) = (Numbering::default(), 0);
        while sheet.advance()? {
            let ProfileRow { run, kind, name, cpu_seconds, object } = match sheet.parse() {
                Ok(row) => row,
                Err(error) => {
                    sheet.excuse(error)?;
                    continue;
                }
            };
            let (name, object) = (unguarded(name), unguarded(object));
            let consumer = consumers.number_of(Consumer { kind, name, object });
            profile.runs.entry(run).or_default().push((consumer, cpu_seconds));
            rows += 1;
            ensure!(
                rows <= MAX_ROWS && consumer < MAX_NAMES,
                sheet.error(format_args!(
                    "the limits are {MAX_ROWS} rows and {MAX_NAMES} names; profile fewer runs"
                ))
            );
        }
        Ok(Self { consumers: consumers.into_items(), remark: sheet.remark(), ..profile })
    }
}

/// Without the apostrophe that keeps a spreadsheet from evaluating it.
fn unguarded(cell: String) -> String {
    match cell.strip_prefix('\'') {
        Some(name) if looks_like_formula(name) => name.into(),
        _ => cell,
    }
}
