//! One core's loop: mutate and run, with turns of the tester and the minimizer in between.

use std::collections::HashSet;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use anyhow::Result;
use fastrand::Rng;
use pmbench_fuzz::{Case, ImageId, Input, Mutator, Priority, ROOT, minimize};
use pmbench_model::Image;
use pmbench_native::Ending;
use pmbench_rules::run::{Breach, Rule};
use pmbench_trace::Stack;

use super::Limits;
use super::run::{Ran, Runner};
use super::state::{Found, Note, State, Task};
use crate::ledger::{Sighting, is_same_site};

/// For a case without a new kind of failure point.
const DRAWN_POINTS: usize = 3;
/// The part of the disk budget for images. The rest is for cases.
const FOR_IMAGES: f64 = 0.9;

pub(super) struct Shared<'a> {
    pub(super) runner: Runner<'a>,
    pub(super) state: Mutex<State>,
    pub(super) limits: &'a Limits,
    pub(super) started: Instant,
    pub(super) is_over: AtomicBool,
}

impl Shared<'_> {
    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(super) struct Worker<'a> {
    shared: &'a Shared<'a>,
    runner: Runner<'a>,
    random: Rng,
    mutator: Mutator,
    /// Those that have been put into words.
    breaches: HashSet<(Rule, Stack)>,
}

impl<'a> Worker<'a> {
    pub(super) fn new(shared: &'a Shared<'a>, seed: u64) -> Self {
        let (runner, mut random) = (shared.runner, Rng::with_seed(seed));
        let mutator =
            Mutator::new(random.u64(..), &runner.settings.words, runner.settings.max_input);
        Self { shared, runner, random, mutator, breaches: HashSet::new() }
    }

    pub(super) fn work(&mut self) -> Result<()> {
        let Shared { limits, started, is_over, .. } = self.shared;
        while !is_over.load(Relaxed) {
            let mut state = self.shared.lock();
            if let Some(number) = state.errors_to_minimize.pop_front() {
                drop(state);
                self.minimize(number)?;
                is_over.fetch_or(limits.ends_at_error, Relaxed);
                continue;
            }
            let share = self.runner.settings.tester_share
                * limits.jobs as f64
                * started.elapsed().as_secs_f64();
            let is_due = state.chore_seconds < share;
            let Some(chore) =
                state.chores.iter_mut().filter(|_| is_due).find_map(|chores| chores.pop_front())
            else {
                let State { schedule, corpus, .. } = &mut *state;
                let Some((image, case, donor)) = schedule.next(corpus, &mut self.random) else {
                    break;
                };
                let input = self
                    .mutator
                    .mutate(&corpus.cases()[case].input.0, &corpus.cases()[donor].input.0);
                drop(state);
                self.try_case(
                    if self.runner.settings.has_images { image } else { ROOT },
                    &input,
                    false,
                )?;
                continue;
            };
            drop(state);
            let start = Instant::now();
            match chore {
                Task::Minimize(number) => self.minimize(number)?,
                Task::Test { case, part } => self.test(case, part)?,
            }
            self.shared.lock().chore_seconds += start.elapsed().as_secs_f64();
        }
        Ok(())
    }

    fn image(&self, id: ImageId) -> Result<Image> {
        self.shared.lock().corpus.image(id)
    }

    /// `None` if it has too many events.
    pub(super) fn try_case(
        &mut self,
        id: ImageId,
        input: &[u8],
        is_seed: bool,
    ) -> Result<Option<Ran>> {
        let (image, settings) = (self.image(id)?, self.runner.settings);
        let ran = self.runner.run(&image, input)?;
        let is_new = |breach: &&Breach| self.breaches.insert((breach.rule, breach.place.stack));
        let sightings =
            ran.as_ref().map(|ran| self.runner.sightings(ran, is_new)).unwrap_or_default();

        let mut state = self.shared.lock();
        sightings.into_iter().try_for_each(|sighting| state.add(sighting, id, input, None))?;
        state.counts.runs += 1;
        let ending = ran.as_ref().map(|ran| &ran.finished.ending);
        state.counts.failed_runs += u64::from(matches!(ending, Some(Ending::Status(_))));
        state.counts.stopped_runs +=
            u64::from(matches!(ending, None | Some(Ending::TimedOut { .. } | Ending::Interrupted)));
        let Some(success) = ran.as_ref().filter(|ran| ran.finished.ending == Ending::Success)
        else {
            return Ok(ran);
        };
        let (priority, features) = state.coverage.add(&success.path.features());
        if priority == Priority::Known && !is_seed {
            return Ok(ran);
        }
        let most_bytes = (self.shared.limits.disk_bytes as f64 * FOR_IMAGES) as u64;
        state.is_full |= state.corpus.bytes() >= most_bytes;
        if state.corpus.bytes() >= self.shared.limits.disk_bytes && !is_seed {
            return Ok(ran);
        }
        drop(state);

        let mut case = Case {
            image: id,
            input: Input(input.into()),
            priority,
            features,
            points: Vec::new(),
            events: success.events,
            result: None,
        };
        let mut made = Vec::new();
        let is_needed = settings.has_images || settings.tester_share > 0.0;
        if let Some(traced) =
            is_needed.then(|| self.runner.trace(&image, input, false)).transpose()?.flatten()
        {
            let is_stable = success.pool.differences(&traced.result)?.is_empty();
            let mut state = self.shared.lock();
            state.counts.unstable_cases += u64::from(!is_stable);
            case.points = traced
                .points
                .iter()
                .map(|(_, kind)| *kind)
                .filter(|&kind| state.kinds.insert(kind))
                .collect();
            drop(state);
            if settings.has_images {
                made = self.runner.crash_images(&traced, &case.points, &mut self.random)?;
                made.insert(0, (traced.result, None));
            }
        }
        let mut state = self.shared.lock();
        let number = state.corpus.add_case(case, &made, most_bytes)?;
        state.queue_tests(number, &HashSet::new());
        if settings.has_feedback || is_seed {
            let State { schedule, corpus, .. } = &mut *state;
            schedule.add(corpus, number);
        }
        Ok(ran)
    }

