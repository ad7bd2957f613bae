//! The traced runs of a test in a guest, each with another order of write-back.

use std::collections::HashMap;

use anyhow::{Result, bail};
use pmbench_agent::program::{self, WriteBackPolicy};
use pmbench_agent::{Reply, Request};
use pmbench_crash_guest::{Evidence, Examiner, Traced, Tracer};
use pmbench_model::Image;
use pmbench_native::Ending;
use pmbench_report::{Details, FileUsage, Finding, Rule, TestResult, WriteBack};
use pmbench_schema::text::count;
use pmbench_schema::{Shard, replace_file};
use pmbench_tester::{Checked, Isolation, Outcome, Work};
use rayon::ThreadPool;

use super::recover::{Judged, MAY_LACK_FILES, Recoverer};
use super::story::StoryBuilder;
use crate::app::config::{Config, Promised};
use crate::app::operate::labels;
use crate::app::promise::OperationPromise;
use crate::app::state::{State, check_alike};
use crate::folder;
use crate::ledger::{Ledger, RawFinding, rename_findings};

const WRITE_BACK: &str = "the kernel writes back what is left";

pub(super) struct Runs<'a> {
    config: &'a Config,
    shard: Option<Shard>,
    pub(super) tests: Vec<TestResult>,
    pub(super) ledger: Ledger,
    pub(super) results: folder::Writer<'a>,
    pub(super) obstacle: Option<String>,
    /// A command of `then` that fails without any crash.
    pub(super) failing_then: Option<String>,
    /// By the digest of a copy of the folder.
    references: HashMap<u64, Reference>,
    /// The orders that have been checked.
    orders: Vec<WriteBack>,
    unreached_runs: usize,
    passed_over_calls: usize,
}

/// The files as the running program has had them between two operations, and their state.
struct Reference {
    image: Image,
    state: State,
}

/// What all runs work with.
struct RunContext<'a> {
    recoverer: &'a Recoverer<'a>,
    pool: ThreadPool,
    story_builder: StoryBuilder<'a>,
    empty: Image,
    /// What the setup has left.
    start: Image,
}

/// The labels of the operations of each run.
pub(super) fn operations_of(config: &Config) -> Vec<String> {
    labels(config).into_iter().chain([WRITE_BACK.into()]).collect()
}

/// The first run is the one that tells whether the program's own syncs are enough.
fn order_of(run: usize, seed: u64) -> (WriteBackPolicy, WriteBack) {
    match run {
        0 => (WriteBackPolicy::Idle, WriteBack::Late),
        1 => (WriteBackPolicy::CommitsMetadata, WriteBack::MetadataFirst),
        2 => (WriteBackPolicy::WritesBackAll, WriteBack::AtOnce),
        3 => (WriteBackPolicy::HoldsBackOldest, WriteBack::OldestLast),
        _ => (
            WriteBackPolicy::Random { seed: seed.wrapping_shl(16) | run as u64 },
            WriteBack::Random,
        ),
    }
}

/// The error says why the guest could not do it.
fn reply_of(traced: &Traced) -> Result<&Reply, String> {
    let reply = traced.reply.as_ref().map_err(Clone::clone)?;
    reply.error.clone().map_or(Ok(reply), Err)
}

fn set_up(recoverer: &Recoverer, tracer: &mut Tracer, empty: &Image) -> Result<Image> {
    let config = recoverer.config;
    let traced = tracer.trace(&Request::Program(program::Request::SetUp), empty)?;
    let reply = match reply_of(&traced) {
        Ok(reply) => reply,
        Err(cause) => bail!("the setup cannot be run in the guest: {cause}"),
    };
    let has_server =
        config.server.as_ref().is_some_and(|it| it.create.is_some() || !config.setup.is_empty());
    let server = has_server.then(|| "for the setup, the server".to_owned());
    let subjects =
        server.into_iter().chain(config.setup.iter().map(|it| format!("the setup `{it}`")));
    for (subject, finished) in subjects.zip(recoverer.commands(reply)?) {
        if let Some(complaint) = finished.complaint() {
            bail!("{subject} {complaint}; {MAY_LACK_FILES}");
        }
    }
    Ok(traced.result)
}

impl<'a> Runs<'a> {
    pub(super) fn new(
        config: &'a Config,
        shard: Option<Shard>,
        ledger: Ledger,
        results: folder::Writer<'a>,
    ) -> Self {
        Self {
            config,
            shard,
            tests: Vec::new(),
            ledger,
            results,
            obstacle: None,
            failing_then: None,
            references: HashMap::new(),
            orders: Vec::new(),
            unreached_runs: 0,
            passed_over_calls: 0,
        }
    }

    /// The checkpoints of the operations of a run that this shard has.
    fn checkpoints(&self, run: usize) -> Vec<u32> {
        let operations = operations_of(self.config).len();
        let is_own = |at: &usize| self.shard.is_none_or(|shard| shard.has(run * operations + at));
        (0..operations).filter(is_own).map(|at| at as u32 + 1).collect()
    }

