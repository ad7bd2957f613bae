//! The verdict on each operation, and a finding for each broken promise.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use anyhow::{Result, ensure};
use pmbench_model::{Choice, CrashImage, Digest, FailurePoint};
use pmbench_trace::{Reader, Stacks, Symbol};

use crate::blame::blame;
use crate::explore::Exploration;
use crate::*;

pub struct Checked {
    pub result: TestResult,
    /// The image of each finding, by its id.
    pub witnesses: Vec<(String, CrashImage)>,
}

/// One image at one failure point.
struct Crash<'a, S> {
    at: &'a FailurePoint,
    image: &'a Choice,
    recovery: &'a Recovery<S>,
}

struct Breach<'a, S> {
    rule: &'static str,
    witness: &'a Crash<'a, S>,
    message: String,
    diff: String,
}

struct Judge<'a, S: Subject> {
    exploration: &'a Exploration<'a, S>,
    stacks: &'a Stacks,
    checked: Checked,
    /// Where each state is in the result.
    states: HashMap<S::State, usize>,
    clean_outcomes: HashMap<Digest, Outcome<S::State>>,
}

/// `promises` has one for each operation of the trace. Each recovery takes a thread of `pool`.
pub fn check<S: Subject>(
    name: &str,
    subject: &S,
    mut trace: Reader,
    promises: &[impl Promise<S::State>],
    options: Options,
    pool: &rayon::ThreadPool,
) -> Result<Checked> {
    let mut exploration = Exploration::new(subject, &mut trace, options, pool)?;
    let operations = exploration.operations();
    ensure!(!operations.is_empty(), "{name} has no operation, so no image was checked");
    ensure!(
        operations.len() == promises.len(),
        "the trace of {name} does not have the test's checkpoints"
    );
    operations.iter().try_for_each(|operation| exploration.explore(operation.clone()))?;
    let result = TestResult {
        name: name.into(),
        coverage: exploration.coverage(name),
        ..TestResult::default()
    };
    let checked = Checked { result, witnesses: Vec::new() };
    let (states, clean_outcomes) = Default::default();
    let mut judge = Judge {
        exploration: &exploration,
        stacks: trace.stacks(),
        checked,
        states,
        clean_outcomes,
    };
    for (operation, promise) in operations.into_iter().zip(promises) {
        judge.operation(operation, promise)?;
    }
    Ok(judge.checked)
}

/// Unified, with a heading for each side.
pub fn diff((old_name, old): (&str, &str), (new_name, new): (&str, &str)) -> String {
    similar::TextDiff::from_lines(old, new)
        .unified_diff()
        .context_radius(1)
        .header(old_name, new_name)
        .to_string()
}

impl<S> Crash<'_, S> {
    fn state(&self) -> Option<&S> {
        self.recovery.outcome.state()
    }
}

/// Of the crashes that `show` something, the one that loses least, and what it shows.
fn witness<'a, S, T>(
    crashes: &'a [Crash<'a, S>],
    show: impl Fn(&'a Outcome<S>) -> Option<T>,
) -> Option<(&'a Crash<'a, S>, T)> {
    let showing = crashes.iter().filter_map(|crash| Some((crash, show(&crash.recovery.outcome)?)));
    showing.min_by_key(|(crash, _)| crash.at.incomplete(crash.image).len())
}

fn distinct<'a, S: Eq>(crashes: &'a [Crash<S>]) -> Vec<&'a S> {
    let mut states = Vec::new();
    for state in crashes.iter().filter_map(Crash::state) {
        if !states.contains(&state) {
            states.push(state);
        }
    }
    states
}

