//! One core's loop: mutate and run, with turns of the tester and the minimizer in between.

use std::collections::HashSet;
use std::time::Instant;

use anyhow::Result;
use fastrand::Rng;
use pmbench_model::Image;

use crate::campaign::{Note, RawFinding};
use crate::minimize::minimize;
use crate::mutate::Mutator;
use crate::queue::{Task, Turn};
use crate::{
    Campaign, Case, Completed, CrashPoint, Ending, Executor, Found, Fuzzer, ImageId, Input,
    Priority, Purpose, ROOT, TestFinding, Tested, Trace, Triage, Wanted,
};

/// How many points the tester draws for a case without a new kind of failure point.
const DRAWN_POINTS: usize = 3;
/// The part of the disk budget that is for images. The rest is for cases.
const SHARE_OF_IMAGES: f64 = 0.9;

/// The images that a case leaves, each with its crash unless it is the normal one.
type Images = Vec<(Image, Option<CrashPoint>)>;

pub(crate) struct Worker<'w, 'a, T: Triage, E> {
    fuzzer: &'w Fuzzer<'a, T>,
    executor: E,
    random: Rng,
    mutator: Mutator,
}

impl<'w, 'a, T: Triage, E: Executor<Finding = T::Finding>> Worker<'w, 'a, T, E> {
    pub(crate) fn new(fuzzer: &'w Fuzzer<'a, T>, executor: E, seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let options = fuzzer.options;
        let mutator = Mutator::new(random.u64(..), &options.words, options.max_input_bytes);
        Self { fuzzer, executor, random, mutator }
    }

    pub(crate) fn work(&mut self) -> Result<()> {
        let fuzzer = self.fuzzer;
        while !fuzzer.is_over() {
            let error = fuzzer.lock().queue.errors.pop_front();
            if let Some(number) = error {
                self.minimize(number)?;
                if fuzzer.limits.ends_at_error {
                    fuzzer.end("an error was found");
                }
                continue;
            }
            let task = if fuzzer.is_tester_due() { fuzzer.lock().queue.next_task() } else { None };
            if let Some(task) = task {
                let started = Instant::now();
                match task {
                    Task::Minimize(number) => self.minimize(number)?,
                    Task::Test(turn) => self.test(turn)?,
                }
                *fuzzer.tester_time() += started.elapsed();
                continue;
            }
            let Some((start, input)) = self.next_mutant() else { break };
            self.try_case(start, &input, false)?;
        }
        Ok(())
    }

    pub(crate) fn try_seed(&mut self, seed: &[u8]) -> Result<()> {
        self.try_case(ROOT, seed, true)
    }

    /// The image to start from, and the input. There is none if no seed has worked.
    fn next_mutant(&mut self) -> Option<(ImageId, Vec<u8>)> {
        let mut campaign = self.fuzzer.lock();
        let Campaign { schedule, corpus, .. } = &mut **campaign;
        let (image, case, donor) = schedule.next(corpus, &mut self.random)?;
        let cases = corpus.cases();
        let input = self.mutator.mutate(&cases[case].input.0, &cases[donor].input.0);
        Some((if self.fuzzer.options.has_images { image } else { ROOT }, input))
    }

    fn image(&self, id: ImageId) -> Result<Image> {
        self.fuzzer.lock().corpus.image(id)
    }

    /// Runs an input, and keeps it as a case if it is a seed or has a new PM path.
    fn try_case(&mut self, start: ImageId, input: &[u8], is_seed: bool) -> Result<()> {
        let image = self.image(start)?;
        let run = self.executor.run(&image, input, Wanted::New)?;

        let mut campaign = self.fuzzer.lock();
        for finding in run.findings {
            campaign.add_finding(finding, start, input)?;
        }
        campaign.counts.runs += 1;
        match run.ending {
            Ending::Rejected => campaign.counts.failed_runs += 1,
            Ending::Stopped | Ending::TooLong => campaign.counts.stopped_runs += 1,
            Ending::Completed(_) | Ending::Died => {}
        }
        let Ending::Completed(completed) = run.ending else { return Ok(()) };
        let (priority, features) = campaign.coverage.add(&completed.path.features());
        if priority == Priority::Known && !is_seed {
            return Ok(());
        }
        let disk_bytes = self.fuzzer.limits.disk_bytes;
        let bytes_for_images = (disk_bytes as f64 * SHARE_OF_IMAGES) as u64;
        campaign.is_full |= campaign.corpus.bytes() >= bytes_for_images;
        if campaign.corpus.bytes() >= disk_bytes && !is_seed {
            log::debug!("a new case is passed over, since the corpus is full");
            return Ok(());
        }
        drop(campaign);

        let events = completed.events;
        let (points, images) = self.study(&image, input, completed)?;
        let input = Input(input.into());
        let case = Case { image: start, input, priority, features, points, events, result: None };

        let mut campaign = self.fuzzer.lock();
        let Campaign { schedule, corpus, queue, .. } = &mut **campaign;
        let number = corpus.add_case(case, &images, bytes_for_images)?;
        log::debug!("case {number} is kept: {priority:?}, from image {start}");
        queue.add_tests(number, &corpus.cases()[number], &HashSet::new());
        if self.fuzzer.options.has_feedback || is_seed {
            schedule.add(corpus, number);
        }
        Ok(())
    }

