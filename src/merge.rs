//! `pmbench merge`.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use clap::Args;
use pmbench_analysis::Options;
use pmbench_runner::fresh_folder;
use pmbench_schema::Manifest;

use crate::{Outcome, crash, session};

const EXAMPLES: &str = "\
It names any shard that is missing, doubled, unfinished or mismatched, and then writes nothing.
The runs of different hosts are never averaged.

Examples:
  pmbench merge part-1 part-2 part-3 --out results/seq2
  pmbench merge results/host-a results/host-b";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct MergeArguments {
    /// The shards of a sweep or of `crash fs`, or the sweeps of several hosts
    #[arg(required = true, value_name = "DIR")]
    folders: Vec<PathBuf>,
    /// The result folder, which must be new or empty [default: results/NAME-TIMESTAMP]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

pub(crate) fn run(MergeArguments { folders, out }: &MergeArguments) -> Result<Outcome> {
    if let Some(other) =
        folders.iter().find(|folder| pmbench_crash_program::is_result_folder(folder))
    {
        bail!(
            "{} is of a program, and only sweeps and `crash fs` have shards to merge",
            other.display()
        );
    }
    match folders.iter().find_map(|folder| pmbench_crash_fs::name_of(folder)) {
        Some(name) => crash::merge(folders, &fresh_folder(out.as_deref(), &name)?),
        None => sweeps(folders, &fresh_folder(out.as_deref(), &Manifest::read(&folders[0])?.name)?),
    }
}

pub(crate) fn sweeps(folders: &[PathBuf], out: &Path) -> Result<Outcome> {
    pmbench_runner::merge(folders, out)?;
    session::conclude(out, &Options::read(&Manifest::read(out)?.config)?)
}
