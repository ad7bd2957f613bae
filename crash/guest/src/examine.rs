//! Checks the crash images of one trace, and then crashes some of their recoveries in turn.

use std::collections::{HashMap, HashSet};

use anyhow::Result;
use pmbench_agent::Request;
use pmbench_model::{Choice, CrashImage, Digest, Image};
use pmbench_report::{Coverage, Finding, LaterCrash, TestResult};
use pmbench_tester::{
    Checked, Examined, Isolation, Options, Progress, Promise, Recovery, Strategy, Subject, Test,
    Work,
};
use pmbench_trace::Symbol;
use rayon::ThreadPool;

use crate::{GuestPool, Traced, read_trace};

/// For each operation and depth, one recovery is crashed for so many images of the cap. Each failure
/// point of a recovery has a cap that is so many times smaller.
const IMAGES_PER_CRASHED_RECOVERY: usize = 8;
/// The two extreme images, and one more.
const LEAST_IMAGES: usize = 3;

pub struct Examiner<'a> {
    pub lab: &'a GuestPool<'a>,
    pub pool: &'a ThreadPool,
    pub options: Options,
    /// How many follow each other; all but the first are within a recovery.
    pub crashes: usize,
    /// Has a guest trace a recovery as one operation.
    pub recovery: Request,
    /// Adds to a finding what only the caller can tell.
    pub explain: &'a (dyn Fn(&mut Finding, Evidence) -> Result<()> + Sync),
}

/// What a finding stems from.
pub struct Evidence<'a> {
    pub image: &'a CrashImage,
    /// The run that was crashed last, and its trace as the finding's event counts in it.
    pub traced: &'a Traced,
    pub trace: &'a [u8],
    /// That run is a recovery.
    pub is_recovery: bool,
}

/// The crashes within the recoveries of one test.
struct LaterCrashes<'a, S> {
    examiner: &'a Examiner<'a>,
    subject: AtEveryPoint<'a, S>,
    name: &'a str,
    traced_images: HashSet<Digest>,
    /// The number of the crash, and the kind of the recovery that it has hit.
    kinds: HashSet<(usize, u64)>,
    coverage: Coverage,
    findings: Vec<(Finding, CrashImage)>,
}

/// What a crashed recovery must keep to: all that the first crash had to.
struct RecoveryPromise<'a, S> {
    operation: &'a dyn Promise<S>,
    /// The first crash: the checkpoint of its operation, and its event.
    checkpoint: u32,
    event: u64,
    is_end: bool,
    allowed: Option<Vec<S>>,
}

/// A subject that is crashed at every point of a recovery, whichever points of the test it wants.
struct AtEveryPoint<'a, S>(&'a S);

impl Examiner<'_> {
    /// The trace starts with the contents of the media.
    pub fn examine<S: Subject>(
        &self,
        name: &str,
        (traced, trace): (&Traced, &[u8]),
        subject: &S,
        promises: &[impl Promise<S::State>],
    ) -> Result<Checked<S::State>> {
        let (start, sampled_kinds) = Default::default();
        let reader = read_trace(trace)?;
        let test = Test { name, start, trace: reader, options: self.options, sampled_kinds };
        let mut checked = pmbench_tester::check(test, subject, promises, self.pool)?;
        for (finding, (_, image)) in checked.result.findings.iter_mut().zip(&checked.witnesses) {
            (self.explain)(finding, Evidence { image, traced, trace, is_recovery: false })?;
        }
        if self.crashes < 2 {
            return Ok(checked);
        }
        let (traced_images, kinds, coverage, findings) = Default::default();
        let subject = AtEveryPoint(subject);
        let mut later = LaterCrashes {
            examiner: self,
            subject,
            name,
            traced_images,
            kinds,
            coverage,
            findings,
        };
        later.crash_recoveries(&checked, 2, &|point, image| RecoveryPromise {
            operation: &promises[point.checkpoint as usize - 1],
            checkpoint: point.checkpoint,
            event: point.at.site.event,
            is_end: point.is_end,
            allowed: checked.allowed_after(point, image),
        })?;
        let LaterCrashes { mut coverage, findings, .. } = later;
        coverage.capped |= coverage.spared_recoveries + coverage.unreached_recoveries > 0;
        checked.result.coverage.add(&coverage);
        for (finding, image) in findings {
            checked.witnesses.push((finding.id.clone(), image));
            add_finding(&mut checked.result, finding);
        }
        Ok(checked)
    }
}

type PromiseFor<'a, 'p, S> = &'a dyn Fn(&Examined, &Choice) -> RecoveryPromise<'p, S>;

