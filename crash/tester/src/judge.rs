//! The verdict on each operation, and a finding for each broken promise.

use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;

use anyhow::{Result, ensure};
use pmbench_model::{Digest, Image};
use pmbench_report::{
    BrokenPromise, Details, Finding, Frame, Location, Lost, Operation, Rule, StateText, TestResult,
    Verdict, diff,
};
use pmbench_trace::{Reader, Stacks};

use crate::blame::blame;
use crate::breach::{Bounds, Breach, Crash, breaches, distinct, forbids_between};
use crate::checked::Allowance;
use crate::explore::Exploration;
use crate::point::Points;
use crate::{Checked, Examined, Isolation, Options, Outcome, Promise, Subject};

pub struct Test<'a> {
    pub name: &'a str,
    /// What the media hold before the first event of the trace.
    pub start: Image,
    pub trace: Reader,
    pub options: Options,
    /// What [`Checked::sampled_kinds`] has had for earlier traces of the same test.
    pub sampled_kinds: HashSet<u64>,
}

struct Judge<'a, S: Subject> {
    exploration: &'a Exploration<'a, S>,
    stacks: &'a Stacks,
    checked: Checked<S::State>,
    /// The state of the running system before the first operation, and after each.
    history: Vec<S::State>,
    /// Where each state is in the result.
    states: HashMap<S::State, usize>,
    clean_outcomes: HashMap<Digest, Outcome<S::State>>,
    /// For each point that an operation answers for: its checkpoint, and whether the point ends it.
    owners: HashMap<usize, (u32, bool)>,
    damaged: HashSet<(usize, Digest)>,
}

/// `promises` has one for each operation of the trace. Each recovery takes a thread of `pool`.
/// If the subject's time ends before the trace is read, the result has no operation.
pub fn check<S: Subject>(
    mut test: Test,
    subject: &S,
    promises: &[impl Promise<S::State>],
    pool: &rayon::ThreadPool,
) -> Result<Checked<S::State>> {
    let name = test.name;
    let Some(points) = Points::find(subject, &mut test)? else {
        return Ok(TestResult::skipped(name, "the time limit was reached first".into()).into());
    };
    let operations = points.operations.clone();
    ensure!(!operations.is_empty(), "{name} has no operation, so no image was checked");
    ensure!(
        operations.len() == promises.len(),
        "the trace of {name} does not have the test's checkpoints"
    );
    log::info!("{name}: recovering the images of {} failure points", points.all.len());
    let mut exploration = Exploration::new(subject, points, test.options, pool);
    exploration.sampled_kinds = std::mem::take(&mut test.sampled_kinds);
    exploration.explore()?;
    let result = TestResult {
        name: name.into(),
        coverage: exploration.coverage(name),
        ..TestResult::default()
    };
    let checked = Checked::from(result);
    let (states, clean_outcomes, owners, damaged) = Default::default();
    let mut judge = Judge {
        exploration: &exploration,
        stacks: test.trace.stacks(),
        checked,
        history: Vec::new(),
        states,
        clean_outcomes,
        owners,
        damaged,
    };
    for (operation, promise) in operations.into_iter().zip(promises) {
        judge.operation(operation, promise)?;
    }
    let Judge { mut checked, owners, damaged, .. } = judge;
    for (index, point) in std::mem::take(&mut exploration.points.all).into_iter().enumerate() {
        checked.sampled_kinds.extend(point.sampled_kind);
        let Some(&(checkpoint, is_end)) = owners.get(&index) else { continue };
        let recovered =
            point.images.into_iter().filter(|image| exploration.recovery(image).is_some());
        let images = recovered
            .map(|image| (damaged.contains(&(index, image.digest())), image))
            .map(|(is, it)| (it, is));
        checked.examined.push(Examined {
            at: point.at,
            checkpoint,
            is_end,
            images: images.collect(),
        });
    }
    Ok(checked)
}

