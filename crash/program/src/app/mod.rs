//! `crash app`: a program's operations are traced, and its recovery gets their crash images.

mod config;
mod coverage;
mod examine;
mod fuzz;
mod guest;
mod home;
mod operate;
mod operations;
mod output;
mod port;
mod promise;
mod reads;
mod record;
mod recover;
mod replay;
mod sandbox;
mod scan;
mod server;
mod setup;
mod shell;
mod sight;
mod state;
mod trace;
mod untraced;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use pmbench_model::Image;
use pmbench_report::{Kind, Operation, Report, Status, TestResult};
use pmbench_schema::ConfigSource;
use pmbench_schema::text::count;
use pmbench_tester::{Clock, Progress, Work};

pub use config::is_test_file;
pub use fuzz::{Counts, Fuzz, Limits, ReplayedCase, replay_case};
pub use guest::{OnFileSystem, merge, standing};
pub use replay::replay;
pub use shell::try_tracer;

use crate::ledger::Ledger;
use crate::suppress::Suppressions;
use crate::{Concluded, folder};
use config::{Config, Purpose};
use coverage::{Interleavings, add_coverage};
use examine::{Examiner, Tally};
use operate::{Stopped, labels, operate};
use promise::OperationPromise;
use recover::Pace;
use shell::Shell;

pub struct App {
    config: Config,
    source: ConfigSource,
    /// That of the test file.
    folder: PathBuf,
    suppressions: Suppressions,
}

/// The runs of one test, as far as they have come.
struct Runs<'a> {
    examiner: Examiner<'a>,
    results: folder::Writer<'a>,
    tests: Vec<TestResult>,
    interleavings: Interleavings,
    obstacle: Option<String>,
}

impl App {
    /// `overrides` are the arguments of `--set`.
    pub fn plan(test: &Path, overrides: &[String], suppressions: &[PathBuf]) -> Result<Self> {
        Self::plan_for(Purpose::App, test, overrides, suppressions)
    }

    fn plan_for(
        purpose: Purpose,
        test: &Path,
        overrides: &[String],
        suppressions: &[PathBuf],
    ) -> Result<Self> {
        let source = pmbench_config::read_source(Some(test), overrides)?;
        let config = Config::read(&source, purpose)?;
        let folder =
            std::path::absolute(test)?.parent().context("the test file has no folder")?.to_owned();
        let files = config
            .suppress
            .iter()
            .map(|file| test.with_file_name("").join(file))
            .chain(suppressions.iter().cloned());
        let suppressions = Suppressions::read(&Vec::from_iter(files))?;
        Ok(Self { config, source, folder, suppressions })
    }

    pub fn name(&self) -> &str {
        &self.config.name
    }

    /// One line.
    pub fn describe(&self) -> String {
        let facts = Vec::from_iter(
            facts(&self.config).iter().map(|(name, value)| format!("{name} {value}")),
        );
        format!(
            "{}: {}, {}",
            self.config.name,
            count(self.config.run.len(), "command"),
            facts.join(", ")
        )
    }

    /// `out` is new or empty. `on_progress` is called from several threads. The end of the `time`
    /// and an interrupt leave a report of what was found until then.
    pub fn run(
        self,
        out: &Path,
        jobs: usize,
        time: Option<Duration>,
        on_progress: &(dyn Fn(Progress) + Sync),
    ) -> Result<Concluded> {
        let Self { config, source, folder, suppressions } = self;
        let shell = &Shell { clock: Clock::start(time), ..Shell::new(folder, config.timeout)? };
        let mut report = Report {
            name: config.name.clone(),
            kind: Kind::Program,
            facts: facts(&config),
            details: folder::details(&source),
            ..Report::default()
        };
        let examiner = Examiner {
            config: &config,
            shell,
            threads: &rayon::ThreadPoolBuilder::new().num_threads(jobs).build()?,
            pace: Pace { has_time_for: &|work| Ok(shell.clock.has_time_for(work)), on_progress },
            only_at: None,
            ledger: Ledger::new(suppressions),
            tally: Tally::default(),
        };
        let (tests, interleavings, obstacle) = Default::default();
        let mut runs =
            Runs { examiner, results: folder::Writer::new(out), tests, interleavings, obstacle };
        match runs.make_all() {
            Err(error) if shell.clock.is_over() => log::info!("a command was cut short: {error:#}"),
            made => made?,
        }
        let Runs { examiner, results, tests, interleavings, obstacle } = runs;
        report.tests = tests;
        let obstacle = obstacle.or_else(|| lacks_time(&mut report));
        add_coverage(&mut report, &examiner.tally, &interleavings);
        let images = examiner.ledger.close(&mut report);
        Ok(Concluded {
            report: results.finish(Some((source, shell.folder.clone())), report, &images)?,
            obstacle,
        })
    }
}

