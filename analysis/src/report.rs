//! Everything that is derived from one result folder.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use pmbench_schema::Results;

use crate::summary::Summary;
use crate::{doubts, figure, table};

const SUMMARY_FILE: &str = "summary.csv";
const FIGURES_FOLDER: &str = "figures";

pub struct Report<'a> {
    summary: Summary<'a>,
}

impl<'a> Report<'a> {
    pub fn new(results: &'a Results) -> Self {
        Self { summary: Summary::new(results) }
    }

    /// The summary for a terminal, with its title and caption.
    pub fn table(&self) -> String {
        table::terminal::render(&self.summary)
    }

    /// Each kind of warning that the runs got, with its next step.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = doubts::warnings(&self.summary);
        warnings.extend(doubts::remarks(&self.summary));
        warnings.extend(figure::excess(&self.summary));
        warnings
    }

    /// Empty only if no run failed.
    pub fn failures(&self) -> Vec<String> {
        doubts::failures(&self.summary)
    }

    /// Writes `summary.csv` and the figures, and returns the figures' paths.
    pub fn write(&self, folder: &Path) -> Result<Vec<PathBuf>> {
        replace(&folder.join(SUMMARY_FILE), &table::csv::render(&self.summary)?)?;
        let figures = folder.join(FIGURES_FOLDER);
        let mut paths = Vec::new();
        for figure in figure::all(&self.summary) {
            fs::create_dir_all(&figures)
                .with_context(|| format!("cannot create {}", figures.display()))?;
            for (extension, contents) in figure.render()? {
                let path = paths.push_mut(figures.join(format!("{}.{extension}", figure.name)));
                replace(path, &contents)?;
            }
        }
        Ok(paths)
    }
}

/// A full disk leaves the old file or none, never half of one.
fn replace(path: &Path, contents: &[u8]) -> Result<()> {
    let partial = path.with_added_extension("partial");
    let written = fs::write(&partial, contents).and_then(|()| fs::rename(&partial, path));
    let written = written.inspect_err(|_| drop(fs::remove_file(&partial)));
    written.with_context(|| format!("cannot write {}", path.display()))
}
