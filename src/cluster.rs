//! `--shard` and `--executor`, for `sweep` and `crash fs`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum, value_parser};
use pmbench_host::interrupt;
use pmbench_runner::fresh_folder;
use pmbench_schema::Shard;
use pmbench_schema::text::count;
use pmbench_slurm::{Array, Event, Standing};

use crate::{Outcome, output, progress};

const SHARDS_FOLDER: &str = "shards";
const SHARDS: u32 = 4;

#[derive(Args)]
#[command(next_help_heading = "More than one machine")]
pub(crate) struct Cluster {
    /// Do only this part, from 1/N to N/N; `pmbench merge` joins the parts
    #[arg(long, value_name = "I/N")]
    pub(crate) shard: Option<Shard>,
    /// With slurm: submit all shards as a job array, follow them, and merge
    #[arg(long, value_enum, default_value = "local")]
    executor: Executor,
    /// How many shards Slurm gets [default: 4]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=i64::from(Shard::MAX_COUNT)))]
    shards: Option<u32>,
    /// An option for sbatch, as in --sbatch=--partition=pm; give it once for each
    #[arg(long, value_name = "OPTION", allow_hyphen_values = true)]
    sbatch: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Executor {
    Local,
    Slurm,
}

/// A sweep or a crash campaign, as far as Slurm cares.
pub(crate) struct Work<'a> {
    pub(crate) name: &'a str,
    /// After `pmbench`.
    pub(crate) words: Vec<OsString>,
    pub(crate) out: Option<&'a Path>,
    pub(crate) resume: bool,
    pub(crate) dry_run: bool,
    /// What it can be split into, and what its progress counts.
    pub(crate) most_shards: (usize, &'a str),
    pub(crate) parts: (usize, &'a str),
    pub(crate) manifest: &'a str,
    /// For each shard; `None` for a whole node.
    pub(crate) cpus: Option<usize>,
    pub(crate) standing: fn(&Path) -> (usize, bool),
}

/// `--name=value`, which no value can turn into another option.
pub(crate) fn option(name: &str, value: impl Into<OsString>) -> OsString {
    OsString::from_iter([format!("--{name}=").into(), value.into()])
}

/// A path that is not taken for an option.
pub(crate) fn operand(path: &Path) -> OsString {
    if path.as_os_str().as_encoded_bytes().starts_with(b"-") {
        Path::new(".").join(path).into()
    } else {
        path.into()
    }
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

    /// `merge` gets the shards' folders, and the one for the whole.
    pub(crate) fn submit(
        &self,
        work: Work,
        merge: impl FnOnce(&[PathBuf], &Path) -> Result<Outcome>,
    ) -> Result<Outcome> {
        let out = match work.resume {
            true => work
                .out
                .context("with `--executor slurm`, `--resume` needs the folder as `--out`")?
                .into(),
            false => fresh_folder(work.out, work.name)?,
        };
        let (folder, (most, noun)) = (&out.join(SHARDS_FOLDER), work.most_shards);
        let missing = || {
            format!(
                "{} was not started by `--executor slurm`; name its folder with `--out`",
                out.display()
            )
        };
        let earlier =
            work.resume.then(|| Array::shards_in(folder).with_context(missing)).transpose()?;
        let shards = self.shards.or(earlier).unwrap_or(SHARDS.min(most as u32));
        ensure!(
            earlier.is_none_or(|earlier| earlier == shards),
            "it was started with another `--shards`; leave that out"
        );
        Shard::all(shards).try_for_each(|shard| shard.check_is_not_empty(most, noun))?;
        let program = std::env::current_exe().context("cannot find pmbench's own file")?;
        let array = Array {
            name: work.name,
            shards,
            folder,
            command: [program.into()].into_iter().chain(work.words).collect(),
            manifest: work.manifest,
            measures: work.cpus.is_none(),
            sbatch_options: work
                .cpus
                .map(|cpus| format!("--cpus-per-task={cpus}"))
                .into_iter()
                .chain(self.sbatch.clone())
                .collect(),
            standing: work.standing,
        };
        if work.dry_run {
            return output::result(array.preview()?).map(|()| Outcome::Fine);
        }

        interrupt::catch()?;
        let (bar, mut last) = (progress::bar(), String::new());
        bar.set_length(work.parts.0 as u64);
        let followed = array.run(&mut |event| {
            let line = match event {
                Event::Submitted { job, shards } => format!(
                    "Submitted {} as job {job}; the logs are in {}.",
                    count(shards, "shard"),
                    folder.display()
                ),
                Event::Lost(shard) => {
                    format!("warning: shard {shard} is lost, and is submitted again")
                }
                Event::Silence(why) => format!("warning: {why}; trying again"),
                Event::Progress(standing) => {
                    bar.set_position(standing.parts as u64);
                    bar.set_message(describe(&standing));
                    if !bar.is_hidden() {
                        return;
                    }
                    format!(
                        "[{} of {}] {}",
                        standing.parts,
                        count(work.parts.0, work.parts.1),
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
        if !work.resume {
            // Only if nothing was submitted.
            let _ = std::fs::remove_dir(&out);
        }
        if !matches!(followed, Ok(Some(_))) && Array::shards_in(folder).is_some() {
            let out = shlex::try_quote(&out.to_string_lossy()).unwrap_or_default().into_owned();
            output::status(format_args!(
                "The jobs are cancelled, and what is finished is kept. To go on, add --resume --out {out}"
            ));
        }
        match followed? {
            Some(folders) => merge(&folders, &out),
            None => Ok(Outcome::Interrupted { signal: interrupt::signal().unwrap_or_default() }),
        }
    }
}

fn describe(Standing { finished, running, waiting, reason, .. }: &Standing) -> String {
    let why = if *waiting > 0 && reason != "None" { format!(" ({reason})") } else { String::new() };
    format!("shards: {finished} finished, {running} running, {waiting} waiting{why}")
}
