//! Chooses the crash images of an operation, and has each recovered once.

use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::Result;
use pmbench_model::{
    Choice, CrashImage, Digest, FailurePoint, LineSet, Model, Replay, Search, Site, SiteKind, Walk,
};
use pmbench_trace::{Medium, Reader, Stack};
use rayon::ThreadPool;
use rayon::prelude::*;

use crate::{Coverage, Isolation, Outcome, Recovery, Sampled, Subject};

/// Each crash costs a boot or a time-out, and no verdict is worse.
const MAX_CRASHES: usize = 3;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub model: Model,
    pub strategy: Strategy,
    /// For each failure point; at least 2.
    pub max_images: usize,
    pub seed: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Strategy {
    /// Stores in program order only, once for each call stack.
    Fast,
    /// Subsets of the lines that a recovery reads.
    Reads,
    /// Those, and torn runs of non-temporal stores where a state depends on them.
    #[default]
    Nt,
    Exhaustive,
}

pub(crate) struct Point {
    pub(crate) at: FailurePoint,
    pub(crate) images: Vec<Choice>,
    sampled_from: Option<f64>,
    is_explored: bool,
}

pub(crate) struct Exploration<'a, S: Subject> {
    pub(crate) subject: &'a S,
    pool: &'a ThreadPool,
    options: Options,
    pub(crate) points: Vec<Point>,
    recoveries: HashMap<Digest, Recovery<S::State>>,
    crashes: AtomicUsize,
    coverage: Coverage,
}

impl Strategy {
    pub const ALL: [Self; 4] = [Self::Fast, Self::Reads, Self::Nt, Self::Exhaustive];

    pub fn name(self) -> &'static str {
        ["fast", "reads", "nt", "exhaustive"][self as usize]
    }

    pub fn needs_reads(self) -> bool {
        matches!(self, Self::Reads | Self::Nt)
    }
}

impl<'a, S: Subject> Exploration<'a, S> {
    /// Finds the failure points from the first checkpoint to the end of the test.
    pub(crate) fn new(
        subject: &'a S,
        trace: &mut Reader,
        options: Options,
        pool: &'a ThreadPool,
    ) -> Result<Self> {
        let (mut points, mut coverage) = (Vec::<Point>::new(), Coverage::default());
        let (mut walk, mut stacks) = (Walk::new(options.model, trace.sizes()), HashSet::new());
        let mut visit = |site: Site, replay: &Replay| {
            let is_fast = options.strategy == Strategy::Fast;
            let is_wanted = match site.kind {
                SiteKind::Checkpoint => site
                    .operation
                    .or(points.last().and_then(|last| last.at.site.operation))
                    .is_some(),
                _ if site.operation.is_none() => false,
                SiteKind::Flush | SiteKind::Fence if is_fast && site.stack != Stack::NONE => {
                    let is_new = stacks.insert((site.operation, site.stack));
                    coverage.repeated_stacks += usize::from(!is_new);
                    is_new
                }
                kind => is_fast || kind != SiteKind::Flush,
            };
            if is_wanted {
                let at = replay.failure_point(site);
                points.push(Point {
                    at,
                    images: Vec::new(),
                    sampled_from: None,
                    is_explored: false,
                });
            }
        };
        while let Some(record) = trace.read()? {
            walk.step(&record, &mut visit);
        }
        walk.finish(&mut visit);
        Ok(Self {
            subject,
            pool,
            options,
            points,
            recoveries: HashMap::new(),
            crashes: AtomicUsize::new(0),
            coverage,
        })
    }

    /// The points of each operation, from its checkpoint to the next.
    pub(crate) fn operations(&self) -> Vec<RangeInclusive<usize>> {
        let is_checkpoint = |&at: &usize| self.points[at].at.site.kind == SiteKind::Checkpoint;
        let checkpoints = Vec::from_iter((0..self.points.len()).filter(is_checkpoint));
        checkpoints.windows(2).map(|pair| pair[0]..=pair[1]).collect()
    }

    pub(crate) fn explore(&mut self, operation: RangeInclusive<usize>) -> Result<()> {
        let Options { strategy, max_images: limit, seed, .. } = self.options;
        let new = Vec::from_iter(operation.clone().filter(|&at| !self.points[at].is_explored));
        *self.crashes.get_mut() = 0;
        for &index in &new {
            let Point { at, images, is_explored, .. } = &mut self.points[index];
            // Even `fast` looks at what a finished operation can still lose. That is one image.
            let loses = strategy != Strategy::Fast || at.site.kind == SiteKind::Checkpoint;
            (*images, *is_explored) =
                ([at.everything()].into_iter().chain(loses.then(|| at.nothing())).collect(), true);
        }
        self.recover_all(operation.clone())?;
        if strategy == Strategy::Fast {
            return Ok(());
        }
        let reads = Vec::from_iter(new.iter().map(|&at| self.lines_read(at)));
        let search = |read, tears| match strategy {
            Strategy::Exhaustive => Search::exhaustive(limit, seed),
            _ => Search { read, tears, crosses: false, limit, seed },
        };
        for (&at, read) in new.iter().zip(&reads) {
            let units = self.points[at].at.units().iter().filter(|unit| unit.medium == Medium::Pm);
            let is_unread = |address| read.as_ref().is_some_and(|read| !read.contains(address));
            self.coverage.unread_lines += units.filter(|unit| is_unread(&unit.address)).count();
            self.points[at].add(&search(read.as_ref(), false));
        }
        self.recover_all(operation.clone())?;
        for (&at, read) in new.iter().zip(&reads) {
            if strategy == Strategy::Nt && self.depends_on_non_temporal(&self.points[at]) {
                self.points[at].add(&search(read.as_ref(), true));
            }
        }
        self.recover_all(operation)
    }