/// The verdict, whatever was promised, and the promises that are broken. A list
/// of crashes starts with the one that loses nothing.
fn breaches<'a, S: Eq + ToString>(
    promise: &impl Promise<S>,
    [starts, all, ends]: [&'a [Crash<'a, S>]; 3],
) -> (Verdict, Vec<Breach<'a, S>>) {
    let (before, after, mut found) = (distinct(starts), distinct(ends), Vec::new());
    let compare = |name: &str, good: Option<&S>, crash: &Crash<S>| {
        let texts = good.zip(crash.state()).map(|(good, bad)| (good.to_string(), bad.to_string()));
        texts.map(|(good, bad)| diff((name, &good), ("after the crash", &bad))).unwrap_or_default()
    };
    let mut add =
        |rule, witness, message, diff| found.push(Breach { rule, witness, message, diff });
    let mut verdict = if after.len() > 1 { Verdict::MultipleFinalStates } else { Verdict::Atomic };

    if let Some((crash, how)) =
        witness(all, |it| if let Outcome::Crash(how) = it { Some(how) } else { None })
    {
        verdict = Verdict::RecoveryCrash;
        add(
            verdict.name(),
            crash,
            format!("can leave an image that crashes or hangs the recovery: {how}"),
            String::new(),
        );
    }
    if let Some((crash, error)) =
        witness(all, |it| if let Outcome::Error(error) = it { Some(error) } else { None })
    {
        verdict = verdict.max(Verdict::ExtractionError);
        add(
            Verdict::ExtractionError.name(),
            crash,
            format!("can leave an image whose recovery fails: {error}"),
            String::new(),
        );
    }
    let lacks = |state: &S| promise.lacks_at_end(state);
    let is_never_stored = after.iter().all(|state| lacks(state).is_some());
    let lacking = witness(ends, |it| lacks(it.state()?));
    let differing = witness(ends, |it| {
        it.state().filter(|state| promise.is_durable() && Some(state) != after.first())
    });
    if let Some((crash, what)) = &lacking {
        let (rule, how) = if is_never_stored {
            ("lost-operation", "loses")
        } else {
            ("multiple-final-states", "can lose")
        };
        verdict = verdict.max(Verdict::MultipleFinalStates);
        let diff = compare("on the running system", Some(&promise.running_state()), crash);
        add(rule, *crash, format!("has returned, and a crash {how} it: {what}"), diff);
    }
    if let Some((crash, _)) = differing.filter(|_| lacking.is_none() || is_never_stored) {
        let message =
            format!("has returned, and a crash can leave {} different states", after.len());
        add(
            Verdict::MultipleFinalStates.name(),
            crash,
            message,
            compare("if nothing is lost", after.first().copied(), crash),
        );
    }
    // Without a state at either end, all others would count as in between.
    let is_between = |state: &&S| {
        !before.is_empty() && !after.is_empty() && !before.contains(state) && !after.contains(state)
    };
    let between = witness(all, |it| it.state().filter(is_between));
    verdict = verdict.max(if between.is_some() { Verdict::NotAtomic } else { Verdict::Atomic });
    if let Some((crash, _)) = between.filter(|_| promise.is_atomic()) {
        let diffs = [("before the operation", &before), ("after the operation", &after)];
        let diff = String::from_iter(
            diffs.map(|(name, states)| compare(name, states.first().copied(), crash)),
        );
        add(Verdict::NotAtomic.name(), crash, "can be left half done by a crash".into(), diff);
    } else if let Some((crash, what)) = witness(all, |it| {
        promise.lacks_throughout(it.state().filter(|state| !before.contains(state))?)
    }) {
        let diff = compare("before the operation", before.first().copied(), crash);
        add(
            "lost-data",
            crash,
            format!("can lose, in a crash, what was durable before it: {what}"),
            diff,
        );
    }
    (verdict, found)
}

