//! `crash fuzz`: makes test cases for a program, and gives them to the rules and the tester.

pub(super) mod config;
mod crash;
mod executor;
mod manifest;
mod replay;
mod report;
mod run;

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use pmbench_fuzz::{Fuzzer, ROOT};
use pmbench_host::interrupt;
use pmbench_native::{Blocks, Ending};
use pmbench_report::{Finding, Severity};
use pmbench_schema::Versions;
use pmbench_schema::text::{count, read_small_bytes};
use pmbench_store::{Folder, Kind};
use pmbench_tester::Outcome;

pub use pmbench_fuzz::{Counts, Limits};
pub(super) use replay::replay_finding;
pub use replay::{ReplayedCase, replay_case};

use super::App;
use super::config::Purpose;
use super::recover::Recoverer;
use super::setup::{check_recovery_is_stable, set_up};
use super::shell::Shell;
use crate::{Concluded, ending, folder};
use executor::{Campaign, NativeExecutor, StoredFinding};
use manifest::Manifest;
use run::Runner;

const CORPUS: &str = "corpus";

pub struct Fuzz {
    app: App,
    seeds: Vec<Vec<u8>>,
}

impl Fuzz {
    /// `overrides` are the arguments of `--set`.
    pub fn plan(test: &Path, overrides: &[String], suppressions: &[PathBuf]) -> Result<Self> {
        let app = App::plan_for(Purpose::Fuzz, test, overrides, suppressions)?;
        let settings = app.config.fuzzing()?;
        let files = settings.seed_files.iter().map(|file| {
            read_small_bytes(&app.folder.join(file))
                .with_context(|| format!("cannot read the seed {}", file.display()))
        });
        let seeds = settings.seeds.iter().cloned().map(Ok).chain(files).collect::<Result<_>>()?;
        Ok(Self { app, seeds })
    }

    pub fn name(&self) -> &str {
        self.app.name()
    }

    /// One line.
    pub fn describe(&self) -> String {
        format!("{}: fuzzing from {}", self.name(), count(self.seeds.len(), "seed"))
    }

    /// Goes on from what `out` has. An interrupt only ends it early.
    pub fn run(self, out: &Folder, limits: &Limits, show: &dyn Fn(&Counts)) -> Result<Concluded> {
        let Self { app: App { config, source, folder: home, suppressions }, seeds } = self;
        let (started, shell) = (Instant::now(), &Shell::derandomized(home, config.timeout)?);
        let runner = Runner { config: &config, settings: config.fuzzing()?, shell };
        let mut manifest = Manifest::of(out, &config.name)?;
        if !out.is_resumed() {
            manifest.write(out)?;
        }
        let mut campaign = Campaign::open(&out.join(CORPUS), true, suppressions)?;
        let options = runner.settings.options(config.options.seed);
        let begun = begin(&mut campaign, runner, &seeds);
        let runs_before = campaign.counts().runs;
        let fuzzer = Fuzzer::new(&mut campaign, &options, limits, started);
        if let Err(error) =
            begun.and_then(|()| fuzzer.add_seeds(NativeExecutor::new(runner), &seeds))
        {
            // Nothing is lost, and the same `--out` will do once the test file is put right.
            if !out.is_resumed() {
                let _ = std::fs::remove_dir_all(out.join(CORPUS));
                let _ = std::fs::remove_file(out.join(Kind::Corpus.manifest()));
            }
            return Err(error);
        }

        if out.is_resumed() {
            manifest.history.resume(Versions::current(None), pmbench_store::now(), runs_before);
            manifest.write(out)?;
        }

        let worked =
            fuzzer.run(&|| Ok(NativeExecutor::new(runner)), &interrupt::is_requested, show);
        let obstacle =
            worked.err().filter(|_| !interrupt::is_requested()).map(|error| format!("{error:#}"));
        let mut results = folder::Writer::new(out);
        let (mut report, images) = report::conclude(campaign, runner, &source, &mut results)?;
        let version_changes = manifest.history.describe_changes("run");
        report.remarks.extend(version_changes.map(|changes| format!("Note: {changes}.")));
        Ok(Concluded {
            report: results.finish(Some((source, shell.folder.clone())), report, &images)?,
            obstacle,
        })
    }
}

