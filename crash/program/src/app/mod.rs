//! `crash app`: a program's operations are traced, and its recovery gets their crash images.

mod config;
mod examine;
mod fuzz;
mod operations;
mod pool;
mod reads;
mod record;
mod recover;
mod replay;
mod shell;

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use pmbench_model::{CrashImage, Image};
use pmbench_native::{Detail, Ending};
use pmbench_report::{Details, Finding, Kind, Report, Rule, Severity, Status, TestResult};
use pmbench_schema::ConfigSource;
use pmbench_schema::text::count;
use pmbench_tester::{Isolation, Outcome, Subject};
use pmbench_trace::Mark;

pub use config::is_test_file;
pub use fuzz::{Counts, Fuzz, Limits, ReplayedCase, replay_case};
pub use replay::replay;
pub use shell::try_tracer;

use crate::ledger::Ledger;
use crate::suppress::Suppressions;
use crate::{Concluded, ending, folder};
use config::{Config, Purpose};
use examine::{Examiner, OperationPromise, Tally};
use pool::Pool;
use record::{Facts, Recording, Trace};
use recover::Recoverer;
use shell::{Counter, Shell};

pub struct App {
    config: Config,
    source: ConfigSource,
    /// That of the test file.
    folder: PathBuf,
    suppressions: Suppressions,
}

/// What the runs of a program with threads have covered.
#[derive(Default)]
struct Interleavings {
    threads: u32,
    runs: u64,
    distinct: HashSet<u64>,
}

/// A run that has not got as far as its crashes, and whether that is for pmbench's limits.
struct Stopped(TestResult, bool);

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

    /// `out` is new or empty. `on_recovery` is called from several threads.
    pub fn run(
        self,
        out: &Path,
        jobs: usize,
        on_recovery: &(dyn Fn() + Sync),
    ) -> Result<Concluded> {
        let Self { config, source, folder, suppressions } = self;
        let (config, shell) = (&config, &Shell::new(folder, config.timeout)?);
        let mut report = Report {
            name: config.name.clone(),
            kind: Kind::Program,
            facts: facts(config),
            details: folder::details(&source),
            ..Report::default()
        };
        let mut results = folder::Writer::new(out);
        let threads = &rayon::ThreadPoolBuilder::new().num_threads(jobs).build()?;
        let mut examiner = Examiner {
            config,
            shell,
            threads,
            on_recovery,
            only_at: None,
            ledger: Ledger::new(suppressions),
            tally: Tally::default(),
        };
        let (base, mut interleavings, mut obstacle) =
            (set_up(config, shell)?, Interleavings::default(), None);
        while interleavings.runs == 0
            || (interleavings.threads > 1 && interleavings.runs < config.interleavings)
        {
            let name = if report.tests.is_empty() {
                config.name.clone()
            } else {
                format!("{}-{}", config.name, report.tests.len() + 1)
            };
            let pauses = if interleavings.runs < 2 {
                interleavings.runs
            } else {
                config.options.seed.wrapping_shl(16) | interleavings.runs
            };
            interleavings.runs += 1;
            let (trace, facts) = match record(&mut examiner, &name, &base, pauses)? {
                Ok(recorded) => recorded,
                Err(Stopped(result, is_obstacle)) => {
                    obstacle = is_obstacle
                        .then(|| format!("{name} could not be checked: {}", result.reason));
                    report.tests.push(result);
                    break;
                }
            };
            interleavings.threads = interleavings.threads.max(facts.concurrent_threads);
            if interleavings.distinct.insert(facts.interleaving()) {
                let (trace, commands) = trace.cut(&shell.tracer)?;
                let result = examiner.test(&name, &trace, &promises(config, &commands))?;
                results.write_trace(&name, &trace.bytes);
                report.tests.push(result);
            } else {
                log::info!("passing over run {}: its interleaving is known", interleavings.runs);
            }
        }
        add_coverage(&mut report, &examiner.tally, &interleavings);
        let images = examiner.ledger.close(&mut report);
        Ok(Concluded {
            report: results.finish(Some((source, shell.folder.clone())), report, &images)?,
            obstacle,
        })
    }
}

fn facts(config: &Config) -> Vec<(String, String)> {
    let own = [("promise", config.promise.name().into()), ("crashes", config.crashes.to_string())];
    own.map(|(name, value)| (name.into(), value))
        .into_iter()
        .chain(config.options.facts())
        .collect()
}

fn set_up(config: &Config, shell: &Shell) -> Result<CrashImage> {
    let pool = Pool::new(&shell.home, &Image::default().into())?;
    for command in &config.setup {
        log::info!("running the setup `{command}`");
        if let Some(complaint) =
            shell.run(command, &pool, Detail::Untraced, &mut Counter(0))?.complaint()
        {
            bail!("the setup `{command}` {complaint}");
        }
    }
    Ok(pool.image()?.into())
}