    pub(super) fn make_all(&mut self, recoverer: &Recoverer, jobs: usize) -> Result<()> {
        let all = 0..self.config.interleavings as usize;
        let due = Vec::from_iter(all.filter(|&run| !self.checkpoints(run).is_empty()));
        self.unreached_runs = due.len();

        let (lab, pool) =
            (recoverer.lab, rayon::ThreadPoolBuilder::new().num_threads(jobs).build()?);
        let (empty, _) = pool.join(|| lab.format(), || lab.kallsyms());
        // The runs may need what the setup leaves outside the folder, so one guest has them all.
        let (empty, mut tracer) = (empty?, lab.tracer());
        let start = set_up(recoverer, &mut tracer, &empty)?;
        self.results.share_start(&start);
        let story_builder = StoryBuilder::new(recoverer, &empty);
        let context = RunContext { recoverer, pool, story_builder, empty: empty.clone(), start };
        for run in due {
            if !recoverer.clock.has_time_for(Work::Search) {
                return Ok(());
            }
            let has_worked = self.make_one(&context, &mut tracer, run)?;
            self.unreached_runs = if has_worked { self.unreached_runs - 1 } else { 0 };
            if !has_worked {
                break;
            }
        }
        Ok(())
    }

    /// False if the run has not got as far as its crashes.
    fn make_one(&mut self, context: &RunContext, tracer: &mut Tracer, run: usize) -> Result<bool> {
        let mut name = self.config.name.clone();
        if run > 0 {
            name += &format!("-{}", run + 1);
        }
        if let Some(shard) = self.shard {
            name += &format!("-shard-{}", shard.index());
        }
        let (neighbour, order) = order_of(run, self.config.options.seed);
        log::info!("{name}: tracing the commands; the kernel writes back {}", order.words());
        let traced =
            tracer.trace(&Request::Program(program::Request::Run(neighbour)), &context.start)?;
        if let Some(stopped) = self.why_it_cannot_be_judged(context, tracer, &name, &traced)? {
            self.tests.push(stopped);
            return Ok(false);
        }
        let Ok(Reply { program: seen, .. }) = &traced.reply else { return Ok(false) };
        if run > 0 && seen.neighbour_actions == 0 && self.shard.is_none() {
            log::info!("passing over {name}, which has the same order as the first run");
            return Ok(true);
        }
        self.passed_over_calls += seen.passed_over_calls;
        let lab = context.recoverer.lab;
        let trace = traced.named(lab, &context.start)?;
        self.results.write_trace(&name, |path| replace_file(path, &trace));

        // The last operation changes nothing that the program sees.
        let mut after =
            Vec::from_iter(seen.copies[1..].iter().map(|digest| &self.references[digest]));
        after.extend(after.last().copied());
        let explain = |finding: &mut Finding, evidence: Evidence| {
            let operation = finding.checkpoint.filter(|_| !evidence.is_recovery);
            let sound = operation.map(|checkpoint| &after[checkpoint as usize - 1].image);
            context.story_builder.explain(finding, &evidence, sound, order)
        };
        let examiner = Examiner {
            lab,
            pool: &context.pool,
            options: self.config.options,
            crashes: self.config.crashes,
            recovery: Request::Program(program::Request::TraceRecovery(neighbour)),
            explain: &explain,
        };
        let subject = Judged { recoverer: *context.recoverer, checkpoints: self.checkpoints(run) };
        let checked =
            examiner.examine(&name, (&traced, &trace), &subject, &self.promises(&after))?;
        self.keep(checked);
        self.orders.push(order);
        Ok(true)
    }

    fn promises(&self, after: &[&Reference]) -> Vec<OperationPromise> {
        let mut promises = Vec::new();
        for (label, reference) in operations_of(self.config).into_iter().zip(after) {
            // What was durable must stay so throughout the write-back.
            let is_write_back = promises.len() + 1 == after.len();
            let promised = match self.config.promise {
                Promised::Durable if is_write_back => Promised::Atomic,
                promised => promised,
            };
            promises.push(OperationPromise::on_file_system(
                label,
                promised,
                reference.state.clone(),
            ));
        }
        promises
    }

