//! What is to be split into shards.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use pmbench_store::Kind;

/// A sweep or a crash campaign, as far as Slurm cares.
pub struct Work {
    pub name: String,
    pub kind: Kind,
    /// It gets `--shard`, `--out` and, after a loss, `--resume`.
    pub command: Vec<OsString>,
    pub out: Option<PathBuf>,
    pub resume: bool,
    /// What a shard gets with its `--resume`. These give work to finished shards too.
    pub resume_options: Vec<&'static str>,
    pub dry_run: bool,
    /// How many the user has asked for.
    pub shards: Option<u32>,
    /// Into how many pieces it can be split, and the noun for those.
    pub most_shards: (usize, &'static str),
    /// For each shard; `None` for a whole node.
    pub cpus: Option<usize>,
    pub sbatch_options: Vec<String>,
    /// How many parts a shard's folder has, and whether that is all.
    pub standing: fn(&Path) -> (usize, bool),
}

impl Work {
    /// A shard then takes a whole node, and starts anew on another.
    pub(crate) fn measures(&self) -> bool {
        self.kind == Kind::Sweep
    }
}