impl<'a, S: Subject> Judge<'a, S> {
    fn crashes(&self, points: RangeInclusive<usize>) -> Vec<Crash<'a, S::State>> {
        let exploration = self.exploration;
        let images = points.flat_map(|point| {
            exploration.points.all[point].images.iter().map(move |image| (point, image))
        });
        images
            .filter_map(|(point, image)| {
                Some(Crash {
                    point,
                    at: &exploration.points.all[point].at,
                    image,
                    recovery: exploration.recovery(image)?,
                })
            })
            .collect()
    }

    fn operation(
        &mut self,
        points: RangeInclusive<usize>,
        promise: &impl Promise<S::State>,
    ) -> Result<()> {
        let (first, last) = points.clone().into_inner();
        let (starts, ends, all) =
            (self.crashes(first..=first), self.crashes(last..=last), self.crashes(points));
        let in_order =
            |crashes: &[Crash<S::State>]| crashes.first().and_then(Crash::state).cloned();
        if self.history.is_empty() {
            self.history.extend(in_order(&starts));
        }
        self.history.extend(promise.running_state().or_else(|| in_order(&ends)));
        let [start, end] = [first, last].map(|at| self.exploration.points.all[at].at.site);
        let checkpoint = start.operation.unwrap_or_default();
        if !self.exploration.subject.is_judged(checkpoint) {
            return Ok(());
        }
        // What fails at the checkpoint is the fault of the operation before, unless
        // it has left this one without a state to start from, or with images unchecked.
        let chosen: usize = self.exploration.points.all[first + 1..=last]
            .iter()
            .map(|point| point.images.len())
            .sum();
        let is_whole = starts.len() + chosen == all.len() && !distinct(&starts).is_empty();
        let follows_another = first > 0 && self.exploration.points.all[first - 1].is_in_operation();
        let own = &all[if follows_another && is_whole { starts.len() } else { 0 }..];
        let bounds = Bounds::new(promise, [&starts, &ends], &self.history);
        let (mut verdict, breaches) = breaches(promise, &bounds, [own, &ends]);
        let own_points = &self.exploration.points.all[first + 1..=last];
        let is_unfinished = own_points.iter().any(|point| point.is_unreached());
        if verdict == Verdict::Atomic && is_unfinished {
            verdict = Verdict::Unfinished;
        }
        for crash in own {
            self.owners.entry(crash.point).or_insert((checkpoint, crash.point == last));
            if bounds.is_damaged(promise, crash.state(), crash.point == last) {
                self.damaged.insert((crash.point, crash.image.digest()));
            }
        }
        let within = forbids_between(promise).then(|| {
            let seen = distinct(&all).into_iter().chain(bounds.passed);
            seen.filter(|state| !bounds.is_damaged(promise, Some(state), false)).cloned().collect()
        });
        let allowance = Allowance { within, is_durable: promise.is_durable() };
        self.checked.allowances.insert(checkpoint, allowance);
        let findings =
            breaches.iter().map(|breach| self.finding(checkpoint, promise.label(), breach));
        let findings = findings.collect::<Result<Vec<_>>>()?;
        let (state_names, final_state_names) =
            (self.names(checkpoint, &all), self.names(checkpoint, &ends));
        // The running system's state is then a final one too, which no image has.
        let is_unstored = breaches.iter().any(|breach| breach.damage.rule() == Rule::LostOperation);
        let unstored = usize::from(is_unstored);
        self.checked.result.operations.push(Operation {
            test: self.checked.result.name.clone(),
            checkpoint,
            label: promise.label().into(),
            verdict,
            states: state_names.len() + unstored,
            final_states: final_state_names.len() + unstored,
            breaks_promise: !findings.is_empty(),
            is_unfinished,
            findings,
            state_names,
            final_state_names,
            first_event: start.event,
            last_event: end.event,
        });
        Ok(())
    }

    /// A state is named after the checkpoint at which it first appears.
    fn names(&mut self, checkpoint: u32, crashes: &[Crash<S::State>]) -> Vec<String> {
        let (texts, mut indices) = (&mut self.checked.result.states, Vec::new());
        let (known, mut seen) = (texts.len(), HashSet::new());
        for (crash, state) in crashes.iter().filter_map(|crash| Some((crash, crash.state()?))) {
            let index = *self.states.entry(state.clone()).or_insert_with(|| {
                let name = format!("c{checkpoint}s{}", texts.len() - known);
                texts.push(StateText { name, text: state.to_string(), in_program_order: false });
                self.checked.states.push(state.clone());
                texts.len() - 1
            });
            self.checked.state_numbers.insert(crash.image.digest(), index);
            texts[index].in_program_order |= crash.image.incomplete_units() == 0;
            if seen.insert(index) {
                indices.push(index);
            }
        }
        indices.into_iter().map(|index| texts[index].name.clone()).collect()
    }

    /// Returns its id. A store that stays in flight spoils the later operations too, and is one finding.
    fn finding(
        &mut self,
        checkpoint: u32,
        label: &str,
        breach: &Breach<S::State>,
    ) -> Result<String> {
        let (&Crash { at, image, recovery, .. }, subject) =
            (breach.witness, self.exploration.subject);
        let blame = blame(self.exploration, (at, image, recovery), self.stacks)?;
        let result = &mut self.checked.result;
        let rule = breach.damage.rule();
        let first_lost = |lost: &[Lost]| lost.first().map(|lost| lost.event);
        let is_same = |other: &&Finding| {
            other.rule == rule
                && first_lost(&other.lost)
                    .is_some_and(|event| Some(event) == first_lost(&blame.lost))
        };
        if let Some(same) = result.findings.iter().find(is_same) {
            log::debug!("operation {checkpoint} loses the same store as {}", same.id);
            return Ok(same.id.clone());
        }
        let witness = at.image(image);
        let clean = match self.clean_outcomes.get(&image.digest()) {
            Some(known) => Some(known.clone()),
            None => self.exploration.recover_again(&witness, Isolation::Clean)?,
        };
        let confirmed = clean.as_ref().is_some_and(|clean| clean.is_like(&recovery.outcome));
        let broken = BrokenPromise {
            run: result.name.clone(),
            checkpoint,
            label: label.into(),
            damage: breach.damage.clone(),
        };
        let location = subject.own_frame(&blame.stack).map(Location::from).unwrap_or_default();
        // A lost store has its stack with it.
        let stack = if blame.lost.is_empty() { blame.stack } else { Vec::new() };
        let mut finding = Finding {
            id: format!("{}.{checkpoint}.{}", result.name, rule.name()),
            location,
            test: result.name.clone(),
            checkpoint: Some(checkpoint),
            event: Some(at.site.event),
            confirmed,
            outcome: recovery.outcome.to_string(),
            diff: breach.diff.clone(),
            stack: stack.into_iter().map(Frame).collect(),
            lost: blame.lost,
            log: recovery.log.clone(),
            shows_damage: true,
            ..Finding::new(rule, Details::BrokenPromise(broken))
        };
        // Then no result of this subject can be trusted, so it stays an error.
        if let Some(clean) = clean.as_ref().filter(|_| !confirmed) {
            log::info!("{}: a second recovery of its crash image has another outcome", finding.id);
            finding.rule = Rule::Unrepeatable;
            finding.diff = diff(
                ("at first", &finding.outcome),
                ("where nothing has run before", &clean.to_string()),
            );
        }
        self.clean_outcomes.extend(clean.map(|clean| (image.digest(), clean)));
        self.checked.witnesses.push((finding.id.clone(), witness));
        Ok(result.findings.push_mut(finding).id.clone())
    }
}
