//! `pmbench crash fs`.

use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use indicatif::ProgressBar;
use pmbench_crash_fs::{Ace, Campaign, Fuzz, Progress, Request, Show};
use pmbench_fuzz::Limits;
use pmbench_host::interrupt;
use pmbench_report::Report;
use pmbench_schema::text::count;
use pmbench_slurm::Work;
use pmbench_store::{Folder, Kind};

use super::options::{Search, time_limit};
use super::{conclude, one_of, show_unsaved};
use crate::cluster::{self, Cluster};
use crate::{Outcome, again, output, progress};

/// A sequence takes a few hundred bytes, and its list of blocks some thousands.
const CORPUS_BYTES: u64 = 1 << 30;
const EXAMPLES: &str = "\
This command needs QEMU 10 and a guest kernel, which `pmbench setup` provides. It needs no root.

Examples:
  pmbench init ext4-dax && pmbench crash fs ext4-dax.toml
  pmbench crash fs nova-crash.toml --model suvi --test hello-world --test my-test.sh
  pmbench crash fs nova-crash.toml --ace seq2 --strategy fast --out results/seq2
  pmbench crash fs nova-crash.toml --ace seq2 --executor slurm --shards 50 --jobs 8
  pmbench crash fs btrfs-nvme --fuzz --time 10min
  pmbench crash fs ext4-dax.toml --set vm.kernel=6.12";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct FsArguments {
    /// The config of the file system and its guest: a file (`pmbench init ext4-dax` writes one), or
    /// a built-in name such as ext4-nvme
    #[arg(value_name = "GUEST.toml")]
    config: PathBuf,
    /// The test to run: a built-in test, a shell script, a J-lang file, or a folder of such files;
    /// may be repeated [default: all built-in tests]
    #[arg(long, value_name = "NAME|FILE")]
    test: Vec<String>,
    /// Generate a test for each single operation (seq1, 39 tests) or each pair of operations (seq2,
    /// 1521 tests)
    #[arg(long, value_parser = one_of(Ace::ALL, Ace::name))]
    ace: Option<Ace>,
    /// Generate sequences of 3 to 12 operations, guided by the kernel code that they reach, and
    /// save each failing sequence as a test
    #[arg(long, requires = "time", conflicts_with_all = ["test", "ace", "dry_run", "shard", "executor", "shards", "sbatch"])]
    fuzz: bool,
    /// Fuzz for this long, as in 10min; with --resume, fuzz for this much longer
    #[arg(long, value_name = "DURATION", requires = "fuzz", value_parser = time_limit)]
    time: Option<Duration>,
    /// End the fuzzing as soon as an error is found and minimized
    #[arg(long, requires = "fuzz")]
    until_error: bool,
    #[command(flatten)]
    search: Search,
    /// Check the config, list the tests, and run nothing
    #[arg(long)]
    dry_run: bool,
    /// Finish an interrupted crash test: the one in --out, or else the latest of this name in
    /// results/
    #[arg(long)]
    resume: bool,
    #[command(flatten)]
    cluster: Cluster,
}

pub(super) fn test(arguments: &FsArguments) -> Result<Outcome> {
    let FsArguments { config, test: tests, ace, resume, search, cluster, .. } = arguments;
    let overrides = search.overrides();
    if let Some(time) = arguments.time.filter(|_| arguments.fuzz) {
        return fuzz(arguments, &overrides, time);
    }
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
    finish(|show| campaign.run(&out, jobs, show), &out)
}

fn fuzz(arguments: &FsArguments, overrides: &[String], time: Duration) -> Result<Outcome> {
    let FsArguments { config, search, resume, until_error, .. } = arguments;
    let fuzz = Fuzz::plan(config, overrides)?;
    interrupt::catch()?;
    let out = Folder::open(Kind::Campaign, search.out.as_deref(), fuzz.name(), *resume)?;
    let jobs = search.jobs.map_or_else(|| fuzz.default_jobs(), usize::from);
    let limits = Limits { time, jobs, disk_bytes: CORPUS_BYTES, ends_at_error: *until_error };
    output::status(fuzz.describe());
    finish(|show| fuzz.run(&out, &limits, show), &out)
}

/// Shows the progress of a run, and then its report.
fn finish(run: impl FnOnce(Show) -> Result<Report>, out: &Folder) -> Result<Outcome> {
    let display =
        Mutex::new(ProgressDisplay { bar: progress::bar(), images: 0, logged_seconds: None });
    let lock = || display.lock().unwrap_or_else(PoisonError::into_inner);
    let report = run(&|event| lock().show(&event));
    lock().bar.finish_and_clear();
    let report = report.map_err(|error| show_unsaved(error, output::result));
    let has_begun = ["tests", "found"].iter().any(|name| out.join(name).exists());
    if report.is_err() && has_begun && (!out.is_resumed() || interrupt::is_requested()) {
        output::status(format_args!(
            "The finished tests are kept. To go on: {}",
            again::resume_command(out)
        ));
    }
    judge(&report?, out)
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
    let (name, tests) = Campaign::outline(request)?;
    let (parts, standing) = ((tests, "test"), pmbench_crash_fs::standing);
    let work = search.work_for(cluster, (Kind::Campaign, &name), parts, standing)?;
    cluster::submit(Work { resume: *resume, dry_run: *dry_run, ..work }, parts, merge)
}

struct ProgressDisplay {
    bar: ProgressBar,
    images: usize,
    /// When the fuzzer's counts were last printed.
    logged_seconds: Option<f64>,
}

impl ProgressDisplay {
    fn show(&mut self, event: &Progress) {
        let bar = &self.bar;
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
            Progress::Ended(_) => {}
            Progress::Recovered => {
                self.images += 1;
                bar.set_message(count(self.images, "image"));
            }
            Progress::Fuzzed(counts) => {
                let counted = |number: u64, noun| count(number as usize, noun);
                let (runs, errors) =
                    (counted(counts.runs, "sequence"), counted(counts.errors, "error"));
                let line =
                    format!("{:.0} s: {runs}, {} kept, {errors}", counts.seconds, counts.cases);
                let is_due =
                    |logged| counts.seconds - logged >= progress::LOG_INTERVAL.as_secs_f64();
                if bar.is_hidden() && self.logged_seconds.is_none_or(is_due) {
                    self.logged_seconds = Some(counts.seconds);
                    output::status(&line);
                }
                bar.set_message(line);
            }
            Progress::Finished { done, total, result } => {
                let (width, images) =
                    (total.to_string().len(), count(result.coverage.images, "image"));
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
}
