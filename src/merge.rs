//! `pmbench merge`.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use clap::Args;
use pmbench_analysis::Options;
use pmbench_schema::Manifest;
use pmbench_store::{Folder, Header, Kind, Stored};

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
    let is_of_program =
        |folder: &&PathBuf| matches!(Kind::of(folder), Some(Kind::Program | Kind::Corpus));
    if let Some(other) = folders.iter().find(is_of_program) {
        bail!(
            "{} is of a program, and only sweeps and `crash fs` have shards to merge",
            other.display()
        );
    }
    let kind = Kind::of(&folders[0]).unwrap_or(Kind::Sweep);
    let out = Folder::claim(out.as_deref(), &Header::read(&folders[0], kind)?.name)?;
    match kind {
        Kind::Campaign => crash::merge(folders, &out),
        _ => sweeps(folders, &out),
    }
}

pub(crate) fn sweeps(folders: &[PathBuf], out: &Path) -> Result<Outcome> {
    pmbench_runner::merge(folders, out)?;
    let merged = Stored::<Manifest>::read(out, Kind::Sweep)?;
    session::conclude(out, &Options::read(&merged.manifest.config)?)
}
