//! `pmbench crash app`.

use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;
use indicatif::ProgressBar;
use pmbench_crash_program::{App, Baseline, Concluded, OnFileSystem, Progress};
use pmbench_host::interrupt;
use pmbench_schema::text::count;
use pmbench_store::{Folder, Kind};

use super::accepted::{Accepted, write_baseline};
use super::check::outcome;
use super::options::{Search, time_limit};
use super::{conclude, show_unsaved};
use crate::cluster::{self, Cluster};
use crate::{Outcome, output, progress};

const EXAMPLES: &str = "\
Without --on, the program runs on this machine, and each file that it maps is persistent memory.
With --on, it runs in a virtual machine on a real file system: use that for a program that relies on
write, fsync and rename. Ctrl-C ends early, with the report.

Examples:
  pmbench init bank && pmbench crash app bank.toml --on ext4-nvme
  pmbench crash app bank.toml --on my-fs.toml --set vm.kernel=6.12 --time 5min
  pmbench init program && pmbench crash app program.toml
  pmbench crash app server.toml --time 5min --write-suppressions known.txt
  pmbench crash app store.toml --strategy exhaustive --set crash.crashes=3
  pmbench crash app store.toml --strategy random --max-images 1000 --seed 7";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct AppArguments {
    /// The test file, with the commands to crash and the command that recovers (`pmbench init
    /// program` writes one)
    #[arg(value_name = "TEST.toml")]
    test: PathBuf,
    /// Run the test in a guest, with {dir} on this file system: ext4-nvme, xfs-nvme, btrfs-nvme,
    /// f2fs-nvme, ext4-dax, xfs-dax, or any config of `crash fs`
    #[arg(long, value_name = "CONFIG")]
    on: Option<PathBuf>,
    /// End the test after this time, and report the findings and the failure points that were not
    /// reached
    #[arg(long, value_name = "DURATION", value_parser = time_limit)]
    time: Option<Duration>,
    /// With --on, keep the finished shards in --out, and repeat the unfinished shards
    #[arg(long, requires = "on")]
    resume: bool,
    #[command(flatten)]
    search: Search,
    #[command(flatten)]
    accepted: Accepted,
    #[command(flatten)]
    cluster: Cluster,
}

pub(super) fn test(arguments: &AppArguments) -> Result<Outcome> {
    let AppArguments { test, on, time, resume, search, accepted, cluster } = arguments;
    let (overrides, is_slurm) = (search.overrides(), cluster.is_slurm()?);
    let Some(on) = on else {
        ensure!(
            !is_slurm && cluster.shard.is_none(),
            "only a test in a guest has shards; add `--on`"
        );
        let app = App::plan(test, &overrides, &accepted.suppress)?;
        let baseline = accepted.plan_baseline()?;
        interrupt::catch()?;
        let out = Folder::claim(search.out.as_deref(), app.name())?;
        output::status(app.describe());
        let concluded = with_progress(|show| app.run(&out, search.jobs_or_cpus(), *time, show))?;
        return judge(concluded, &out, baseline);
    };
    let app = OnFileSystem::plan(test, on, &overrides, &accepted.suppress, cluster.shard)?;
    let baseline = accepted.plan_baseline()?;
    if is_slurm {
        let parts = (app.parts(), "operation");
        let standing = pmbench_crash_program::standing;
        let work = search.work_for(cluster, (Kind::Program, app.name()), parts, standing)?;
        let merge = |folders: &[PathBuf], out: &Path| {
            judge(pmbench_crash_program::merge(folders, out)?, out, baseline)
        };
        return cluster::submit(pmbench_slurm::Work { resume: *resume, ..work }, parts, merge);
    }
    interrupt::catch()?;
    let out = Folder::open(Kind::Program, search.out.as_deref(), app.name(), *resume)?;
    output::status(app.describe());
    let concluded = with_progress(|show| app.run(&out, search.jobs.map(usize::from), *time, show))?;
    judge(concluded, &out, baseline)
}

pub(crate) fn merge(folders: &[PathBuf], out: &Path) -> Result<Outcome> {
    judge(pmbench_crash_program::merge(folders, out)?, out, None)
}

fn judge(concluded: Concluded, out: &Path, baseline: Option<Baseline>) -> Result<Outcome> {
    conclude(&concluded.report, out)?;
    write_baseline(baseline, &concluded.report)?;
    outcome(concluded, true)
}

fn with_progress(
    run: impl FnOnce(&(dyn Fn(Progress) + Sync)) -> Result<Concluded>,
) -> Result<Concluded> {
    let display =
        ProgressDisplay { bar: progress::bar(), total: Progress::default(), logged: None };
    let display = Mutex::new(display);
    let concluded = run(&|added| display.lock().unwrap_or_else(PoisonError::into_inner).add(added));
    drop(display);
    concluded.map_err(|error| show_unsaved(error, output::result))
}

/// A bar on a terminal, and else a line from time to time. The total grows with each further trace.
struct ProgressDisplay {
    bar: ProgressBar,
    total: Progress,
    logged: Option<Instant>,
}

impl ProgressDisplay {
    fn add(&mut self, added: Progress) {
        let Progress { failure_points, finished_points, images } = &mut self.total;
        *failure_points += added.failure_points;
        *finished_points += added.finished_points;
        *images += added.images;
        let message = format!("failure points, {}", count(*images, "image"));
        if self.bar.is_hidden()
            && self.logged.is_none_or(|at| at.elapsed() >= progress::LOG_INTERVAL)
        {
            self.logged = Some(Instant::now());
            output::status(format_args!("[{finished_points}/{failure_points}] {message}"));
        }
        self.bar.set_length(*failure_points as u64);
        self.bar.set_position(*finished_points as u64);
        self.bar.set_message(message);
    }
}

impl Drop for ProgressDisplay {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
