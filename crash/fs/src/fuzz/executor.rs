//! Runs and crashes the fuzzer's sequences in guests.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use fastrand::Rng;
use pmbench_agent::{Boundary, Durable, Tree};
use pmbench_crash_guest::read_trace;
use pmbench_fuzz::{
    Block, Completed, Concern, Ending, Executor, FailurePoint, Path, Pause, Purpose, Run,
    TestFinding, TestReport, Trace, Triage, Wanted,
};
use pmbench_model::{CrashImage, Image, Replay, Site, SiteKind, Walk};
use pmbench_report::{Finding, Rule, Status, TestResult};
use pmbench_tester::{Checked, Isolation, Options, Recovery, Strategy, Subject, Work};
use pmbench_trace::{Event, Mark, Reader, Stack};
use rayon::ThreadPool;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::mutate::Mutator;
use super::sequence::{Verb, decode, encode, to_jlang};
use crate::checker::{Checker, boundaries};
use crate::promise;
use crate::recoverer::{DRIVERS, Recoverer};
use crate::suite::{Source, Test};

/// How Linux says that a sequence has met a limit of the file system, which is no fault.
const LIMITS: [&str; 3] = ["No space left on device", "File too large", "File name too long"];

/// The prefixes of the kernel's code that file systems leave much of their work to.
const HELPING_LAYERS: [&str; 3] = ["iomap", "dax", "jbd2"];

/// A finding, with the command of the operation that it is about. The corpus stores it.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Fault {
    pub(super) command: String,
    pub(super) finding: Finding,
}

/// Faults are one if they break one rule in one kind of operation.
pub(super) struct ByRuleAndCommand;

/// What all executors have covered. The images and the points are those at the ends of operations.
#[derive(Default)]
pub(super) struct Covered {
    pub(super) images: AtomicUsize,
    pub(super) failure_points: AtomicUsize,
    /// The starts of sequences that have been found sound. A mutant mostly has that of its parent.
    sound_starts: Mutex<HashSet<u64>>,
    /// A guest tells of a block only once, so those of other work go to the loop with the next run.
    new_blocks: Mutex<Vec<u64>>,
}

pub(super) struct GuestExecutor<'a> {
    checker: &'a Checker<'a>,
    verbs: &'a [Verb],
    covered: &'a Covered,
    /// With one thread, since each worker has a core.
    pool: ThreadPool,
    /// The last run that has worked, with its input. A new case need not be traced again.
    last: Option<(Vec<u8>, Arc<Recording>)>,
}

pub(super) struct Recording {
    test: Test,
    boundaries: Vec<Boundary>,
    trace: Vec<u8>,
    result: Image,
}

/// The recoverer for some failure points, without the cost of explaining a finding. The sequence
/// that is saved gets that.
struct UnexplainedRecoverer<'a> {
    recoverer: Recoverer<'a>,
    scope: Scope<'a>,
}

/// Where a run is crashed.
struct Scope<'a> {
    /// The operations from this checkpoint on are crashed at their ends.
    first_checkpoint: u32,
    /// They are crashed before these events too.
    events: &'a HashSet<u64>,
    options: Options,
    pause: Pause<'a>,
}

impl Triage for ByRuleAndCommand {
    type Finding = Fault;

    fn is_same(one: &Fault, other: &Fault) -> bool {
        (one.finding.rule, &one.command) == (other.finding.rule, &other.command)
    }