impl Runs<'_> {
    fn make_all(&mut self) -> Result<()> {
        let Examiner { config, shell, .. } = self.examiner;
        let start = setup::set_up(config, shell)?;
        self.results.share_start(&start);
        while self.make_one(&start)? && self.interleavings.threads > 1 {
            self.interleavings.unreached_runs = config.interleavings - self.interleavings.runs;
            if self.interleavings.unreached_runs == 0 || !shell.clock.has_time_for(Work::Search) {
                return Ok(());
            }
        }
        self.interleavings.unreached_runs = 0;
        Ok(())
    }

    /// False if the run has not got as far as its crashes.
    fn make_one(&mut self, start: &Image) -> Result<bool> {
        let Examiner { config, shell, .. } = self.examiner;
        let name = match self.tests.len() {
            0 => config.name.clone(),
            earlier => format!("{}-{}", config.name, earlier + 1),
        };
        let runs = self.interleavings.runs;
        let pauses = if runs < 2 { runs } else { config.options.seed.wrapping_shl(16) | runs };
        let operated = operate(&mut self.examiner, &name, start, pauses)?;
        self.interleavings.runs += 1;
        let recorded = match operated {
            Ok(recorded) => recorded,
            Err(Stopped { result, is_obstacle }) => {
                self.obstacle =
                    is_obstacle.then(|| format!("{name} could not be checked: {}", result.reason));
                self.tests.push(result);
                return Ok(false);
            }
        };
        self.interleavings.threads =
            self.interleavings.threads.max(recorded.facts.concurrent_threads);
        if !self.interleavings.distinct.insert(recorded.facts.interleaving()) {
            log::info!("passing over run {}: its interleaving is known", self.interleavings.runs);
            return Ok(true);
        }
        let recoverer = self.examiner.recoverer(Vec::new());
        let recoverer = config.promise.is_durable().then_some(&recoverer);
        let (trace, operations) =
            recorded.trace.cut(&shell.tracer, config.server.is_some(), recoverer)?;
        self.results.write_trace(&name, |path| trace.write(&shell.tracer, path));
        let promises =
            OperationPromise::of_operations(&operations, &labels(config), config.promise);
        self.tests.push(self.examiner.test(&name, &trace, &promises)?);
        Ok(true)
    }
}

fn facts(config: &Config) -> Vec<(String, String)> {
    let own = [("promise", config.promise.name().into()), ("crashes", config.crashes.to_string())];
    own.map(|(name, value)| (name.into(), value))
        .into_iter()
        .chain(config.options.facts())
        .collect()
}

/// Without an error, a test passes only if its first run has a state for the end of every operation.
fn lacks_time(report: &mut Report) -> Option<String> {
    if report.tests.is_empty() {
        report
            .tests
            .push(TestResult::skipped(&report.name, "the time limit was reached first".into()));
    }
    let first = &report.tests[0];
    let is_unjudged =
        |operation: &Operation| operation.is_unfinished && operation.final_states == 0;
    let lacks = first.status == Status::Skipped || first.operations.iter().any(is_unjudged);
    let has_findings =
        report.tests.iter().flat_map(|test| &test.operations).any(|it| it.breaks_promise);
    (lacks && !has_findings).then(|| {
        format!(
            "the time has ended before each operation of {} had a crash image; raise `--time`",
            report.name
        )
    })
}
