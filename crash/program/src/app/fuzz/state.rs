//! What the workers share. Each change goes into the corpus first, so a resume has all of it.

use std::collections::{HashSet, VecDeque};
use std::path::Path;

use anyhow::{Context, Result};
use pmbench_fuzz::{Corpus, Coverage, ImageId, Input, Priority, Schedule};
use pmbench_tester::{Finding, Location, Severity};
use serde::{Deserialize, Serialize};

use crate::ledger::{Sighting, is_same_site};
use crate::suppress::Suppressions;

/// Of one turn of the tester, so that none takes long.
const KINDS_PER_TEST: usize = 6;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Note {
    /// All that a case's meaning depends on.
    Start(Vec<String>),
    /// By its number; a later one replaces an earlier one.
    Found(usize, Box<Found>),
    Tested {
        case: usize,
        part: usize,
        images: usize,
        failure_points: usize,
    },
    Progress(Counts),
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Found {
    pub(super) finding: Finding,
    pub(super) caller: Option<Location>,
    pub(super) image: ImageId,
    pub(super) input: Input,
    /// If the tester has found it: its crash image, and the kind of its failure point.
    pub(super) witness: Option<(ImageId, Option<u64>)>,
    pub(super) is_minimal: bool,
    /// Since the start.
    pub(super) seconds: f64,
}

/// Since the first start.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Counts {
    pub seconds: f64,
    pub runs: u64,
    pub pm_paths: u64,
    pub transitions: u64,
    pub cases: u64,
    pub images: u64,
    pub bytes: u64,
    pub errors: u64,
    /// Runs with a status other than 0.
    pub failed_runs: u64,
    /// Runs with too many events, or too much time or output.
    pub stopped_runs: u64,
    /// Cases that have left another image the second time.
    pub unstable_cases: u64,
}

pub(super) enum Task {
    Minimize(usize),
    Test { case: usize, part: usize },
}

pub(super) struct State {
    pub(super) corpus: Corpus,
    pub(super) coverage: Coverage,
    pub(super) schedule: Schedule,
    /// The kinds of failure point that some case has.
    pub(super) kinds: HashSet<u64>,
    pub(super) found: Vec<Found>,
    pub(super) suppressions: Suppressions,
    pub(super) start: Option<Vec<String>>,
    pub(super) counts: Counts,
    pub(super) history: Vec<Counts>,
    pub(super) tested: pmbench_tester::Coverage,
    pub(super) errors_to_minimize: VecDeque<usize>,
    /// What the tester's share of the time is for, the urgent first.
    pub(super) chores: [VecDeque<Task>; 3],
    /// Of the workers since this start.
    pub(super) chore_seconds: f64,
    pub(super) is_full: bool,
}

impl State {
    pub(super) fn open(folder: &Path, to_write: bool, suppressions: Suppressions) -> Result<Self> {
        let (corpus, notes) = Corpus::open(folder, to_write)?;
        let mut state = Self {
            corpus,
            coverage: Coverage::default(),
            schedule: Schedule::default(),
            kinds: HashSet::new(),
            found: Vec::new(),
            suppressions,
            start: None,
            counts: Counts::default(),
            history: Vec::new(),
            tested: Default::default(),
            errors_to_minimize: VecDeque::new(),
            chores: Default::default(),
            chore_seconds: 0.0,
            is_full: false,
        };
        let mut done = HashSet::new();
        for note in notes {
            if let Note::Tested { case, part, .. } = note {
                done.insert((case, part));
            }
            state.apply(note).with_context(|| {
                format!("{} is damaged: a finding is missing", folder.display())
            })?;
        }
        state.counts = state.history.last().copied().unwrap_or_default();
        for number in 0..state.corpus.cases().len() {
            let case = &state.corpus.cases()[number];
            state.coverage.add(&case.features);
            state.kinds.extend(&case.points);
            state.queue_tests(number, &done);
        }
        (0..state.found.len()).for_each(|number| state.queue_minimizing(number));
        Ok(state)
    }

    fn apply(&mut self, note: Note) -> Option<()> {
        match note {
            Note::Start(start) => self.start = Some(start),
            Note::Found(number, found) if number == self.found.len() => self.found.push(*found),
            Note::Found(number, found) => *self.found.get_mut(number)? = *found,
            Note::Tested { images, failure_points, .. } => {
                self.tested.images += images;
                self.tested.failure_points += failure_points;
            }
            Note::Progress(counts) => self.history.push(counts),
        }
        Some(())
    }

    pub(super) fn note(&mut self, note: Note) -> Result<()> {
        self.corpus.note(&note)?;
        self.apply(note);
        Ok(())
    }

    pub(super) fn queue_tests(&mut self, case: usize, done: &HashSet<(usize, usize)>) {
        let pmbench_fuzz::Case { points, priority, .. } = &self.corpus.cases()[case];
        let parts = (0..points.len().div_ceil(KINDS_PER_TEST).max(1))
            .filter(|&part| !done.contains(&(case, part)));
        let urgency = if points.is_empty() {
            2 - usize::from(*priority == Priority::NewTransition)
        } else {
            0
        };
        self.chores[urgency].extend(parts.map(|part| Task::Test { case, part }));
    }

    pub(super) fn kinds_to_test(&self, case: usize, part: usize) -> Vec<u64> {
        self.corpus.cases()[case].points.chunks(KINDS_PER_TEST).nth(part).unwrap_or_default().into()
    }

    fn queue_minimizing(&mut self, number: usize) {
        let Found { finding, is_minimal, .. } = &self.found[number];
        match finding.severity {
            _ if *is_minimal
                || finding.rule == super::run::HANG
                || self.suppressions.covers(finding) => {}
            Severity::Error => self.errors_to_minimize.push_back(number),
            _ => self.chores[1].push_back(Task::Minimize(number)),
        }
    }

    pub(super) fn is_known(&self, Sighting { finding, caller, .. }: &Sighting) -> bool {
        self.found.iter().any(|it| is_same_site((&it.finding, &it.caller), (finding, caller)))
    }

    /// `kind` is that of the failure point.
    pub(super) fn describe(
        &mut self,
        sighting: Sighting,
        image: ImageId,
        input: &[u8],
        kind: Option<u64>,
    ) -> Result<Found> {
        let witness = sighting
            .image
            .as_ref()
            .map(|it| self.corpus.add_image(&it.to_image(), Some(image)))
            .transpose()?;
        let (Sighting { finding, caller, .. }, input) = (sighting, Input(input.into()));
        Ok(Found {
            finding,
            caller,
            image,
            input,
            witness: witness.map(|id| (id, kind)),
            is_minimal: false,
            seconds: self.counts.seconds,
        })
    }

    pub(super) fn add(
        &mut self,
        sighting: Sighting,
        image: ImageId,
        input: &[u8],
        kind: Option<u64>,
    ) -> Result<()> {
        if !self.is_known(&sighting) {
            let (number, found) = (self.found.len(), self.describe(sighting, image, input, kind)?);
            self.note(Note::Found(number, found.into()))?;
            self.queue_minimizing(number);
        }
        Ok(())
    }

    pub(super) fn count(&mut self) -> Counts {
        let errors = self.found.iter().filter(|it| {
            it.finding.severity == Severity::Error && !self.suppressions.covers(&it.finding)
        });
        Counts {
            errors: errors.count() as u64,
            pm_paths: self.coverage.paths(),
            transitions: self.coverage.transitions(),
            cases: self.corpus.cases().len() as u64,
            images: self.corpus.images() as u64,
            bytes: self.corpus.bytes(),
            ..self.counts
        }
    }
}
