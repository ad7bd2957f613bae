//! Checks the crash images of one trace, and then crashes some of their recoveries in turn.

use std::collections::{BTreeSet, HashSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use anyhow::Result;
use pmbench_host::interrupt;
use pmbench_model::{Choice, CrashImage};
use pmbench_report::{Damage, Details, Finding, LaterCrash, Operation, Rule, TestResult, diff};
use pmbench_rules::failure::{Crash, History};
use pmbench_tester::{Checked, Examined, Promise, Strategy};
use pmbench_trace::{Mark, Span, Stack};
use rayon::ThreadPool;

use super::config::{Config, Promised};
use super::pool::Pool;
use super::reads::{Earlier, Faults};
use super::record::{Recording, Trace};
use super::recover::{Recovered, Recoverer};
use super::shell::Shell;
use crate::ledger::{Ledger, RawFinding};
use crate::places::{Places, source};

/// For each operation and depth, one recovery is crashed for so many images of the cap.
const IMAGES_PER_CRASHED_RECOVERY: usize = 8;

pub(super) struct Examiner<'a> {
    pub(super) config: &'a Config,
    pub(super) shell: &'a Shell,
    pub(super) threads: &'a ThreadPool,
    pub(super) on_recovery: &'a (dyn Fn() + Sync),
    /// The events of the only failure points that are wanted.
    pub(super) only_at: Option<&'a HashSet<u64>>,
    pub(super) ledger: Ledger,
    pub(super) tally: Tally,
}

#[derive(Default)]
pub(super) struct Tally {
    pub(super) crashed_recoveries: u64,
    /// Kinds of recovery that were not crashed, for the cap.
    pub(super) spared_recoveries: u64,
    pub(super) has_unseen_reads: bool,
    pub(super) harmless_races: BTreeSet<Stack>,
    kinds: HashSet<u64>,
}

/// What one operation, or one crashed recovery, must keep to.
pub(super) struct OperationPromise {
    pub(super) label: String,
    pub(super) promised: Promised,
    /// The only states that a crashed recovery may end in.
    pub(super) allowed: Option<Vec<String>>,
}

/// The first crash, for the recoveries that are crashed after it.
#[derive(Clone, Copy)]
struct Within<'a> {
    earlier: &'a Earlier<'a>,
    histories: &'a [&'a History],
    checkpoint: u32,
    event: u64,
}

impl Promise<String> for OperationPromise {
    fn label(&self) -> &str {
        &self.label
    }

    fn is_atomic(&self) -> bool {
        self.promised == Promised::Atomic
    }

    fn is_durable(&self) -> bool {
        self.promised.is_durable()
    }

    fn lacks_at_end(&self, _: &String) -> Option<String> {
        None
    }

    fn lacks_throughout(&self, state: &String) -> Option<String> {
        self.allowed.as_ref().filter(|allowed| !allowed.contains(state)).map(|_| String::new())
    }

    fn running_state(&self) -> Option<String> {
        None
    }
}

