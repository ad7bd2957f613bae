//! Runs the tests of a config, several at a time, and keeps the result of each.

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, PoisonError};
use std::thread;

use anyhow::{Result, anyhow};
use pmbench_crash_guest::{Config, GuestPool, read_config};
use pmbench_report::{Report, TestResult};
use pmbench_schema::Shard;
use pmbench_schema::text::count;
use pmbench_store::{Kind, Stored, Unsaved};

use crate::checker::Checker;
use crate::folder::{Folder, Manifest};
use crate::report::{facts, report, report_on};
use crate::suite::{self, Ace, Source, Test};
use crate::{Progress, Show};

pub struct Request<'a> {
    /// A file, or a built-in name.
    pub config: &'a Path,
    /// The arguments of `--set`.
    pub overrides: &'a [String],
    /// Built-in names, files or folders, in place of the config's.
    pub tests: &'a [String],
    pub ace: Option<Ace>,
    pub shard: Option<Shard>,
}

pub struct Campaign {
    config: Config,
    manifest: Manifest,
    tests: Vec<Test>,
}

pub(crate) struct Run<'a> {
    checker: &'a Checker<'a>,
    folder: &'a Folder,
    due: Vec<&'a Test>,
    total: usize,
    next: AtomicUsize,
    done: AtomicUsize,
    has_failed: AtomicBool,
    /// The tests of this start that have findings, whether they could be stored or not.
    with_findings: Mutex<Vec<TestResult>>,
    show: Show<'a>,
}

fn choose(request: &Request, config: &Config) -> Result<(Vec<Source>, Vec<Test>)> {
    let wanted = if request.tests.is_empty() && request.ace.is_none() {
        &config.tests
    } else {
        request.tests
    };
    let sources = suite::choose(wanted, request.ace, config.fs.needs_sync)?;
    let tests = sources.iter().map(Test::compile).collect::<Result<_>>()?;
    Ok((sources, tests))
}

impl Campaign {
    /// Its name and its number of tests. This machine need not be able to run it.
    pub fn outline(request: &Request) -> Result<(String, usize)> {
        let config = Config::read(&read_config(request.config, request.overrides)?)?;
        let (sources, _) = choose(request, &config)?;
        Ok((config.name, sources.len()))
    }

    /// Checks all that can be checked without a guest.
    pub fn plan(request: &Request) -> Result<Self> {
        let source = read_config(request.config, request.overrides)?;
        let config = Config::read(&source)?;
        let (sources, mut tests) = choose(request, &config)?;
        if let Some(shard) = request.shard {
            shard.check_is_not_empty(tests.len(), "test")?;
            tests = tests
                .into_iter()
                .enumerate()
                .filter(|(at, _)| shard.has(*at))
                .map(|(_, test)| test)
                .collect();
        }
        let manifest = Manifest::new(&config, source, sources, request.shard)?;
        Ok(Self { config, manifest, tests })
    }

    pub fn name(&self) -> &str {
        &self.config.name
    }

    pub fn default_jobs(&self) -> usize {
        self.config.default_jobs(0)
    }

    /// One line.
    pub fn describe(&self) -> String {
        let facts = Vec::from_iter(
            facts(&self.config, self.manifest.shard)
                .iter()
                .map(|(name, value)| format!("{name} {value}")),
        );
        format!("{}: {}, {}", self.config.name, count(self.tests.len(), "test"), facts.join(", "))
    }

    /// Each test's name and description.
    pub fn tests(&self) -> impl Iterator<Item = (&str, &str)> {
        self.tests.iter().map(|test| (&*test.name, &*test.description))
    }

    /// If it fails after it has found something, the error is an [`Unsaved`] report.
    pub fn run(self, out: &pmbench_store::Folder, jobs: usize, show: Show) -> Result<Report> {
        let Self { config, manifest, tests } = self;
        let versions = manifest.history.first.clone();
        let mut folder = Folder { path: out.to_path_buf(), manifest };
        if out.is_resumed() {
            let earlier = Stored::<Manifest>::read(out, Kind::Campaign)?;
            earlier.check_resume(
                folder.manifest.shard,
                &folder.manifest.differences(&earlier.manifest),
            )?;
            folder = earlier.into();
        }
        let mut due = Vec::new();
        for test in &tests {
            match folder.result(&test.name)? {
                Some(_) => log::info!("passing over the test {}, which is finished", test.name),
                None => due.push(test),
            }
        }
        let (total, done) = (tests.len(), tests.len() - due.len());
        if !due.is_empty() {
            folder.manifest.history.resume(versions, pmbench_store::now(), done as u64);
        }
        let version_changes = folder.manifest.history.describe_changes("test");
        show(Progress::Started { done, total, version_changes });

        if due.is_empty() {
            return report(&folder);
        }

        let lab = GuestPool::boot(&config, Path::new(""), None, None)?;
        let checker = Checker::new(&lab, jobs, show)?;
        folder.manifest.note_unkept_fields(checker.unkept_fields()?);
        // Only now, so that a config that does not work leaves no folder behind.
        folder.write_manifest()?;
        Run::all(&checker, &folder, due, total, show)?;
        show(Progress::Ended(lab.times()));
        Ok(Report { time_spent: Some(lab.times().sentences()), ..report(&folder)? })
    }
}

impl<'a> Run<'a> {
    /// Checks and stores the tests that are due, of `total`.
    pub(crate) fn all(
        checker: &'a Checker<'a>,
        folder: &'a Folder,
        due: Vec<&'a Test>,
        total: usize,
        show: Show<'a>,
    ) -> Result<()> {
        let (next, has_failed, with_findings) = Default::default();
        let done = AtomicUsize::new(total - due.len());
        let run = Self { checker, folder, due, total, next, done, has_failed, with_findings, show };
        let Err(cause) = run.in_threads() else { return Ok(()) };
        let found = run.with_findings.into_inner().unwrap_or_else(PoisonError::into_inner);
        if found.is_empty() {
            return Err(cause);
        }
        Err(Unsaved { result: report_on(&folder.manifest, found)?, cause }.into())
    }

    fn in_threads(&self) -> Result<()> {
        let jobs = self.checker.pool.current_num_threads();
        let work = || self.check_tests().inspect_err(|_| self.has_failed.store(true, SeqCst));
        thread::scope(|scope| {
            // One more than cores, since a test waits for its last images at each step.
            let threads = Vec::from_iter((0..=jobs).map(|_| scope.spawn(work)));
            let results = Vec::from_iter(threads.into_iter().map(|thread| thread.join()));
            results.into_iter().try_for_each(|result| {
                result.unwrap_or_else(|_| Err(anyhow!("a thread has panicked")))
            })
        })
    }

    fn check_tests(&self) -> Result<()> {
        while !self.has_failed.load(SeqCst)
            && let Some(test) = self.due.get(self.next.fetch_add(1, SeqCst))
        {
            let checked = self.checker.check(test, &self.folder.trace_path(&test.name)?)?;
            if !checked.result.findings.is_empty() {
                let mut found = self.with_findings.lock().unwrap_or_else(PoisonError::into_inner);
                found.push(checked.result.clone());
            }
            self.folder.store(&checked, self.checker.lab.config.sizes)?;
            let done = self.done.fetch_add(1, SeqCst) + 1;
            (self.show)(Progress::Finished { done, total: self.total, result: &checked.result });
        }
        Ok(())
    }
}
