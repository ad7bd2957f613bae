//! `--shard` and `--executor`, for `sweep`, `crash fs` and `crash app --on`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum, value_parser};
use pmbench_host::interrupt;
use pmbench_schema::Shard;
use pmbench_schema::text::count;
use pmbench_slurm::{Array, ArrayProgress, Event, Work};

use crate::{Outcome, again, output, progress};

/// The options that are about the array as a whole. Each shard gets all others.
const NOT_FOR_SHARDS: [&str; 9] = [
    "executor",
    "shards",
    "sbatch",
    "out",
    "resume",
    "extend",
    "retry-failed",
    "dry-run",
    "write-suppressions",
];

#[derive(Args)]
#[command(next_help_heading = "More than one machine")]
pub(crate) struct Cluster {
    /// Do only shard I of N, from 1/N to N/N; `pmbench merge` joins the shards
    #[arg(long, value_name = "I/N")]
    pub(crate) shard: Option<Shard>,
    /// Where the work runs; slurm submits all shards as a job array, follows them and merges their
    /// results
    #[arg(long, value_enum, default_value = "local")]
    executor: Executor,
    /// The number of shards to submit to Slurm [default: 4]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=i64::from(Shard::MAX_COUNT)))]
    pub(crate) shards: Option<u32>,
    /// Pass an option to sbatch, as in --sbatch=--partition=pm; may be repeated
    #[arg(long, value_name = "OPTION", allow_hyphen_values = true)]
    pub(crate) sbatch: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Executor {
    Local,
    Slurm,
}

impl Cluster {
    pub(crate) fn is_slurm(&self) -> Result<bool> {
        let is_slurm = self.executor == Executor::Slurm;
        ensure!(
            !is_slurm || self.shard.is_none(),
            "Slurm gets all shards; say how many with `--shards N`, in place of `--shard`"
        );
        ensure!(
            is_slurm || (self.shards.is_none() && self.sbatch.is_empty()),
            "`--shards` and `--sbatch` need `--executor slurm`; for one part, use `--shard I/N`"
        );
        Ok(is_slurm)
    }
}

/// This command line, as each shard gets it.
pub(crate) fn shard_command() -> Result<Vec<OsString>> {
    let program = std::env::current_exe().context("cannot find pmbench's own file")?;
    let mut command = vec![program.into()];
    command.extend(again::words_without(&NOT_FOR_SHARDS));
    Ok(command)
}

/// `parts` is what the progress counts. `merge` gets the shards' folders, and the one for the whole.
pub(crate) fn submit(
    work: Work,
    parts: (usize, &str),
    merge: impl FnOnce(&[PathBuf], &Path) -> Result<Outcome>,
) -> Result<Outcome> {
    let is_dry_run = work.dry_run;
    let array = Array::plan(work)?;
    if is_dry_run {
        return output::result(array.preview()?).map(|()| Outcome::Fine);
    }

    let (bar, mut last) = (progress::bar(), String::new());
    bar.set_length(parts.0 as u64);
    let followed = array.run(&mut |event| {
        let line = match event {
            Event::Submitted { job, shards } => format!(
                "Submitted {} as job {job}; the logs are in {}.",
                count(shards, "shard"),
                array.folder().display()
            ),
            Event::Lost { shard, how } => {
                let how = if how.is_empty() { how } else { format!(" ({how})") };
                format!("warning: shard {shard} is lost{how}, and is submitted again")
            }
            Event::Retry(why) => format!("warning: {why}; trying again"),
            Event::MemoryRefused(option) => format!(
                "warning: Slurm refuses {option}, so the shards get its default memory; `--sbatch=--mem=…` asks for another amount"
            ),
            Event::Progress(standing) => {
                bar.set_position(standing.parts as u64);
                bar.set_message(describe(&standing));
                if !bar.is_hidden() {
                    return;
                }
                format!(
                    "[{} of {}] {}",
                    standing.parts,
                    count(parts.0, parts.1),
                    describe(&standing)
                )
            }
        };
        if line != last {
            bar.suspend(|| output::status(&line));
            last = line;
        }
    });
    bar.finish_and_clear();
    if !matches!(followed, Ok(Some(_))) && array.has_jobs() {
        output::status(format_args!(
            "The jobs are cancelled, and what is finished is kept. To go on: {}",
            again::resume_command(array.out())
        ));
    }
    match followed? {
        Some(folders) => merge(&folders, array.out()),
        None => Ok(Outcome::Interrupted { signal: interrupt::signal().unwrap_or_default() }),
    }
}

fn describe(
    ArrayProgress { finished, running, waiting, arriving, reason, .. }: &ArrayProgress,
) -> String {
    let why = if *waiting > 0 && reason != "None" { format!(" ({reason})") } else { String::new() };
    let late = match arriving {
        0 => String::new(),
        _ => format!(", {arriving} ended with files that this host does not see yet"),
    };
    format!("shards: {finished} finished, {running} running, {waiting} waiting{why}{late}")
}
