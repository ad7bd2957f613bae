//! `pmbench crash fs`.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::{Result, ensure};
use clap::Args;
use indicatif::ProgressBar;
use pmbench_crash_fs::{Ace, Campaign, Progress, Request};
use pmbench_host::interrupt;
use pmbench_report::Report;
use pmbench_schema::text::count;
use pmbench_slurm::Work;
use pmbench_store::{Folder, Kind};

use super::options::Search;
use super::{conclude, one_of, show_unsaved};
use crate::cluster::{self, Cluster};
use crate::{Outcome, again, output, progress};

const JOBS_OF_A_SHARD: usize = 2;
const EXAMPLES: &str = "\
It needs QEMU 10 and a guest kernel, which `pmbench setup` provides, and no root.

Examples:
  pmbench init ext4-dax && pmbench crash fs ext4-dax.toml
  pmbench crash fs nova-crash.toml --model suvi --test hello-world --test my-test.sh
  pmbench crash fs nova-crash.toml --ace seq2 --strategy fast --out results/seq2
  pmbench crash fs nova-crash.toml --ace seq2 --executor slurm --shards 50 --jobs 8
  pmbench crash fs ext4-dax.toml --set vm.kernel=6.12";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct FsArguments {
    /// The file system and its guest (`pmbench init ext4-dax` writes one)
    #[arg(value_name = "GUEST.toml")]
    config: PathBuf,
    /// A built-in test, a shell script, a J-lang file, or a folder of those; give it once for each
    /// [default: all built-in tests]
    #[arg(long, value_name = "NAME|FILE")]
    test: Vec<String>,
    /// Generate every sequence of one operation (39 tests) or of two (1521)
    #[arg(long, value_parser = one_of(Ace::ALL, Ace::name))]
    ace: Option<Ace>,
    #[command(flatten)]
    search: Search,
    /// Check the config, list the tests, and run nothing
    #[arg(long)]
    dry_run: bool,
    /// Do the missing tests of the same command: in --out, or else the latest of this name in results/
    #[arg(long)]
    resume: bool,
    #[command(flatten)]
    cluster: Cluster,
}

pub(super) fn test(arguments: &FsArguments) -> Result<Outcome> {
    let FsArguments { config, test: tests, ace, resume, search, cluster, .. } = arguments;
    let overrides = search.overrides();
    let request =
        &Request { config, overrides: &overrides, tests, ace: *ace, shard: cluster.shard };
    if cluster.is_slurm()? {
        return submit(arguments, request);
    }
    let campaign = Campaign::plan(request)?;
    if arguments.dry_run {
        let width = campaign.tests().map(|(name, _)| name.chars().count()).max().unwrap_or(0);
        let tests = campaign
            .tests()
            .map(|(name, text)| format!("\n{}", format!("{name:width$}  {text}").trim_end()));
        return output::result(campaign.describe() + "\n" + &String::from_iter(tests))
            .map(|()| Outcome::Fine);
    }
    interrupt::catch()?;
    let out = Folder::open(Kind::Campaign, search.out.as_deref(), campaign.name(), *resume)?;
    let jobs = search.jobs.map_or_else(|| campaign.default_jobs(), usize::from);
    output::status(campaign.describe());
    let (bar, images) = (progress::bar(), AtomicUsize::new(0));
    let report = campaign.run(&out, jobs, &|event| show(&bar, &images, &event));
    bar.finish_and_clear();
    let report = report.map_err(|error| show_unsaved(error, output::result));
    let has_begun = out.join("tests").exists();
    if report.is_err() && has_begun && (!out.is_resumed() || interrupt::is_requested()) {
        output::status(format_args!(
            "The finished tests are kept. To go on: {}",
            again::resume_command(&out)
        ));
    }
    judge(&report?, &out)
}

fn judge(report: &Report, folder: &Path) -> Result<Outcome> {
    conclude(report, folder)?;
    ensure!(report.coverage().images > 0, "no crash image was checked, so nothing has passed");
    Ok(if report.has_errors() { Outcome::Failed } else { Outcome::Fine })
}

pub(crate) fn merge(folders: &[PathBuf], out: &Path) -> Result<Outcome> {
    judge(&pmbench_crash_fs::merge(folders, out)?, out)
}

fn submit(
    FsArguments { search, dry_run, resume, cluster, .. }: &FsArguments,
    request: &Request,
) -> Result<Outcome> {
    let ((name, tests), jobs) =
        (Campaign::outline(request)?, search.jobs.map_or(JOBS_OF_A_SHARD, usize::from));
    let mut work = Work {
        name,
        out: search.out.clone(),
        resume: *resume,
        resume_options: Vec::new(),
        dry_run: *dry_run,
        most_shards: (tests, "test"),
        cpus: Some(jobs),
        kind: Kind::Campaign,
        command: cluster::shard_command()?,
        shards: cluster.shards,
        sbatch_options: cluster.sbatch.clone(),
        standing: pmbench_crash_fs::standing,
    };
    if search.jobs.is_none() {
        work.command.push(again::option("jobs", jobs.to_string()));
    }
    cluster::submit(work, (tests, "test"), merge)
}

fn show(bar: &ProgressBar, images: &AtomicUsize, event: &Progress) {
    match *event {
        Progress::Started { done, total, ref version_changes } => {
            version_changes.iter().for_each(output::warning);
            if done > 0 {
                output::status(format_args!("Finished earlier: {}.", count(done, "test")));
            }
            bar.set_length(total as u64);
            bar.set_position(done as u64);
            bar.set_message("booting");
        }
        Progress::Booted { .. } => {}
        Progress::Recovered { .. } => {
            bar.set_message(count(images.fetch_add(1, Relaxed) + 1, "image"))
        }
        Progress::Finished { done, total, result } => {
            let (width, images) = (total.to_string().len(), count(result.coverage.images, "image"));
            bar.set_position(done as u64);
            bar.suspend(|| {
                output::status(format_args!(
                    "[{done:width$}/{total}] {}: {}, {images}",
                    result.name,
                    result.cell()
                ))
            });
        }
    }
}