impl<'a> Examiner<'a> {
    pub(super) fn recoverer<'b>(&self, histories: Vec<&'b History>) -> Recoverer<'b>
    where
        'a: 'b,
    {
        let (may_crash, known) = (histories.len() < self.config.crashes, Default::default());
        Recoverer {
            shell: self.shell,
            command: &self.config.recover,
            histories,
            may_crash,
            on_recovery: self.on_recovery,
            only_at: self.only_at,
            known,
        }
    }

    /// Its findings go to the ledger.
    pub(super) fn test(
        &mut self,
        name: &str,
        trace: &Trace,
        promises: &[OperationPromise],
    ) -> Result<TestResult> {
        let mut result = TestResult { name: name.into(), ..TestResult::default() };
        self.examine(trace, promises, None, &mut result)?;
        for operation in &mut result.operations {
            operation.breaks_promise = !operation.findings.is_empty();
        }
        Ok(result)
    }

    fn examine(
        &mut self,
        trace: &Trace,
        promises: &[OperationPromise],
        within: Option<Within>,
        result: &mut TestResult,
    ) -> Result<()> {
        let histories =
            [within.map_or(&[][..], |within| within.histories), &[&trace.history]].concat();
        let recoverer = self.recoverer(histories.clone());
        let Checked { result: mut own, witnesses, examined } = pmbench_tester::check(
            &result.name,
            &recoverer,
            trace.reader()?,
            promises,
            self.config.options,
            self.threads,
        )?;
        let (findings, operations) = (std::mem::take(&mut own.findings), own.operations.clone());
        match within {
            None => {
                own.operations.iter_mut().for_each(|operation| operation.findings.clear());
                *result = own;
            }
            Some(_) => result.coverage.add(&own.coverage),
        }
        for (finding, (_, image)) in findings.into_iter().zip(witnesses) {
            let broken =
                operations.iter().filter(|operation| operation.findings.contains(&finding.id));
            let checkpoints = broken.map(|operation| operation.checkpoint).collect();
            self.add(
                Finding { source: source(&finding.location), ..finding },
                image,
                checkpoints,
                within,
                result,
            );
        }

        let mut faults = Faults::default();
        for point in &examined {
            interrupt::check()?;
            let is_durable = within.is_none() && self.config.promise.is_durable();
            faults.examine(
                point,
                &trace.history,
                within.map(|within| within.earlier),
                &recoverer,
                is_durable,
            );
        }
        for evidence in faults.all.values() {
            let Some(recovered) = recoverer.recovered(evidence.image.digest()) else { continue };
            let (outcome, log) = (recovered.outcome.to_string(), recovered.log.clone());
            let in_order = recoverer
                .recovered(evidence.point.at.everything().digest())
                .map(|it| it.outcome.to_string());
            let diff = in_order
                .map(|good| diff(("if nothing is lost", &good), ("after the crash", &outcome)));
            let (checkpoint, event) =
                (Some(evidence.point.checkpoint), Some(evidence.point.at.site.event));
            let finding = evidence.finding(&Places(&self.shell.tracer));
            let finding = Finding {
                checkpoint,
                event,
                outcome,
                log,
                diff: diff.unwrap_or_default(),
                ..finding
            };
            self.add(
                finding,
                evidence.point.at.image(evidence.image),
                evidence.checkpoints.clone(),
                within,
                result,
            );
        }
        let is_harmless = |stack: &&Stack| faults.all.keys().all(|(_, faulty)| faulty != *stack);
        self.tally.harmless_races.extend(faults.harmless_races.iter().filter(is_harmless));
        self.tally.has_unseen_reads |=
            examined.iter().flat_map(|point| &point.images).any(|(image, _)| {
                recoverer
                    .recovered(image.digest())
                    .is_some_and(|it| it.reading.is_none() && it.outcome.state().is_some())
            });

        for points in examined
            .chunk_by(|one, next| one.checkpoint == next.checkpoint)
            .filter(|_| recoverer.may_crash)
        {
            let inherited = within.map(|_| promises[0].allowed.clone());
            for (point, image) in self.choose(points, &recoverer) {
                let allowed = inherited
                    .clone()
                    .unwrap_or_else(|| self.allowed(&examined, point, image, &recoverer));
                self.crash_recovery(
                    (point, image, allowed),
                    &recoverer,
                    &histories,
                    within,
                    result,
                )?;
            }
        }
        Ok(())
    }

    fn add(
        &mut self,
        mut finding: Finding,
        image: CrashImage,
        mut checkpoints: BTreeSet<u32>,
        within: Option<Within>,
        result: &mut TestResult,
    ) {
        finding.test = result.name.clone();
        if let Some(Within { checkpoint, event, histories, .. }) = within {
            finding.later_crash = Some(LaterCrash { number: histories.len() + 1, checkpoint });
            // All that a crashed recovery promises is to end in a state of the first crash.
            if let (Rule::LostData, Details::BrokenPromise(broken)) =
                (finding.rule, &mut finding.details)
            {
                broken.damage = Damage::NewState;
                finding.rule = broken.damage.rule();
            }
            finding.checkpoint = Some(checkpoint);
            finding.event = Some(event);
            checkpoints = [checkpoint].into();
        }
        let verdict = finding.rule.verdict();
        let id = self.ledger.add(RawFinding { finding, caller: None, image: Some(image) });
        for Operation { findings, verdict: worst, .. } in
            result.operations.iter_mut().filter(|it| checkpoints.contains(&it.checkpoint))
        {
            *worst = verdict.map_or(*worst, |verdict| verdict.max(*worst));
            findings.extend(id.clone().filter(|id| !findings.contains(id)));
        }
    }

    /// Sound images of one operation whose recoveries are worth crashing: one of each kind.
    /// The latest come first, since the fewest states are allowed once it has returned.
    fn choose<'b>(
        &mut self,
        points: &'b [Examined],
        recoverer: &Recoverer,
    ) -> Vec<(&'b Examined, &'b Choice)> {
        let (options, mut chosen) = (self.config.options, Vec::new());
        let is_exhaustive = options.strategy == Strategy::Exhaustive;
        for (point, (image, is_damaged)) in points
            .iter()
            .rev()
            .flat_map(|point| point.images.iter().map(move |image| (point, image)))
        {
            let recovered = recoverer
                .recovered(image.digest())
                .filter(|it| !is_damaged && !it.stacks.is_empty() && it.outcome.state().is_some());
            // Without a pool, it would crash the creation of one.
            let Some(recovered) = recovered.filter(|_| point.at.image(image).length() > 0) else {
                continue;
            };
            let kind = (
                recoverer.histories.len(),
                kind(point, image, &recovered),
                is_exhaustive.then(|| image.digest()),
            );
            if self
                .tally
                .kinds
                .insert(BuildHasherDefault::<DefaultHasher>::default().hash_one(kind))
            {
                chosen.push((point, image));
            }
        }
        let most = options.max_images.div_ceil(IMAGES_PER_CRASHED_RECOVERY);
        if chosen.len() > most {
            fastrand::Rng::with_seed(options.seed).shuffle(&mut chosen);
            log::info!("crashing only {most} of {} kinds of recovery, for the cap", chosen.len());
            self.tally.spared_recoveries += chosen.drain(most..).len() as u64;
        }
        chosen
    }

    /// The states that the promise allows where the first crash has left this image.
    fn allowed(
        &self,
        all: &[Examined],
        point: &Examined,
        image: &Choice,
        recoverer: &Recoverer,
    ) -> Option<Vec<String>> {
        let state = |image: &Choice| recoverer.recovered(image.digest())?.outcome.state().cloned();
        match self.config.promise {
            Promised::Durable | Promised::Atomic if point.is_end => {
                Some(Vec::from_iter(state(image)))
            }
            Promised::Atomic => {
                let is_near = |it: &&Examined| {
                    it.checkpoint == point.checkpoint
                        || (it.is_end && it.checkpoint + 1 == point.checkpoint)
                };
                let images = all
                    .iter()
                    .filter(is_near)
                    .flat_map(|it| &it.images)
                    .filter(|(_, is_damaged)| !is_damaged);
                Some(Vec::from_iter(BTreeSet::from_iter(
                    images.filter_map(|(image, _)| state(image)),
                )))
            }
            _ => None,
        }
    }

    fn crash_recovery(
        &mut self,
        (point, image, allowed): (&Examined, &Choice, Option<Vec<String>>),
        recoverer: &Recoverer,
        histories: &[&History],
        within: Option<Within>,
        result: &mut TestResult,
    ) -> Result<()> {
        let (contents, matters) = (point.at.image(image), |word| recoverer.matters(word));
        let pool = Pool::new(&self.shell.home, &contents)?;
        let mut recording = Recording::new(self.shell, &pool, &contents, Some(&matters))?;
        recording.command(&self.config.recover, Mark::Checkpoint(0), 0)?;
        let (trace, _, reading) = recording.finish()?;
        let Some(history) = histories.last() else { return Ok(()) };
        let (crash, before) =
            (Crash::new(history, &point.at, image), within.map(|within| within.earlier));
        let earlier = &Earlier { crash, observations: &reading.observations, before };
        let (checkpoint, event) =
            within.map_or((point.checkpoint, point.at.site.event), |it| (it.checkpoint, it.event));
        log::debug!("crashing the recovery of an image from before event {}", point.at.site.event);
        self.tally.crashed_recoveries += 1;
        let promise =
            OperationPromise { label: String::new(), promised: Promised::Recoverable, allowed };
        self.examine(
            &trace,
            &[promise],
            Some(Within { earlier, histories, checkpoint, event }),
            result,
        )
    }
}

/// Recoveries are of one kind if they store from the same stacks, and the program's own code
/// meets the loss of stores from the same stacks.
fn kind(
    point: &Examined,
    image: &Choice,
    recovered: &Recovered,
) -> (BTreeSet<Stack>, BTreeSet<Stack>) {
    let is_met = |span: Span| {
        recovered.reading.as_ref().is_some_and(|reading| {
            reading.overwritten.overlaps(span)
                || reading.observations.iter().any(|read| read.span().overlaps(span))
        })
    };
    let lost = point.at.incomplete(image).into_iter().flat_map(|unit| point.at.lost(image, unit));
    let met = lost.filter(|store| is_met(Span::new(store.address, store.bytes.into())));
    (recovered.stacks.clone(), met.map(|store| store.stack).collect())
}
