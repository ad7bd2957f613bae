//! The options that `crash fs`, `app` and `fuzz` share.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use pmbench_config::values::duration;
use pmbench_model::Model;
use pmbench_slurm::Work;
use pmbench_store::Kind;
use pmbench_tester::Strategy;

use super::one_of;
use crate::again;
use crate::cluster::{self, Cluster};

const JOBS_OF_A_SHARD: usize = 2;

#[derive(Args)]
pub(super) struct Search {
    /// The persistence model, which says what a crash can do to stores [default: px86]
    #[arg(long, value_parser = one_of(Model::ALL, Model::name))]
    model: Option<Model>,
    /// The search strategy, which chooses the crash images to check [default: nt]
    #[arg(long, value_parser = one_of(Strategy::ALL, Strategy::name))]
    strategy: Option<Strategy>,
    /// The most crash images to take at one failure point; beyond this, a sample is taken [default:
    /// 32 in a guest, 64 for a program on this machine, 16 when fuzzing; exhaustive: 4096]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(2..=1_000_000))]
    max_images: Option<u32>,
    /// The seed for sampling crash images and for the fuzzer [default: 1]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// The result folder, which must be new or empty [default: results/NAME-TIMESTAMP]
    #[arg(long, value_name = "DIR")]
    pub(super) out: Option<PathBuf>,
    /// Change a key of the config or test file, as in crash.timeout=2min
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// The number of guests or programs that run at once [default: one for each CPU, as far as
    /// memory allows]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub(super) jobs: Option<u16>,
}

pub(super) fn time_limit(text: &str) -> Result<Duration> {
    duration(Duration::from_millis(100)..=Duration::from_secs(365 * 86_400))(text)
}

impl Search {
    pub(super) fn jobs_or_cpus(&self) -> usize {
        self.jobs.map_or_else(pmbench_host::usable_cpu_count, usize::from)
    }

    /// What Slurm is to do for a crash test of that kind and name, which has so many parts.
    pub(super) fn work_for(
        &self,
        cluster: &Cluster,
        (kind, name): (Kind, &str),
        parts: (usize, &'static str),
        standing: fn(&Path) -> (usize, bool),
    ) -> Result<Work> {
        let jobs = self.jobs.map_or(JOBS_OF_A_SHARD, usize::from);
        let mut command = cluster::shard_command()?;
        if self.jobs.is_none() {
            command.push(again::option("jobs", jobs.to_string()));
        }
        Ok(Work {
            name: name.into(),
            out: self.out.clone(),
            resume: false,
            resume_options: Vec::new(),
            dry_run: false,
            most_shards: parts,
            cpus: Some(jobs),
            kind,
            command,
            shards: cluster.shards,
            sbatch_options: cluster.sbatch.clone(),
            standing,
        })
    }

    /// All that changes the file, as arguments of `--set`.
    pub(super) fn overrides(&self) -> Vec<String> {
        let options = [
            self.model.map(|model| format!("crash.model={}", model.name())),
            self.strategy.map(|strategy| format!("crash.strategy={}", strategy.name())),
            self.max_images.map(|most| format!("crash.max_images={most}")),
            self.seed.map(|seed| format!("crash.seed={seed}")),
        ];
        self.set.iter().cloned().chain(options.into_iter().flatten()).collect()
    }
}