impl<S: Subject> LaterCrashes<'_, S> {
    /// `number` is 2 for the second crash.
    fn crash_recoveries(
        &mut self,
        checked: &Checked<S::State>,
        number: usize,
        promise_for: PromiseFor<S::State>,
    ) -> Result<()> {
        let Examiner { lab, pool, options, recovery, .. } = self.examiner;
        let is_exhaustive = options.strategy == Strategy::Exhaustive;
        let most = options.max_images.div_ceil(IMAGES_PER_CRASHED_RECOVERY);
        let mut crashed_by_operation = HashMap::<u32, usize>::new();
        for (point, image) in candidates(checked) {
            if !self.traced_images.insert(image.digest()) {
                continue;
            }
            let crashed = crashed_by_operation.entry(point.checkpoint).or_default();
            if *crashed == most {
                self.coverage.spared_recoveries += 1;
                continue;
            }
            let start = point.at.image(image).to_image();
            let traced = match self.subject.has_time_for(Work::Search)? {
                true => Some(pool.install(|| lab.tracer().trace(recovery, &start))),
                false => None,
            };
            let has_time = self.subject.has_time_for(Work::Explanation)?;
            let Some(traced) = traced.filter(|_| has_time).transpose()? else {
                self.coverage.unreached_recoveries += 1;
                continue;
            };
            if !traced.reply.as_ref().is_ok_and(|reply| reply.error.is_none()) {
                log::info!("a recovery that has worked before fails under the tracer");
                self.coverage.spared_recoveries += 1;
                continue;
            }
            let Some(kind) = traced.kind_of_writes()? else { continue };
            if self.kinds.insert((number, kind)) || is_exhaustive {
                *crashed += 1;
                self.crash_recovery(start, &traced, number, promise_for(point, image))?;
            }
        }
        Ok(())
    }

    fn crash_recovery(
        &mut self,
        start: Image,
        traced: &Traced,
        number: usize,
        promise: RecoveryPromise<S::State>,
    ) -> Result<()> {
        let Examiner { lab, pool, mut options, crashes, explain, .. } = *self.examiner;
        let smaller = (options.max_images / IMAGES_PER_CRASHED_RECOVERY).max(LEAST_IMAGES);
        options.max_images = options.max_images.min(smaller);
        log::debug!("crashing the recovery of an image from before event {}", promise.event);
        let trace = &traced.named(lab, &Image::default())?;
        let (name, sampled_kinds) = (self.name, HashSet::new());
        let test = Test { name, start, trace: read_trace(trace)?, options, sampled_kinds };
        let promises = [promise];
        let mut checked = pmbench_tester::check(test, &self.subject, &promises, pool)?;
        let [promise] = &promises;
        self.coverage.add(&checked.result.coverage);
        self.coverage.crashed_recoveries += 1;
        let witnesses = std::mem::take(&mut checked.witnesses);
        for (mut finding, (_, image)) in checked.result.findings.drain(..).zip(witnesses) {
            explain(&mut finding, Evidence { image: &image, traced, trace, is_recovery: true })?;
            let checkpoint = promise.checkpoint;
            finding.move_to_later_crash(LaterCrash { number, checkpoint }, promise.event);
            finding.id =
                format!("{}.{checkpoint}.crash-{number}.{}", self.name, finding.rule.name());
            if self.findings.iter().all(|(known, _)| known.id != finding.id) {
                self.findings.push((finding, image));
            }
        }
        if number == crashes {
            return Ok(());
        }
        let inherited =
            |_: &_, _: &_| RecoveryPromise { allowed: promise.allowed.clone(), ..*promise };
        self.crash_recoveries(&checked, number + 1, &inherited)
    }
}

/// The sound images whose recoveries are likely to have the most to do. The last image of a state
/// has the most to undo, and its first one the most to redo. The latest come first, since the
/// fewest states are allowed once an operation has returned.
fn candidates<S: Clone>(checked: &Checked<S>) -> Vec<(&Examined, &Choice)> {
    let mut sound = Vec::new();
    for point in &checked.examined {
        let images = point.images.iter().filter(|(_, is_damaged)| !is_damaged);
        sound.extend(images.map(|(image, _)| (point, image)));
    }
    let mut first_and_last = HashMap::new();
    for (at, (_, image)) in sound.iter().enumerate() {
        first_and_last.entry(checked.state_number(image)).or_insert([at; 2])[1] = at;
    }
    let mut chosen = Vec::from_iter(first_and_last.into_values().flatten());
    chosen.sort_unstable();
    chosen.into_iter().rev().map(|at| sound[at]).collect()
}

/// It counts against the operation that the first crash has interrupted.
fn add_finding(result: &mut TestResult, finding: Finding) {
    let own = result.operations.iter_mut().find(|it| Some(it.checkpoint) == finding.checkpoint);
    if let Some(operation) = own {
        let verdict = finding.rule.verdict().unwrap_or(pmbench_report::Verdict::NotAtomic);
        operation.verdict = operation.verdict.max(verdict);
        operation.breaks_promise = true;
        operation.findings.push(finding.id.clone());
    }
    result.findings.push(finding);
}

impl<S: Eq> Promise<S> for RecoveryPromise<'_, S> {
    fn label(&self) -> &str {
        ""
    }

    fn is_atomic(&self) -> bool {
        false
    }

    fn is_durable(&self) -> bool {
        false
    }

    fn lacks_at_end(&self, _: &S) -> Option<String> {
        None
    }

    fn lacks_throughout(&self, state: &S) -> Option<String> {
        if let Some(allowed) = &self.allowed {
            return (!allowed.contains(state)).then(String::new);
        }
        let at_end = || self.operation.lacks_at_end(state).filter(|_| self.is_end);
        self.operation.lacks_throughout(state).or_else(at_end)
    }

    fn running_state(&self) -> Option<S> {
        None
    }
}

impl<S: Subject> Subject for AtEveryPoint<'_, S> {
    type State = S::State;

    const NAMES_LOST_STORES: bool = S::NAMES_LOST_STORES;

    fn recover(&self, image: &CrashImage, isolation: Isolation) -> Result<Recovery<S::State>> {
        self.0.recover(image, isolation)
    }

    fn has_time_for(&self, work: Work) -> Result<bool> {
        self.0.has_time_for(work)
    }

    fn on_progress(&self, progress: Progress) {
        self.0.on_progress(progress);
    }

    fn own_frame<'a>(&self, stack: &'a [Symbol]) -> Option<&'a Symbol> {
        self.0.own_frame(stack)
    }
}
