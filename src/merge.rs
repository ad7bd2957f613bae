//! `pmbench merge`.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use clap::Args;
use pmbench_analysis::Options;
use pmbench_schema::Manifest;
use pmbench_store::{Folder, Header, Kind, Stored};

use crate::{Outcome, crash, session};

const EXAMPLES: &str = "\
If a shard is missing, doubled, unfinished or mismatched, pmbench names it and writes nothing.
The runs of different hosts are never averaged.

Examples:
  pmbench merge part-1 part-2 part-3 --out results/seq2
  pmbench merge results/host-a results/host-b";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct MergeArguments {
    /// The result folders to merge: the shards of `sweep`, `crash fs` or `crash app --on`, or the
    /// sweeps of several hosts
    #[arg(required = true, value_name = "DIR")]
    folders: Vec<PathBuf>,
    /// The result folder, which must be new or empty [default: results/NAME-TIMESTAMP]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

pub(crate) fn run(MergeArguments { folders, out }: &MergeArguments) -> Result<Outcome> {
    if let Some(corpus) = folders.iter().find(|folder| Kind::of(folder) == Some(Kind::Corpus)) {
        bail!(
            "{} has no shards to merge; only `sweep`, `crash fs` and `crash app --on` make shards",
            corpus.display()
        );
    }
    let kind = Kind::of(&folders[0]).unwrap_or(Kind::Sweep);
    let out = Folder::claim(out.as_deref(), &Header::read(&folders[0], kind)?.name)?;
    match kind {
        Kind::Campaign => crash::merge(folders, &out),
        Kind::Program => crash::merge_program(folders, &out),
        _ => sweeps(folders, &out),
    }
}

pub(crate) fn sweeps(folders: &[PathBuf], out: &Path) -> Result<Outcome> {
    pmbench_runner::merge(folders, out)?;
    let merged = Stored::<Manifest>::read(out, Kind::Sweep)?;
    session::conclude(out, &Options::read(&merged.manifest.config)?)
}