    fn test(&mut self, case: usize, part: usize) -> Result<()> {
        let state = self.shared.lock();
        let (Case { image, input, .. }, mut kinds) =
            (state.corpus.cases()[case].clone(), state.kinds_to_test(case, part));
        drop(state);
        let (mut images, mut failure_points) = (0, 0);
        if let Some(traced) = self.runner.trace_for_tester(&self.image(image)?, &input.0)? {
            let missing =
                kinds.iter().filter(|&kind| traced.points.iter().all(|(_, it)| it != kind)).count();
            let drawn = if kinds.is_empty() { DRAWN_POINTS } else { missing };
            kinds.extend(
                self.random.choose_multiple(traced.points.iter().map(|(_, kind)| *kind), drawn),
            );
            let (sightings, coverage) = self.runner.test(&traced, &kinds)?;
            (images, failure_points) = (coverage.images, coverage.failure_points);
            for sighting in sightings {
                let kind = sighting.finding.event.and_then(|event| traced.kind_at(event));
                self.shared.lock().add(sighting, image, &input.0, kind)?;
            }
        }
        self.shared.lock().note(Note::Tested { case, part, images, failure_points })
    }

    fn minimize(&mut self, number: usize) -> Result<()> {
        let state = self.shared.lock();
        let found = state.found[number].clone();
        let joined = state
            .corpus
            .inputs_in_one(found.image, &found.input.0)
            .into_iter()
            .map(|input| (ROOT, input));
        let starts = Vec::from_iter(joined.chain([(found.image, found.input.0.clone())]));
        drop(state);

        for (id, input) in starts {
            let image = self.image(id)?;
            let Some(mut best) = self.runner.sight_again(&found, &image, &input)? else { continue };
            let (input, is_minimal) = minimize(&input, |shorter| {
                if self.shared.is_over.load(Relaxed) {
                    return Ok(None);
                }
                Ok(Some(
                    self.runner
                        .sight_again(&found, &image, shorter)?
                        .map(|again| best = again)
                        .is_some(),
                ))
            })?;
            let mut state = self.shared.lock();
            let shorter =
                state.describe(best, id, &input, found.witness.and_then(|(_, kind)| kind))?;
            return state.note(Note::Found(
                number,
                Found { is_minimal, seconds: found.seconds, ..shorter }.into(),
            ));
        }
        Ok(())
    }
}

impl Runner<'_> {
    pub(super) fn sight_again(
        &self,
        found: &Found,
        image: &Image,
        input: &[u8],
    ) -> Result<Option<Sighting>> {
        let sightings = match (found.witness, self.run(image, input)?) {
            (_, None) => Vec::new(),
            (None, Some(ran)) => self.sightings(&ran, |_| true),
            (Some((_, kind)), Some(_)) => {
                let has_point = |traced: &super::crash::Traced| {
                    kind.is_none_or(|kind| traced.points.iter().any(|(_, it)| *it == kind))
                };
                let traced = self.trace_for_tester(image, input)?.filter(has_point);
                traced
                    .map(|traced| self.test(&traced, kind.as_slice()))
                    .transpose()?
                    .unwrap_or_default()
                    .0
            }
        };
        Ok(sightings
            .into_iter()
            .find(|it| is_same_site((&it.finding, &it.caller), (&found.finding, &found.caller))))
    }
}
