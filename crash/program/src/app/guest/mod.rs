//! `crash app --on`: the program runs in a guest, on a real file system, whose devices lose power.

mod calls;
mod diagnosis;
mod merge;
mod program_files;
mod recover;
mod runs;
mod stacks;
mod story;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use pmbench_crash_guest::{GuestPool, read_config};
use pmbench_host::interrupt;
use pmbench_report::{Finding, Kind, Report};
use pmbench_schema::text::count;
use pmbench_schema::{ConfigSource, History, Shard, Versions};
use pmbench_store::{Folder, Stored};
use pmbench_tester::stored::Replayed;
use pmbench_tester::{Clock, Isolation, Progress, inspect};

pub use merge::{merge, standing};

use super::config::{Config, Purpose};
use super::coverage::add_doubts;
use super::{App, facts, lacks_time};
use crate::Concluded;
use crate::folder::{self, InGuest, Manifest};
use crate::ledger::Ledger;
use recover::Recoverer;
use runs::{Runs, operations_of};

type FileSystem = pmbench_crash_guest::Config;

/// How the arguments of `--set` start that are for the file system's config.
const KEYS_OF_FILE_SYSTEM: [&str; 4] = ["fs.", "vm.", "crash.clean_guests", "crash.trace_reads"];

pub struct OnFileSystem {
    app: App,
    file_system: FileSystem,
    source: ConfigSource,
    shard: Option<Shard>,
}

/// The test file says which images are checked.
fn read_file_system(source: &ConfigSource, test: &Config) -> Result<FileSystem> {
    let mut file_system = FileSystem::read(source)?;
    file_system.options = test.options;
    Ok(file_system)
}

impl OnFileSystem {
    /// `on` is a config of `crash fs`, or the name of a built-in one. This machine need not be able
    /// to run the test.
    pub fn plan(
        test: &Path,
        on: &Path,
        overrides: &[String],
        suppressions: &[PathBuf],
        shard: Option<Shard>,
    ) -> Result<Self> {
        let is_for_guest = |argument: &String| {
            KEYS_OF_FILE_SYSTEM.iter().any(|start| argument.trim_start().starts_with(start))
        };
        let (for_guest, for_test): (Vec<_>, Vec<_>) =
            overrides.iter().cloned().partition(is_for_guest);
        let app = App::plan_for(Purpose::Guest, test, &for_test, suppressions)?;
        let source = read_config(on, &for_guest)?;
        let file_system = read_file_system(&source, &app.config)?;
        let planned = Self { app, file_system, source, shard };
        if let Some(shard) = shard {
            shard.check_is_not_empty(planned.parts(), "operation")?;
        }
        Ok(planned)
    }

    pub fn name(&self) -> &str {
        self.app.name()
    }

    /// The operations of all runs. Shards divide these among them.
    pub fn parts(&self) -> usize {
        self.app.config.interleavings as usize * operations_of(&self.app.config).len()
    }

    fn facts(&self) -> Vec<(String, String)> {
        let on = ("on".into(), self.file_system.name.clone());
        let shard = self.shard.map(|shard| ("shard".into(), shard.to_string()));
        [on].into_iter().chain(facts(&self.app.config)).chain(shard).collect()
    }

    /// One line.
    pub fn describe(&self) -> String {
        let facts =
            Vec::from_iter(self.facts().iter().map(|(name, value)| format!("{name} {value}")));
        format!(
            "{}: {}, {}",
            self.name(),
            count(self.app.config.run.len(), "command"),
            facts.join(", ")
        )
    }