fn record(
    examiner: &mut Examiner,
    name: &str,
    base: &CrashImage,
    pauses: u64,
) -> Result<Result<(Trace, Facts), Stopped>> {
    let (shell, mut why_unmapped, mut has_mapped) = (examiner.shell, None, false);
    let pool = Pool::new(&shell.home, base)?;
    let mut recording = Recording::new(shell, &pool, base, None)?;
    for command in &examiner.config.run {
        log::info!("{name}: tracing `{command}`");
        let finished = recording.command(command, Mark::Start, pauses)?;
        if let Some(complaint) = finished.complaint() {
            let is_obstacle =
                matches!(finished.ending, Ending::Untraceable { .. } | Ending::Status(126 | 127));
            let result = ending::failed(
                name,
                format!("`{command}` {complaint}"),
                finished.log,
                &finished.ending,
                &shell.tracer,
            );
            return Ok(Err(Stopped(result, is_obstacle)));
        }
        // Its stores would be missing from the trace, and its operation would look atomic.
        if let Some(why) =
            finished.seen.obstacles().first().filter(|_| recording.facts.untraced.is_some())
        {
            return Ok(Err(Stopped(
                TestResult::failed(
                    name,
                    format!("`{command}` changes the pool unseen: {why}"),
                    finished.log,
                ),
                true,
            )));
        }
        for finding in ending::blind_spots(name, &finished.seen, &shell.tracer, Severity::Hint) {
            examiner.ledger.add(finding);
        }
        has_mapped |= finished.seen.has_mapped;
        why_unmapped.get_or_insert_with(|| finished.seen.why_unmapped());
    }
    let (trace, facts, _) = recording.finish()?;
    if facts.stores == 0 {
        let reason = match why_unmapped.filter(|_| !has_mapped) {
            Some(why) => format!("`run` never maps {{pool}}: {why}"),
            None => "`run` makes no store to {pool}, so there is nothing to crash".into(),
        };
        return Ok(Err(Stopped(TestResult::failed(name, reason, String::new()), true)));
    }
    if let Some(offset) = facts.untraced {
        let finding = Finding::new(Rule::UntracedChange, Details::Access { offset });
        examiner.ledger.add(Finding { test: name.into(), ..finding });
    }
    check_recovery_is_stable(examiner.config, shell, &pool.image()?.into(), false)?;
    Ok(Ok((trace, facts)))
}

/// `must_work` is for a pool that has met no crash.
fn check_recovery_is_stable(
    config: &Config,
    shell: &Shell,
    image: &CrashImage,
    must_work: bool,
) -> Result<()> {
    let recover = || Recoverer::plain(shell, &config.recover).recover(image, Isolation::Clean);
    let (one, other) = (recover()?.outcome, recover()?.outcome);
    if let (true, Outcome::Error(how) | Outcome::Crash(how)) = (must_work, &one) {
        bail!("`recover` fails on what the first seed has left, without any crash: {how}");
    }
    let [one, other] = [one, other].map(|outcome| outcome.to_string());
    let diff = || pmbench_report::diff(("once", &one), ("again", &other));
    ensure!(
        one == other,
        "`recover` prints different states for the same pool; leave out times, addresses and the like:\n{}",
        diff().trim_end()
    );
    Ok(())
}

/// `commands` has the index of each operation's command.
fn promises(config: &Config, commands: &[usize]) -> Vec<OperationPromise> {
    let parts = commands
        .chunk_by(|one, next| one == next)
        .flat_map(|same| (1..).zip(same).map(|(part, &at)| (at, part, same.len())));
    let label = |(at, part, parts): (usize, usize, usize)| {
        let command = config.run[at].trim().replace('\n', "; ");
        if parts > 1 { format!("{command}, part {part}") } else { command }
    };
    parts
        .map(|part| OperationPromise {
            label: label(part),
            promised: config.promise,
            allowed: None,
        })
        .collect()
}

fn add_coverage(
    report: &mut Report,
    tally: &Tally,
    Interleavings { threads, runs, distinct }: &Interleavings,
) {
    let counts = [
        ("threads", u64::from(*threads).max(1)),
        ("runs", *runs),
        ("interleavings", distinct.len() as u64),
        ("crashed_recoveries", tally.crashed_recoveries),
        ("spared_recoveries", tally.spared_recoveries),
        ("harmless_races", tally.harmless_races.len() as u64),
    ];
    report.counts = counts.map(|(name, number)| (name.into(), number)).into();
    let checked =
        Vec::from_iter(report.tests.iter_mut().filter(|test| test.status == Status::Checked));
    let has_one_state = !checked.is_empty() && checked.iter().all(|test| test.states.len() == 1);
    checked
        .into_iter()
        .take(1)
        .for_each(|test| test.coverage.capped |= tally.spared_recoveries > 0);
    let recoveries = |number: u64| count(number as usize, "recovery");
    let remarks = [
        (*threads > 1, format!(
            "Up to {threads} threads ran at once. Checked: {} of them, from {}, all but the first with pauses after stores. Other interleavings were not run.",
            count(distinct.len(), "interleaving"),
            count(*runs as usize, "run")
        )),
        (tally.crashed_recoveries > 0, format!("Crashed in turn: {}.", recoveries(tally.crashed_recoveries))),
        (tally.spared_recoveries > 0, format!("Not crashed, for the cap: {} of other kinds.", recoveries(tally.spared_recoveries))),
        (!tally.harmless_races.is_empty(), format!(
            "Taken for commits, since recoveries read them in flight without harm: the stores of {}.",
            count(tally.harmless_races.len(), "call stack")
        )),
        (tally.has_unseen_reads, "The recovery's reads are not traced, since it does not map the pool shared, or starts a static program. Only its states were judged.".into()),
        (has_one_state, "The recovery prints the same state before, within and after every operation. Have it print what they change.".into()),
    ];
    report
        .remarks
        .extend(remarks.into_iter().filter_map(|(applies, remark)| applies.then_some(remark)));
}
