//! `pmbench crash fs` and `pmbench crash replay`.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::{Result, ensure};
use clap::Args;
use indicatif::ProgressBar;
use pmbench_crash_fs::{Ace, Campaign, Progress, Request, latest_folder};
use pmbench_model::Model;
use pmbench_runner::{catch_interrupts, fresh_folder, interrupt_signal};
use pmbench_schema::text::count;
use pmbench_tester::Strategy;
use pmbench_tester::report::{Report, explain};

use super::one_of;
use crate::{Outcome, output, progress};

const EXAMPLES: &str = "\
It needs QEMU 10 and a guest kernel, which setup/guest provides, and no root.

Examples:
  pmbench init ext4-dax && pmbench crash fs ext4-dax.toml
  pmbench crash fs nova-crash.toml --model suvi --test hello-world --test my-test.sh
  pmbench crash fs nova-crash.toml --ace seq2 --strategy fast --out results/seq2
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
    #[arg(long, value_parser = one_of(&Ace::ALL, Ace::name))]
    ace: Option<Ace>,
    /// What a crash can do to stores [default: px86]
    #[arg(long, value_parser = one_of(&Model::ALL, Model::name))]
    model: Option<Model>,
    /// Which images to check, from the fewest to the most [default: nt]
    #[arg(long, value_parser = one_of(&Strategy::ALL, Strategy::name))]
    strategy: Option<Strategy>,
    /// A failure point with more images gets a sample of this many [default: 32; exhaustive: 4096]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(2..=1_000_000))]
    max_images: Option<u32>,
    /// Of those samples [default: 1]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// The result folder, which must be new or empty [default: results/NAME-TIMESTAMP]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Change a key of the config, as in vm.pm=64MiB or crash.timeout=2min
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// How many guests recover images at once [default: one for each CPU, as far as memory allows]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    jobs: Option<u16>,
    /// Check the config, list the tests, and run nothing
    #[arg(long)]
    dry_run: bool,
    /// Do the missing tests of the same command: in --out, or else the latest of this name in results/
    #[arg(long)]
    resume: bool,
}

#[derive(Args)]
#[command(
    after_help = "Exit status: 1 if the finding shows again, and 0 if its image now recovers to another state."
)]
pub(crate) struct ReplayArguments {
    /// A result folder of `crash fs`
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The id of a finding, or its start
    finding: String,
    /// Also write its crash image to this new or empty folder, as crash.img
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

fn must_stop() -> bool {
    interrupt_signal().is_some()
}

/// An interrupt ends the guests, and so shows as an error first.
fn unless_interrupted<T>(
    result: Result<T>,
    then: impl FnOnce(T) -> Result<Outcome>,
) -> Result<Outcome> {
    match (result, interrupt_signal()) {
        (Err(_), Some(signal)) => {
            output::status("Interrupted.");
            Ok(Outcome::Interrupted { signal })
        }
        (result, _) => then(result?),
    }
}

pub(super) fn test(arguments: &FsArguments) -> Result<Outcome> {
    let options = [
        arguments.model.map(|model| format!("crash.model={}", model.name())),
        arguments.strategy.map(|strategy| format!("crash.strategy={}", strategy.name())),
        arguments.max_images.map(|most| format!("crash.max_images={most}")),
        arguments.seed.map(|seed| format!("crash.seed={seed}")),
    ];
    let overrides =
        Vec::from_iter(arguments.set.iter().cloned().chain(options.into_iter().flatten()));
    let FsArguments { config, test: tests, ace, resume, .. } = arguments;
    let campaign = Campaign::plan(&Request { config, overrides: &overrides, tests, ace: *ace })?;
    if arguments.dry_run {
        let width = campaign.tests().map(|(name, _)| name.chars().count()).max().unwrap_or(0);
        let tests = campaign
            .tests()
            .map(|(name, text)| format!("\n{}", format!("{name:width$}  {text}").trim_end()));
        return output::result(campaign.describe() + "\n" + &String::from_iter(tests))
            .map(|()| Outcome::Fine);
    }
    let out = match &arguments.out {
        Some(out) if *resume => out.clone(),
        None if *resume => latest_folder(Path::new("results"), campaign.name())?,
        out => fresh_folder(out.as_deref(), campaign.name())?,
    };
    // A run that was killed while it booted has left nothing.
    let resume = &(*resume && fresh_folder(Some(&out), "").is_err());
    let jobs = arguments.jobs.map_or_else(|| campaign.default_jobs(), usize::from);
    output::status(campaign.describe());
    catch_interrupts()?;
    let (bar, images) = (progress::bar(), AtomicUsize::new(0));
    let report = campaign.run(&out, *resume, jobs, must_stop, &|event| show(&bar, &images, &event));
    bar.finish_and_clear();
    if report.is_err() && out.join("tests").exists() && (!resume || must_stop()) {
        output::status(format_args!(
            "The finished tests are in {}. To go on, add --resume.",
            out.display()
        ));
    }
    unless_interrupted(report, |report| {
        conclude(&report, &out)?;
        ensure!(report.coverage().images > 0, "no crash image was checked, so nothing has passed");
        Ok(if report.has_errors() { Outcome::Failed } else { Outcome::Fine })
    })
}

fn show(bar: &ProgressBar, images: &AtomicUsize, event: &Progress) {
    match *event {
        Progress::Started { done, total } => {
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

fn conclude(report: &Report, folder: &Path) -> Result<()> {
    report.write(folder)?;
    output::status("");
    output::result(format_args!(
        "{}\n\nReport: {}",
        report.terminal(folder),
        folder.join("report.html").display()
    ))
}

/// `pmbench report`, if the folder is that of a crash test.
pub(crate) fn rebuild_report(folder: &Path) -> Option<Result<()>> {
    pmbench_crash_fs::stored_report(folder).map(|report| conclude(&report?, folder))
}

pub(super) fn replay(arguments: &ReplayArguments) -> Result<Outcome> {
    let out = arguments.out.as_deref().map(|out| fresh_folder(Some(out), "")).transpose()?;
    catch_interrupts()?;
    let replayed =
        pmbench_crash_fs::replay(&arguments.folder, &arguments.finding, out.as_deref(), must_stop);
    unless_interrupted(replayed, |replayed| {
        let (finding, is_same) = (&replayed.finding, replayed.outcome == replayed.finding.outcome);
        output::result(explain(finding))?;
        out.inspect(|out| output::status(format_args!("The crash image is in {}.", out.display())));
        output::result(match (&replayed.failure, is_same) {
            (Some(failure), true) => format!("Reproduced in a clean guest: {failure}"),
            (None, true) => format!(
                "Reproduced in a clean guest, which recovers this:\n{}",
                replayed.outcome.trim_end()
            ),
            (Some(failure), false) => {
                format!("Not reproduced, but the recovery fails in another way: {failure}")
            }
            (None, false) => {
                let diff =
                    pmbench_tester::diff(("then", &finding.outcome), ("now", &replayed.outcome));
                format!("Not reproduced. The image now recovers differently:\n{}", diff.trim_end())
            }
        })?;
        Ok(if is_same || replayed.failure.is_some() { Outcome::Failed } else { Outcome::Fine })
    })
}