    /// `on_progress` is called from several threads. The end of the `time` and an interrupt leave a
    /// report of what was found until then. A resumed folder is kept if it is finished.
    pub fn run(
        self,
        out: &Folder,
        jobs: Option<usize>,
        time: Option<Duration>,
        on_progress: &(dyn Fn(Progress) + Sync),
    ) -> Result<Concluded> {
        let clock = Clock::start(time).without_grace();
        let mut in_guest = self.begin_manifest()?;
        if out.is_resumed()
            && let Some(finished) = self.take_up(out, &in_guest)?
        {
            return Ok(finished);
        }
        let mut report = self.begin_report(&in_guest)?;
        let Self { app: App { config, source, folder, suppressions }, file_system, shard, .. } =
            self;
        let program_files = program_files::pack(&config, &folder, file_system.timeout)?;
        let jobs = jobs.unwrap_or_else(|| file_system.default_jobs(program_files.files.bytes()));
        let mut runs =
            Runs::new(&config, shard, Ledger::new(suppressions), folder::Writer::new(out));
        let made =
            GuestPool::boot(&file_system, Path::new(""), Some(&program_files), clock.deadline())
                .and_then(|lab| {
                    let recoverer =
                        Recoverer { lab: &lab, config: &config, clock: &clock, on_progress };
                    let made = runs.make_all(&recoverer, jobs);
                    report.time_spent = Some(lab.times().sentences());
                    made
                });
        match made {
            Err(error) if clock.is_over() => log::info!("the test was cut short: {error:#}"),
            made => made?,
        }

        report.remarks = runs.remarks();
        let Runs { tests, ledger, mut results, obstacle, failing_then, .. } = runs;
        report.tests = tests;
        let obstacle = obstacle.or_else(|| lacks_time(&mut report));
        if shard.is_none() {
            add_doubts(&mut report, failing_then.as_deref());
        }
        // A suppression that one shard has no use for may serve another.
        let ledger = if shard.is_some() { ledger.with_all_suppressions_used() } else { ledger };
        let images = ledger.close(&mut report);
        in_guest.obstacle.clone_from(&obstacle);
        in_guest.is_interrupted = interrupt::is_requested();
        results.in_guest = Some(in_guest);
        Ok(Concluded { report: results.finish(Some((source, folder)), report, &images)?, obstacle })
    }

    fn begin_manifest(&self) -> Result<InGuest> {
        let qemu = pmbench_crash_guest::TracingQemu::find()?.version;
        Ok(InGuest {
            name: self.name().into(),
            started: pmbench_store::now(),
            history: History::new(Versions::current(Some(qemu))),
            on: self.source.clone(),
            working_folder: std::env::current_dir().context("cannot find the current folder")?,
            code_digest: self.file_system.code(Path::new(""))?.digest()?,
            shard: self.shard,
            obstacle: None,
            is_interrupted: false,
        })
    }

    fn begin_report(&self, in_guest: &InGuest) -> Result<Report> {
        let mut details = folder::details(&self.app.source);
        let of_guest = [
            ("guest", self.file_system.describe_guest(in_guest.history.first.qemu.as_deref())),
            ("kernel", self.file_system.code(Path::new(""))?.kernel.display().to_string()),
            ("config", self.source.text.clone()),
        ];
        details.extend(of_guest.map(|(name, value)| (name.into(), value)));
        details
            .extend(self.source.overrides.iter().map(|argument| ("set".into(), argument.clone())));
        let (name, facts) = (self.name().into(), self.facts());
        Ok(Report { name, kind: Kind::Program, facts, details, ..Report::default() })
    }

    /// None if the test was interrupted. It then starts over, since no two runs have one trace.
    fn take_up(&self, out: &Path, now: &InGuest) -> Result<Option<Concluded>> {
        let stored = Stored::<Manifest>::read(out, pmbench_store::Kind::Program)?;
        let (test, earlier) = merge::parts_of(&stored)?;
        stored.check_resume(
            self.shard,
            &merge::differences((test, earlier), (&self.app.source, now)),
        )?;
        if !earlier.is_interrupted {
            let obstacle = earlier.obstacle.clone();
            return Ok(Some(Concluded { report: stored.manifest.report, obstacle }));
        }
        for part in ["images", "tests"].map(|name| out.join(name)).iter().filter(|it| it.exists()) {
            std::fs::remove_dir_all(part)
                .with_context(|| format!("cannot remove {}", part.display()))?;
        }
        Ok(None)
    }
}

/// Recovers the image of a stored finding in a clean guest, with the program as it is now.
pub(super) fn replay(
    path: &Path,
    (source, home): &(ConfigSource, PathBuf),
    in_guest: &InGuest,
    finding: Finding,
    save_to: Option<&Path>,
) -> Result<Replayed> {
    let config = Config::read(source, Purpose::Guest)?;
    let file_system = read_file_system(&in_guest.on, &config)?;
    let image = folder::read_image(path, &finding.id)?;
    if let Some(to) = save_to {
        inspect::save(&image, file_system.sizes, &to.join("crash"))?;
    }
    pmbench_crash_guest::TracingQemu::find()?;
    // On another machine, the files are looked for from here.
    let or_here =
        |folder: &Path| std::path::absolute(if folder.is_dir() { folder } else { Path::new(".") });
    let program_files = program_files::pack(&config, &or_here(home)?, file_system.timeout)?;
    let lab = GuestPool::boot(
        &file_system,
        &or_here(&in_guest.working_folder)?,
        Some(&program_files),
        None,
    )?;
    let recoverer =
        Recoverer { lab: &lab, config: &config, clock: &Clock::default(), on_progress: &|_| () };
    Ok(Replayed::new(finding, recoverer.recover(&image, Isolation::Clean)?))
}