/// Runs the setup and the seeds, which must work.
fn begin(campaign: &mut Campaign, runner: Runner, seeds: &[Vec<u8>]) -> Result<()> {
    let Runner { config, settings, shell } = runner;
    if campaign.corpus.images() == 0 {
        campaign.corpus.add_image(&set_up(config, shell)?, None)?;
    }
    let root = campaign.corpus.image(ROOT)?;

    let mut has_path = false;
    for (number, seed) in (1..).zip(seeds) {
        let ran = runner.run(&root, seed, Blocks::Watched)?;
        let ran = ran.with_context(|| {
            format!(
                "seed {number} has over {} events; shorten it, or raise `fuzz.max_events`",
                settings.max_events
            )
        })?;
        if let Some(complaint) = ran.finished.complaint() {
            let complaint = if matches!(ran.finished.ending, Ending::TimedOut { .. }) {
                complaint.replace("crash.", "fuzz.")
            } else {
                complaint
            };
            bail!("with seed {number}, {} {complaint}; a seed must work", settings.subject());
        }
        ensure!(
            ran.finished.seen.has_mapped,
            "{} never maps {{pool}}: {}",
            if config.server.is_some() { "the server" } else { "`fuzz.command`" },
            ran.finished.seen.why_unmapped()
        );
        has_path |= !ran.path.features().is_empty();
        for finding in
            ending::blind_spots(&config.name, &ran.finished.seen, &shell.tracer, Severity::Error)
        {
            campaign.add_finding(StoredFinding { finding, caller: None }, ROOT, seed)?;
        }
        drop(ran);
        check_sight(campaign, runner, seed, number == 1)?;
    }
    // From its third run on, a program is forked and reports its blocks. The seeds should get theirs.
    runner.run(&root, &seeds[0], Blocks::Watched)?;
    ensure!(has_path, "no seed makes the program access {{pool}}; give it inputs that do");
    check_basis(campaign, runner)
}

/// Refuses a program that relies on a file which no image shows truly.
fn check_sight(campaign: &mut Campaign, runner: Runner, seed: &[u8], is_first: bool) -> Result<()> {
    let Runner { config, settings, shell } = runner;
    let Some((recorded, _)) = runner.record(&campaign.corpus.image(ROOT)?, seed, false)? else {
        return Ok(());
    };
    if is_first
        && settings.tester_share > 0.0
        && let Outcome::Error(how) | Outcome::Crash(how) =
            check_recovery_is_stable(config, shell, &recorded.result)?
    {
        bail!("`recover` fails on what the first seed has left, without any crash: {how}");
    }
    for finding in recorded.sight.findings(
        &recorded.seen,
        &recorded.result,
        &Recoverer::plain(config, shell),
    )? {
        ensure!(
            campaign.triage.origin_of_match(&finding).is_some(),
            "{} could not be checked: {}; {}",
            config.name,
            finding.message(),
            finding.fix().unwrap_or_default()
        );
        let finding = Finding { test: config.name.clone(), ..finding };
        campaign.add_finding(StoredFinding { finding, caller: None }, ROOT, seed)?;
    }
    Ok(())
}

/// Stored cases mean something else with other commands or another program.
fn check_basis(campaign: &mut Campaign, Runner { config, settings, shell }: Runner) -> Result<()> {
    let basis = [
        ("`setup`", config.setup.join("\n")),
        ("`fuzz.command`", settings.command.clone().unwrap_or_default()),
        ("`recover`", config.recover.clone()),
        ("build of the program", shell.tracer.code().digest_of_own()),
        ("`then`", config.then.join("\n")),
        ("`server.start`", config.server.as_ref().map(|it| it.start.clone()).unwrap_or_default()),
    ];
    let Some(stored) = campaign.basis() else {
        return campaign.set_basis(basis.map(|(_, value)| value).into());
    };
    // The first release stored neither `then` nor a server.
    let stored = stored.iter().map(String::as_str).chain(std::iter::repeat(""));
    for ((what, now), then) in basis.iter().zip(stored) {
        ensure!(
            now == then,
            "this corpus was made with another {what}; start anew, without `--resume`"
        );
    }
    Ok(())
}