    /// None if the image was skipped.
    pub(crate) fn recovery(&self, image: &Choice) -> Option<&Recovery<S::State>> {
        self.recoveries.get(&image.digest())
    }

    pub(crate) fn recover(
        &self,
        image: &CrashImage,
        isolation: Isolation,
    ) -> Result<Outcome<S::State>> {
        Ok(self.pool.install(|| self.subject.recover(image, isolation))?.outcome)
    }

    /// Recovers an image that no strategy chose.
    pub(crate) fn probe(&self, at: &FailurePoint, image: &Choice) -> Result<Outcome<S::State>> {
        match self.recovery(image) {
            Some(known) => Ok(known.outcome.clone()),
            None => Ok(self.recover(&at.image(image), Isolation::Warm)?),
        }
    }

    pub(crate) fn coverage(&self, test: &str) -> Coverage {
        let sampled = Vec::from_iter(self.points.iter().filter_map(|point| {
            let (event, images) = (point.at.site.event, point.images.len());
            Some(Sampled { test: test.into(), event, images, log2_of_all: point.sampled_from? })
        }));
        let chosen = self.points.iter().flat_map(|point| &point.images).map(Choice::digest);
        let skipped_images = HashSet::<_>::from_iter(chosen).len() - self.recoveries.len();
        let (failure_points, images) = (self.points.len(), self.recoveries.len());
        let capped = !sampled.is_empty() || skipped_images > 0;
        Coverage {
            failure_points,
            images,
            capped,
            sampled,
            skipped_images,
            ..self.coverage.clone()
        }
    }

    /// A recovery stops reading what a store has just made invalid. So the images
    /// without that store count too: the last point's, and the one that loses all.
    fn lines_read(&self, index: usize) -> Option<LineSet> {
        self.options.strategy.needs_reads().then_some(())?;
        let at = &self.points[index].at;
        let before = self.points[..index].last().map(|point| point.at.everything());
        let mut lines = LineSet::default();
        for image in [at.everything(), at.nothing()].into_iter().chain(before) {
            // One that fails has not read all that matters.
            let recovery =
                self.recovery(&image).filter(|recovery| recovery.outcome.state().is_some())?;
            let read = recovery.reads.as_ref()?;
            lines.extend(
                at.units().iter().map(|unit| unit.address).filter(|line| read.contains(line)),
            );
        }
        Some(lines)
    }

    /// Whether some state comes only from images with non-temporal stores in flight.
    fn depends_on_non_temporal(&self, point: &Point) -> bool {
        let states = |with| {
            let images =
                point.images.iter().filter(move |image| point.at.has_non_temporal(image) == with);
            images.filter_map(|image| self.recovery(image)?.outcome.state())
        };
        let without = HashSet::<_>::from_iter(states(false));
        states(true).any(|state| !without.contains(state))
    }

    fn recover_all(&mut self, operation: RangeInclusive<usize>) -> Result<()> {
        let mut seen = HashSet::new();
        let images = self.points[operation]
            .iter()
            .flat_map(|point| point.images.iter().map(move |image| (point, image)));
        let due =
            Vec::from_iter(images.filter(|(_, image)| {
                self.recovery(image).is_none() && seen.insert(image.digest())
            }));
        let recover = |(point, image): (&Point, &Choice)| {
            if self.crashes.load(Relaxed) >= MAX_CRASHES {
                return None;
            }
            Some(self.subject.recover(&point.at.image(image), Isolation::Warm).map(|recovery| {
                self.crashes
                    .fetch_add(matches!(recovery.outcome, Outcome::Crash(_)).into(), Relaxed);
                (image.digest(), recovery)
            }))
        };
        let all = due.into_par_iter().with_max_len(1).filter_map(recover);
        let done: Vec<_> = self.pool.install(|| all.collect::<Result<_>>())?;
        self.recoveries.extend(done);
        Ok(())
    }
}

impl Point {
    fn add(&mut self, search: &Search) {
        let selection = self.at.select(search);
        let known = HashSet::<_>::from_iter(self.images.iter().map(Choice::digest));
        self.images
            .extend(selection.images.into_iter().filter(|image| !known.contains(&image.digest())));
        self.sampled_from = selection.sampled_from.or(self.sampled_from);
    }
}
