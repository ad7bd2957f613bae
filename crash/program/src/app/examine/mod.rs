//! Checks the crash images of one trace, and then crashes some of their recoveries in turn.

mod later_crash;
mod unlogged;

use std::collections::{BTreeSet, HashMap, HashSet};

use anyhow::Result;
use pmbench_host::interrupt;
use pmbench_model::{CrashImage, LineSet};
use pmbench_report::{Finding, LaterCrash, Operation, Role, Rule, TestResult, diff};
use pmbench_rules::failure::History;
use pmbench_tester::Test;
use pmbench_trace::Stack;
use rayon::ThreadPool;

use super::config::Config;
use super::promise::OperationPromise;
use super::reads::{Context, Earlier, Faults};
use super::recover::{Pace, Recoverer};
use super::shell::Shell;
use super::trace::Trace;
use crate::ledger::{Ledger, RawFinding};
use crate::places::{Places, name_files_of, source};

pub(super) struct Examiner<'a> {
    pub(super) config: &'a Config,
    pub(super) shell: &'a Shell,
    pub(super) threads: &'a ThreadPool,
    pub(super) pace: Pace<'a>,
    /// The events of the only failure points that are wanted.
    pub(super) only_at: Option<&'a HashSet<u64>>,
    pub(super) ledger: Ledger,
    pub(super) tally: Tally,
}

#[derive(Default)]
pub(super) struct Tally {
    /// A command of `then` that fails without any crash.
    pub(super) failing_then: Option<String>,
    pub(super) has_unseen_reads: bool,
    pub(super) harmless_races: BTreeSet<Stack>,
    /// The kinds of the recoveries that were chosen to be crashed.
    kinds: HashSet<u64>,
    chosen_by_operation: HashMap<u32, usize>,
    /// See [`Test::sampled_kinds`].
    sampled_kinds: HashSet<u64>,
}

/// The first crash, for the recoveries that are crashed after it.
#[derive(Clone, Copy)]
struct Within<'a> {
    earlier: &'a Earlier<'a>,
    histories: &'a [&'a History],
    checkpoint: u32,
    event: u64,
}

impl<'a> Examiner<'a> {
    pub(super) fn recoverer<'b>(&self, histories: Vec<&'b History>) -> Recoverer<'b>
    where
        'a: 'b,
    {
        let (may_crash, known) = (histories.len() < self.config.crashes, Default::default());
        let mut changed = LineSet::default();
        changed.extend(histories.iter().map(|history| history.changed()));
        Recoverer {
            config: self.config,
            shell: self.shell,
            lines: changed.lines().collect(),
            changed,
            histories,
            may_crash,
            pace: self.pace,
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
        if result.operations.iter().any(|operation| operation.breaks_promise) {
            self.ledger.mark_unlogged(&unlogged::unlogged_stores(trace, &self.shell.tracer)?);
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
        let (start, options) = (trace.start.clone(), self.config.options);
        let test = Test {
            name: &result.name,
            start,
            trace: trace.reader()?,
            options,
            sampled_kinds: self.tally.sampled_kinds.clone(),
        };
        let mut checked = pmbench_tester::check(test, &recoverer, promises, self.threads)?;
        let mut own = std::mem::take(&mut checked.result);
        let witnesses = std::mem::take(&mut checked.witnesses);
        let examined = &checked.examined;
        self.tally.sampled_kinds.extend(&checked.sampled_kinds);
        let (findings, operations) = (std::mem::take(&mut own.findings), own.operations.clone());
        match within {
            None => {
                own.operations.iter_mut().for_each(|operation| operation.findings.clear());
                *result = own;
            }
            Some(_) => result.coverage.add(&own.coverage),
        }
        for (mut finding, (_, image)) in findings.into_iter().zip(witnesses) {
            // No image lacks a store, since the store has yet to come.
            let promise =
                finding.checkpoint.and_then(|number| promises.get(number.checked_sub(1)? as usize));
            if let Some(promise) = promise.filter(|_| finding.rule == Rule::LostOperation) {
                finding = finding
                    .at(Places(&self.shell.tracer).related(Role::Stored, promise.late_store));
            }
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
        let context = Context {
            history: &trace.history,
            earlier: within.map(|within| within.earlier),
            recoverer: &recoverer,
            is_durable: within.is_none() && self.config.promise.is_durable(),
        };
        // This takes no recovery, so only an interrupt ends it.
        for point in examined
            .iter()
            .take_while(|_| !(interrupt::is_requested() && self.shell.clock.is_over()))
        {
            self.threads.install(|| faults.examine(point, context));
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
                shows_damage: evidence.shows_damage(&recoverer)?,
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

        if recoverer.may_crash {
            self.crash_recoveries(&checked, promises, &recoverer, within, result)?;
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
        name_files_of(&mut finding, image.files());
        if let Some(Within { checkpoint, event, histories, .. }) = within {
            let crash = LaterCrash { number: histories.len() + 1, checkpoint };
            finding.move_to_later_crash(crash, event);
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
}