    fn concern(&mut self, _: &Fault) -> Concern {
        Concern::Error
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn command_of(label: &str) -> &str {
    label.split(' ').next().unwrap_or_default()
}

/// Gives each stack of a trace a number that is the same in every trace.
#[derive(Default)]
struct StackIds(HashMap<Stack, u64>);

impl StackIds {
    fn of(&mut self, stack: Stack, trace: &Reader) -> u64 {
        let mix = |id, address: u64| xxh3_64_with_seed(&address.to_le_bytes(), id);
        *self.0.entry(stack).or_insert_with(|| trace.stacks().addresses(stack).fold(0, mix))
    }
}

impl Recording {
    /// For each operation, a hash of it and of all before it, with who has synced each.
    fn starts(&self) -> Vec<u64> {
        let add = |hash: &mut u64, [start, end]: &[Boundary; 2]| {
            let is_all_synced = end.durable == Durable::All;
            *hash = xxh3_64_with_seed(start.label.as_bytes(), *hash ^ u64::from(is_all_synced));
            Some(*hash)
        };
        self.boundaries.array_windows().scan(0, add).collect()
    }

    /// The call stacks of its stores to PM and of its writes to the disk. Their order and their numbers
    /// are left out: by those, nearly every sequence would be new.
    fn path(&self) -> Result<Completed> {
        let (mut trace, mut ids) = (read_trace(&self.trace)?, StackIds::default());
        let (mut path, mut events, mut is_in_operation) = (Path::default(), 0, false);
        while let Some(record) = trace.read()? {
            let stack = record.stack;
            match record.event {
                Event::Mark(mark) => is_in_operation = matches!(mark, Mark::Checkpoint(_)),
                Event::Store { .. } | Event::DiskWrite { .. } if is_in_operation => {
                    path.reach(ids.of(stack, &trace));
                    events += 1;
                }
                _ => {}
            }
        }
        Ok(Completed { path, events })
    }

    /// Points are of a kind if they have one call stack, within one kind of operation.
    fn points(&self, options: Options) -> Result<Vec<FailurePoint>> {
        let mut trace = read_trace(&self.trace)?;
        let (mut walk, mut sites) = (Walk::new(options.model, trace.sizes()), Vec::new());
        while let Some(record) = trace.read()? {
            walk.step(&record, &mut |site: Site, _: &Replay| sites.push(site));
        }
        let mut ids = StackIds::default();
        let point = |site: Site| {
            let operation = site
                .operation
                .filter(|_| matches!(site.kind, SiteKind::Fence | SiteKind::DiskSync))?;
            let command = command_of(&self.boundaries.get(operation as usize - 1)?.label);
            Some(FailurePoint {
                event: site.event,
                kind: ids.of(site.stack, &trace) ^ xxh3_64(command.as_bytes()),
            })
        };
        Ok(sites.into_iter().filter_map(point).collect())
    }
}

/// What a sequence has done without any crash.
pub(super) enum Tried {
    Worked(Arc<Recording>),
    /// It has no operation, or the file system lacks one, or is full.
    Refused,
    Failed(Box<TestResult>),
}

impl<'a> GuestExecutor<'a> {
    pub(super) fn new(
        checker: &'a Checker<'a>,
        verbs: &'a [Verb],
        covered: &'a Covered,
    ) -> Result<Self> {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(1).build()?;
        Ok(Self { checker, verbs, covered, pool, last: None })
    }

    pub(super) fn try_input(&mut self, input: &[u8]) -> Result<Tried> {
        self.last = None;
        let Some(text) = to_jlang(&decode(input), "A sequence of the fuzzer.") else {
            return Ok(Tried::Refused);
        };
        let test = Test::compile(&Source { name: "sequence".into(), text })?;
        let traced = self.checker.trace(&test)?;
        lock(&self.covered.new_blocks).extend(&traced.new_blocks);
        Ok(match boundaries(&test, &traced) {
            Ok(boundaries) => {
                let trace = traced.named(self.checker.lab, &self.checker.empty)?;
                let (boundaries, result) = (boundaries.to_vec(), traced.result);
                let recording = Arc::new(Recording { test, boundaries, trace, result });
                self.last = Some((input.into(), recording.clone()));
                Tried::Worked(recording)
            }
            Err(result)
                if result.status == Status::Skipped
                    || LIMITS.iter().any(|it| result.reason.contains(it)) =>
            {
                Tried::Refused
            }
            Err(result) => Tried::Failed(result),
        })
    }

    /// The rest of the kernel finds new ways at each timer and each allocation, whatever the sequence.
    /// A file system that is built in is known by the names of its functions.
    fn is_own_code(&self, function: &str, module: &str) -> bool {
        if !module.is_empty() {
            return !DRIVERS.contains(&module);
        }
        let prefix = function.trim_start_matches('_').split('_').next().unwrap_or_default();
        HELPING_LAYERS.contains(&prefix) || self.checker.lab.config.fs.is_called(prefix)
    }

    fn check(&self, recording: &Recording, scope: Scope) -> Result<Checked<Tree>> {
        let Recording { test, boundaries, trace, .. } = recording;
        let recoverer = self.checker.recoverer(test)?;
        let promises = promise::operations(
            boundaries,
            self.checker.lab.config.fs.needs_sync,
            recoverer.comparison,
        );
        let (start, sampled_kinds) = Default::default();
        let test = pmbench_tester::Test {
            name: &test.name,
            start,
            trace: read_trace(trace)?,
            options: scope.options,
            sampled_kinds,
        };
        pmbench_tester::check(
            test,
            &UnexplainedRecoverer { recoverer, scope },
            &promises,
            &self.pool,
        )
    }

    /// Many faults show at the end of an operation, whatever its code. So every run is crashed there.
    fn check_ends(&self, recording: &Recording, wanted: Wanted) -> Result<Vec<Fault>> {
        let sound_starts = &self.covered.sound_starts;
        let starts = recording.starts();
        let is_known = |start: &&u64| wanted == Wanted::New && lock(sound_starts).contains(start);
        let known = starts.iter().take_while(is_known).count();
        if known == starts.len() {
            return Ok(Vec::new());
        }
        let scope = Scope {
            first_checkpoint: known as u32 + 1,
            events: &HashSet::new(),
            options: Options { strategy: Strategy::Fast, ..self.checker.lab.config.options },
            pause: &|| pmbench_host::interrupt::check().map(|()| true),
        };
        let checked = self.check(recording, scope)?;
        let TestResult { coverage, operations, .. } = &checked.result;
        self.covered.images.fetch_add(coverage.images, Relaxed);
        self.covered.failure_points.fetch_add(coverage.failure_points, Relaxed);
        let sound = operations.iter().take_while(|operation| !operation.breaks_promise).count();
        lock(sound_starts).extend(&starts[..known + sound]);
        Ok(faults(checked).into_iter().map(|found| found.finding).collect())
    }
}

/// Damage stays for the operations that follow, so only the first broken operation counts. An
/// operation that no image has is a fault of its own, whatever else is in flight.
fn faults(checked: Checked<Tree>) -> Vec<TestFinding<Fault>> {
    let (operations, mut rules) = (checked.result.operations, HashSet::new());
    let findings = checked.result.findings.into_iter();
    let fault = |finding: Finding| {
        let operation = operations.iter().find(|it| Some(it.checkpoint) == finding.checkpoint);
        let command = operation.map_or("", |operation| command_of(&operation.label)).into();
        TestFinding {
            // The image that users get is that of the saved test.
            image: Some(Image::default()),
            event: finding.event,
            finding: Fault { command, finding },
        }
    };
    let first_broken = operations.iter().find(|it| it.breaks_promise).map(|it| it.checkpoint);
    let counts = |finding: &Finding| {
        (finding.checkpoint == first_broken || finding.rule == Rule::LostOperation)
            && rules.insert(finding.rule)
    };
    findings.filter(counts).map(fault).collect()
}

impl Executor for GuestExecutor<'_> {
    type Finding = Fault;
    type Recording = Arc<Recording>;

    fn run(&mut self, _: &Image, input: &[u8], wanted: Wanted) -> Result<Run<Fault>> {
        let tried = self.try_input(input)?;
        let blocks = std::mem::take(&mut *lock(&self.covered.new_blocks));
        let block = |id| Block { id, branches: Vec::new(), constants: Vec::new() };
        let kallsyms = self.checker.lab.kallsyms()?;
        let is_own = |&address: &u64| {
            kallsyms
                .find(address)
                .is_some_and(|(function, _, module)| self.is_own_code(&function, &module))
        };
        let blocks = blocks.into_iter().filter(is_own).map(block).collect();
        let (ending, findings) = match tried {
            Tried::Refused => (Ending::Rejected, Vec::new()),
            Tried::Failed(result) => {
                let fault = |finding| Fault { command: String::new(), finding };
                (Ending::Died, result.findings.into_iter().map(fault).collect())
            }
            Tried::Worked(recording) => {
                (Ending::Completed(recording.path()?), self.check_ends(&recording, wanted)?)
            }
        };
        Ok(Run { ending, findings, blocks })
    }

    fn mutate(&self, input: &[u8], donor: &[u8], random: &mut Rng) -> Option<Vec<u8>> {
        Some(encode(&Mutator { verbs: self.verbs, random }.mutate(decode(input), &decode(donor))))
    }

    fn has_left(&mut self, image: &Image) -> Result<bool> {
        Ok(self
            .last
            .as_ref()
            .is_some_and(|(_, recording)| recording.result.digest() == image.digest()))
    }

    fn trace(
        &mut self,
        _: &Image,
        input: &[u8],
        _: Purpose,
    ) -> Result<Option<Trace<Arc<Recording>>>> {
        if self.last.as_ref().is_none_or(|(last, _)| last != input) {
            self.try_input(input)?;
        }
        let Some((_, recording)) = self.last.clone() else { return Ok(None) };
        let points = recording.points(self.checker.lab.config.options)?;
        Ok(Some(Trace { points, result: recording.result.clone(), recording }))
    }

    fn test(
        &mut self,
        recording: &Arc<Recording>,
        events: &HashSet<u64>,
        pause: Pause,
    ) -> Result<TestReport<Fault>> {
        let options = self.checker.lab.config.options;
        let checked =
            self.check(recording, Scope { first_checkpoint: 1, events, options, pause })?;
        let coverage = checked.result.coverage.clone();
        let is_whole = coverage.unreached_points == 0 && checked.result.status == Status::Checked;
        Ok(TestReport {
            findings: faults(checked),
            images: coverage.images,
            failure_points: coverage.failure_points,
            is_whole,
        })
    }
}

impl Subject for UnexplainedRecoverer<'_> {
    type State = Tree;

    fn recover(&self, image: &CrashImage, isolation: Isolation) -> Result<Recovery<Tree>> {
        self.recoverer.recover(image, isolation)
    }

    fn is_crashed_at(&self, event: u64) -> bool {
        self.scope.events.contains(&event)
    }

    fn is_judged(&self, checkpoint: u32) -> bool {
        checkpoint >= self.scope.first_checkpoint
    }

    fn explains_findings(&self) -> bool {
        false
    }

    fn has_time_for(&self, _: Work) -> Result<bool> {
        (self.scope.pause)()
    }
}