impl<'a, S: Subject> Judge<'a, S> {
    fn crashes(&self, points: RangeInclusive<usize>) -> Vec<Crash<'a, S::State>> {
        let exploration = self.exploration;
        let images = exploration.points[points]
            .iter()
            .flat_map(|point| point.images.iter().map(|image| (&point.at, image)));
        images
            .filter_map(|(at, image)| {
                Some(Crash { at, image, recovery: exploration.recovery(image)? })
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
        // What fails at the checkpoint is the fault of the operation before, unless
        // it has left this one without a state to start from, or with images unchecked.
        let chosen: usize =
            self.exploration.points[first + 1..=last].iter().map(|point| point.images.len()).sum();
        let is_whole = starts.len() + chosen == all.len() && !distinct(&starts).is_empty();
        let own = &all[if first > 0 && is_whole { starts.len() } else { 0 }..];
        let (verdict, breaches) = breaches(promise, [&starts, own, &ends]);
        let [start, end] = [first, last].map(|at| self.exploration.points[at].at.site);
        let checkpoint = start.operation.unwrap_or_default();
        let findings =
            breaches.iter().map(|breach| self.finding(checkpoint, promise.label(), breach));
        let findings = findings.collect::<Result<Vec<_>>>()?;
        let (state_names, final_state_names) =
            (self.names(checkpoint, &all), self.names(checkpoint, &ends));
        // The running system's state is then a final one too, which no image has.
        let unstored = usize::from(breaches.iter().any(|breach| breach.rule == "lost-operation"));
        self.checked.result.operations.push(Operation {
            test: self.checked.result.name.clone(),
            checkpoint,
            label: promise.label().into(),
            verdict,
            states: state_names.len() + unstored,
            final_states: final_state_names.len() + unstored,
            breaks_promise: !findings.is_empty(),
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
        let known = texts.len();
        for (crash, state) in crashes.iter().filter_map(|crash| Some((crash, crash.state()?))) {
            let index = *self.states.entry(state.clone()).or_insert_with(|| {
                let name = format!("c{checkpoint}s{}", texts.len() - known);
                texts.push(StateText { name, text: state.to_string(), in_program_order: false });
                texts.len() - 1
            });
            texts[index].in_program_order |= crash.at.incomplete(crash.image).is_empty();
            if !indices.contains(&index) {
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
        let (&Crash { at, image, recovery }, subject) = (breach.witness, self.exploration.subject);
        let blame = blame(self.exploration, (at, image, recovery), self.stacks)?;
        let result = &mut self.checked.result;
        let first_lost = |lost: &[Lost]| lost.first().map(|lost| lost.event);
        let is_same = |other: &&Finding| {
            other.rule == breach.rule
                && first_lost(&other.lost)
                    .is_some_and(|event| Some(event) == first_lost(&blame.lost))
        };
        if let Some(same) = result.findings.iter().find(is_same) {
            return Ok(same.id.clone());
        }
        let witness = at.image(image);
        let clean = match self.clean_outcomes.get(&image.digest()) {
            Some(known) => known.clone(),
            None => self.exploration.recover(&witness, Isolation::Clean)?,
        };
        let confirmed = clean.is_like(&recovery.outcome);
        let what = if label.is_empty() {
            format!("operation {checkpoint}")
        } else {
            format!("operation {checkpoint} ({label})")
        };
        let mut finding = Finding {
            id: format!("{}.{checkpoint}.{}", result.name, breach.rule),
            rule: breach.rule.into(),
            severity: Severity::Error,
            message: format!("{what} of {} {}", result.name, breach.message),
            location: subject.own_frame(&blame.stack).map(Location::from).unwrap_or_default(),
            test: result.name.clone(),
            checkpoint: Some(checkpoint),
            event: Some(at.site.event),
            confirmed,
            outcome: recovery.outcome.to_string(),
            diff: breach.diff.clone(),
            stack: blame
                .stack
                .iter()
                .filter(|_| blame.lost.is_empty())
                .map(Symbol::to_string)
                .collect(),
            lost: blame.lost,
            log: recovery.log.clone(),
        };
        // Then no result of this subject can be trusted, so it stays an error.
        if !confirmed {
            finding.rule = "unrepeatable".into();
            finding.message = format!(
                "an image of {} recovers differently where nothing has run before. At first, {}",
                result.name, finding.message
            );
            finding.diff = diff(
                ("at first", &finding.outcome),
                ("where nothing has run before", &clean.to_string()),
            );
        }
        self.clean_outcomes.insert(image.digest(), clean);
        self.checked.witnesses.push((finding.id.clone(), witness));
        Ok(result.findings.push_mut(finding).id.clone())
    }
}
