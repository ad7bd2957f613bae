//! The options of `crash check`, `app` and `fuzz` for findings that a user accepts.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use pmbench_crash_program::Baseline;
use pmbench_report::Report;
use pmbench_schema::text::count;

use crate::output;

#[derive(Args)]
pub(super) struct Accepted {
    /// Accept the findings that this file lists, with a rule and a place on each line; may be
    /// repeated
    #[arg(long, value_name = "FILE")]
    pub(super) suppress: Vec<PathBuf>,
    /// Add this run's findings to this file, so that a run with --suppress fails only on new
    /// findings
    #[arg(long, value_name = "FILE")]
    write_suppressions: Option<PathBuf>,
}

impl Accepted {
    pub(super) fn plan_baseline(&self) -> Result<Option<Baseline>> {
        self.write_suppressions.as_deref().map(Baseline::plan).transpose()
    }
}

pub(super) fn write_baseline(baseline: Option<Baseline>, report: &Report) -> Result<()> {
    if let Some(baseline) = baseline {
        let (added, path) =
            (count(baseline.write(report)?, "suppression"), baseline.path().display());
        output::status(format_args!(
            "Added {added} to {path}. With `--suppress {path}`, only new findings fail."
        ));
    }
    Ok(())
}