    /// Traces a new case. Gives the kinds of failure point that it is the first to have, and its images.
    fn study(
        &mut self,
        start: &Image,
        input: &[u8],
        first_run: Completed,
    ) -> Result<(Vec<u64>, Images)> {
        let options = self.fuzzer.options;
        if !options.has_images && options.tester_share == 0.0 {
            return Ok(Default::default());
        }
        let Some(trace) = self.executor.trace(start, input, Purpose::Images)? else {
            return Ok(Default::default());
        };
        let is_stable = (first_run.has_left)(&trace.result)?;

        let mut campaign = self.fuzzer.lock();
        campaign.counts.unstable_cases += u64::from(!is_stable);
        let kinds = trace.points.iter().map(|point| point.kind);
        let new_kinds = Vec::from_iter(kinds.filter(|&kind| campaign.kinds.insert(kind)));
        drop(campaign);

        let mut images = Images::new();
        if options.has_images {
            let crashes = self.choose_crashes(&trace, &new_kinds);
            let crashed =
                self.executor.crash_images(&trace.recording, &crashes, &mut self.random)?;
            images.push((trace.result, None));
            images.extend(crashed.into_iter().map(|(image, crash)| (image, Some(crash))));
        }
        Ok((new_kinds, images))
    }

    /// The first point of each new kind and some random points, in the order of their events.
    fn choose_crashes(&mut self, trace: &Trace<E::Recording>, new: &[u64]) -> Vec<CrashPoint> {
        let firsts = trace.first_events(new);
        let events = trace.points.iter().map(|point| point.event);
        let drawn = self.random.choose_multiple(events.clone(), self.fuzzer.options.random_crashes);
        events
            .map(|event| CrashPoint { event, is_new: firsts.contains(&event) })
            .filter(|crash| crash.is_new || drawn.contains(&crash.event))
            .collect()
    }

    fn test(&mut self, turn: Turn) -> Result<()> {
        log::debug!("the tester takes part {} of case {}", turn.part, turn.case);
        let case = self.fuzzer.lock().corpus.cases()[turn.case].clone();
        let (start, input) = (case.image, &case.input.0);
        let mut tested = Tested::default();
        if let Some(trace) = self.executor.trace(&self.image(start)?, input, Purpose::Tester)? {
            // A trace for the tester may lack a kind. A random point then takes its place.
            let mut kinds = turn.kinds(&case).to_vec();
            let missing = kinds.iter().filter(|&&kind| !trace.has_kind(kind)).count();
            let drawn = if kinds.is_empty() { DRAWN_POINTS } else { missing };
            let all_kinds = trace.points.iter().map(|point| point.kind);
            kinds.extend(self.random.choose_multiple(all_kinds, drawn));

            let report = self.executor.test(&trace.recording, &trace.first_events(&kinds))?;
            tested = Tested { images: report.images, failure_points: report.failure_points };
            for TestFinding { finding, image, event } in report.findings {
                let kind = event.and_then(|event| trace.kind_at(event));
                let witness = image.map(|image| (image, kind));
                self.fuzzer.lock().add_raw(RawFinding { finding, start, input, witness })?;
            }
        }
        let (Turn { case, part }, Tested { images, failure_points }) = (turn, tested);
        self.fuzzer.lock().note(Note::Tested { case, part, images, failure_points })
    }

    fn minimize(&mut self, number: usize) -> Result<()> {
        log::info!("minimizing the input of finding {number}");
        let campaign = self.fuzzer.lock();
        let found = campaign.found()[number].clone();
        // A case that starts from the root needs no image, so those are tried first.
        let from_root = campaign.corpus.inputs_in_one(found.image, &found.input.0);
        drop(campaign);
        let mut candidates = Vec::from_iter(from_root.into_iter().map(|input| (ROOT, input)));
        candidates.push((found.image, found.input.0.clone()));

        for (start, input) in candidates {
            let image = self.image(start)?;
            let mut show =
                |input: &[u8]| find_again::<T>(&mut self.executor, &found, &image, input);
            let Some(mut best) = show(&input)? else { continue };
            let (input, is_minimal) = minimize(&input, |shorter| {
                if self.fuzzer.is_over() {
                    return Ok(None);
                }
                let Some(again) = show(shorter)? else { return Ok(Some(false)) };
                best = again;
                Ok(Some(true))
            })?;
            let kind = found.witness.and_then(|(_, kind)| kind);
            let witness = best.image.map(|image| (image, kind));
            let raw = RawFinding { finding: best.finding, start, input: &input, witness };
            return self.fuzzer.lock().shorten(number, raw, is_minimal);
        }
        log::info!("finding {number} does not show again, and so stays as it was found");
        Ok(())
    }
}

/// Whether the case of a stored finding still shows it. `start` is the image `found.image`.
pub fn shows_again<T: Triage>(
    executor: &mut impl Executor<Finding = T::Finding>,
    found: &Found<T::Finding>,
    start: &Image,
) -> Result<bool> {
    Ok(find_again::<T>(executor, found, start, &found.input.0)?.is_some())
}

/// Looks for a finding in another case, in the way that it was first found.
fn find_again<T: Triage>(
    executor: &mut impl Executor<Finding = T::Finding>,
    found: &Found<T::Finding>,
    start: &Image,
    input: &[u8],
) -> Result<Option<TestFinding<T::Finding>>> {
    let is_wanted = |finding: &T::Finding| T::is_same(finding, &found.finding);
    let run = executor.run(start, input, Wanted::All)?;
    let Some((_, kind)) = found.witness else {
        let finding = run.findings.into_iter().find(is_wanted);
        return Ok(finding.map(|finding| TestFinding { finding, image: None, event: None }));
    };
    if matches!(run.ending, Ending::TooLong) {
        return Ok(None);
    }
    // What the run has left may take much room.
    drop(run);
    let Some(trace) = executor.trace(start, input, Purpose::Tester)? else { return Ok(None) };
    if kind.is_some_and(|kind| !trace.has_kind(kind)) {
        return Ok(None);
    }
    let report = executor.test(&trace.recording, &trace.first_events(kind.as_slice()))?;
    Ok(report.findings.into_iter().find(|it| is_wanted(&it.finding)))
}