    /// The result of such a run. Else the references of the run are known afterwards.
    fn why_it_cannot_be_judged(
        &mut self,
        context: &RunContext,
        tracer: &mut Tracer,
        name: &str,
        traced: &Traced,
    ) -> Result<Option<TestResult>> {
        let failed = |reason: String, log: &str| TestResult::failed(name, reason, log.into());
        let reply = match reply_of(traced) {
            Ok(reply) => reply,
            Err(reason) => return Ok(Some(self.obstruct(failed(reason, &traced.log)))),
        };
        let labels = labels(self.config);
        for (label, finished) in labels.iter().zip(context.recoverer.commands(reply)?) {
            let Some(complaint) = finished.complaint() else { continue };
            let result = failed(format!("`{label}` {complaint}; {MAY_LACK_FILES}"), &finished.log);
            let cannot_run = matches!(finished.ending, Ending::Status(126 | 127));
            return Ok(Some(if cannot_run { self.obstruct(result) } else { result }));
        }
        for file in &reply.program.synced_outside {
            let details = Details::UntracedFile { usage: FileUsage::SyncedOutsideFolder };
            let finding = Finding::new(Rule::UntracedFile, details);
            self.ledger.add(Finding { test: name.into(), file: Some(file.clone()), ..finding });
        }
        if let Some(reason) = self.ledger.first_blind_spot() {
            return Ok(Some(self.obstruct(TestResult::skipped(name, reason))));
        }
        let copies = &reply.program.copies;
        if reply.program.calls.is_empty() && copies.iter().all(|digest| *digest == copies[0]) {
            let reason = "`run` changes no file in {dir}, so there is nothing to crash".into();
            return Ok(Some(self.obstruct(failed(reason, ""))));
        }

        for (number, &digest) in copies.iter().enumerate() {
            let Some((how, log)) = self.learn_reference(context, tracer, number, digest)? else {
                continue;
            };
            return Ok(Some(match number.checked_sub(1) {
                None => self.obstruct(failed(
                    format!("`recover` fails after the setup: {how}; {MAY_LACK_FILES}"),
                    &log,
                )),
                Some(at) => failed(
                    format!(
                        "after `{}`, the recovery fails though nothing is lost: {how}",
                        labels[at]
                    ),
                    &log,
                ),
            }));
        }
        // A copy has other inodes and times than the real files, which must make no difference.
        if let (Some(digest), true) = (copies.last(), self.tests.is_empty()) {
            let real = context.recoverer.recover(&traced.result.clone().into(), Isolation::Warm)?;
            let state = &self.references[digest].state;
            if real.outcome.state().is_some() {
                check_alike(&Outcome::State(state.clone()), &real.outcome)?;
            }
            self.failing_then.clone_from(&state.first_failure);
        }
        Ok(None)
    }

    /// For a run that pmbench's limits or the test file are to blame for, and not the program.
    fn obstruct(&mut self, result: TestResult) -> TestResult {
        self.obstacle = Some(format!("{} could not be checked: {}", result.name, result.reason));
        result
    }

    /// If the recovery of that copy fails: how, and its log.
    fn learn_reference(
        &mut self,
        context: &RunContext,
        tracer: &mut Tracer,
        number: usize,
        digest: u64,
    ) -> Result<Option<(String, String)>> {
        if self.references.contains_key(&digest) {
            return Ok(None);
        }
        let restored =
            tracer.trace(&Request::Program(program::Request::Restore(number)), &context.empty)?;
        if let Err(cause) = reply_of(&restored) {
            bail!(
                "cannot make an image of the program's files: {cause}; try a larger device, in [vm]"
            );
        }
        let image = restored.result;
        let recovery = context.recoverer.recover(&image.clone().into(), Isolation::Warm)?;
        match recovery.outcome {
            Outcome::State(state) => _ = self.references.insert(digest, Reference { image, state }),
            Outcome::Error(how) | Outcome::Crash(how) => return Ok(Some((how, recovery.log))),
        }
        Ok(None)
    }

    fn keep(&mut self, Checked { mut result, witnesses, .. }: Checked<State>) {
        let findings = std::mem::take(&mut result.findings).into_iter().zip(witnesses);
        let raw = findings.map(|(finding, (_, image))| RawFinding {
            finding,
            caller: None,
            image: Some(image),
        });
        rename_findings(&mut result, &self.ledger.add_renaming(raw));
        self.tests.push(result);
    }

    pub(super) fn remarks(&mut self) -> Vec<String> {
        let mut remarks = Vec::new();
        self.orders.dedup();
        if !self.orders.is_empty() && self.shard.is_none() {
            let orders = Vec::from_iter(self.orders.iter().map(|order| order.words())).join("; ");
            remarks.push(format!(
                "The test ran with these orders of the kernel's write-back: {orders}. Other \
                 orders were not tested."
            ));
        }
        if self.passed_over_calls > 0 {
            let calls = count(self.passed_over_calls, "call");
            remarks.push(format!(
                "pmbench skipped the write-back for {calls}: in an operation with many calls, it \
                 forces a write-back after only some of them."
            ));
        }
        if self.unreached_runs > 0 {
            let runs = count(self.unreached_runs, "run");
            remarks.push(format!(
                "The time limit left out {runs} with another order of write-back; raise `--time`."
            ));
        }
        if let Some(first) = self.tests.first_mut() {
            first.coverage.capped |= self.passed_over_calls + self.unreached_runs > 0;
        }
        remarks
    }
}
