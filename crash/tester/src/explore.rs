//! Chooses the crash images of an operation, and has each recovered once.

use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::Result;
use pmbench_host::interrupt;
use pmbench_model::{
    Choice, CrashImage, Digest, FailurePoint, LineSet, Replay, Search, Site, SiteKind, Unit, Walk,
};
use pmbench_report::{Coverage, Sampled};
use pmbench_trace::{Medium, Reader, Stack};
use rayon::ThreadPool;
use rayon::prelude::*;

use crate::{Isolation, Options, Outcome, Recovery, Strategy, Subject};

/// Each crash costs a boot or a time-out, and no verdict is worse.
const MAX_CRASHES: usize = 3;
/// Of choosing more images, since the last ones were read further.
const MAX_ROUNDS: usize = 8;

pub(crate) struct Point {
    pub(crate) at: FailurePoint,
    pub(crate) images: Vec<Choice>,
    sampled_from: Option<f64>,
    is_explored: bool,
    /// The bytes that vary; None for all.
    read: Option<LineSet>,
    search: Effort,
}

#[derive(Clone, Copy, Default)]
struct Effort {
    /// The most images of one selection; 0 to leave the point out.
    limit: usize,
    tears: bool,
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
                _ if site.operation.is_none() || !subject.is_crashed_at(site.event) => false,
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
                    read: None,
                    search: Effort::default(),
                });
            }
        };
        while let Some(record) = trace.read()? {
            interrupt::check()?;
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
        let pairs = checkpoints.windows(2).filter(|pair| self.is_in_operation(pair[0]));
        pairs.map(|pair| pair[0]..=pair[1]).collect()
    }

    pub(crate) fn is_in_operation(&self, point: usize) -> bool {
        self.points[point].at.site.operation.is_some()
    }

    pub(crate) fn explore(&mut self, operation: RangeInclusive<usize>) -> Result<()> {
        let strategy = self.options.strategy;
        let mut new = Vec::from_iter(operation.clone().filter(|&at| !self.points[at].is_explored));
        *self.crashes.get_mut() = 0;
        self.share_out(&new);
        new.retain(|&at| self.points[at].search.limit > 0);
        for &index in &new {
            interrupt::check()?;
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
        for &at in &new {
            interrupt::check()?;
            self.points[at].read = self.bytes_read(at);
        }
        self.vary(new.clone(), &operation)?;
        if strategy == Strategy::Nt {
            let torn = new.iter().filter(|&&at| self.depends_on_non_temporal(&self.points[at]));
            let torn = Vec::from_iter(torn.copied());
            torn.iter().for_each(|&at| self.points[at].search.tears = true);
            self.vary(torn, &operation)?;
        }
        for Point { at, read, .. } in new.iter().map(|&at| &self.points[at]) {
            let is_unread = |unit: &&Unit| read.as_ref().is_some_and(|read| !unit.is_read(read));
            self.coverage.unread_lines += at.units().iter().filter(is_unread).count();
        }
        Ok(())
    }

    /// Gives each point its limit.
    fn share_out(&mut self, points: &[usize]) {
        let Options { strategy, max_images, seed, .. } = self.options;
        let tears = matches!(strategy, Strategy::Exhaustive | Strategy::Random);
        for &at in points {
            let point = &mut self.points[at];
            let is_full =
                strategy != Strategy::Random || point.at.site.kind == SiteKind::Checkpoint;
            point.search = Effort { limit: if is_full { max_images } else { 0 }, tears };
        }
        let undrawn = points.iter().copied().filter(|&at| self.points[at].search.limit == 0);
        let undrawn = Vec::from_iter(undrawn);
        let mut random = fastrand::Rng::with_seed(seed ^ points.first().map_or(0, |&at| at as u64));
        for &at in (0..max_images).filter_map(|_| random.choice(&undrawn)) {
            // Each selection has the two extreme images as well.
            let limit = &mut self.points[at].search.limit;
            *limit = (*limit).max(2) + 1;
        }
    }

    /// With exact reads, it goes on until no recovery reads a byte that has not varied.
    fn vary(&mut self, mut due: Vec<usize>, operation: &RangeInclusive<usize>) -> Result<()> {
        for round in 1..=MAX_ROUNDS {
            for &at in &due {
                interrupt::check()?;
                self.points[at].add(self.options);
            }
            self.recover_all(operation.clone())?;
            due.retain(|&at| {
                // One more sample is enough for a point that is sampled anyway.
                let is_open = round == 1 || self.points[at].sampled_from.is_none();
                let read = (S::HAS_EXACT_READS && is_open).then(|| self.bytes_read(at));
                read.is_some_and(|read| {
                    std::mem::replace(&mut self.points[at].read, read.clone()) != read
                })
            });
        }
        for point in due {
            let point = &mut self.points[point];
            point.sampled_from.get_or_insert(
                point.at.select(&Search::exhaustive(2, 0)).sampled_from.unwrap_or(1.0),
            );
        }
        Ok(())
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
        let images = self.recoveries.len();
        let unvisited_points = self.points.iter().filter(|point| point.images.is_empty()).count();
        let capped = !sampled.is_empty() || skipped_images > 0 || unvisited_points > 0;
        Coverage {
            failure_points: self.points.len() - unvisited_points,
            images,
            capped,
            sampled,
            skipped_images,
            unvisited_points,
            ..self.coverage.clone()
        }
    }

    /// A recovery stops reading what a store has just made invalid. So the images
    /// without that store count too: the last point's, and the one that loses all.
    fn bytes_read(&self, index: usize) -> Option<LineSet> {
        (self.options.strategy.needs_reads() || S::HAS_EXACT_READS).then_some(())?;
        let point = &self.points[index];
        let before = self.points[..index].iter().rev().find_map(|point| point.images.first());
        let mut bytes = LineSet::default();
        for image in point.images.iter().chain(before) {
            // Else one that fails has not read all that matters.
            let is_telling =
                |recovery: &&Recovery<_>| S::HAS_EXACT_READS || recovery.outcome.state().is_some();
            let Some(recovery) = self.recovery(image).filter(is_telling) else {
                if S::HAS_EXACT_READS { continue } else { return None }
            };
            let read = recovery.reads.as_ref()?;
            for unit in point.at.units().iter().filter(|unit| unit.medium == Medium::Pm) {
                bytes.add(unit.address, read.bytes(unit.address) & unit.stored_bytes());
            }
        }
        Some(bytes)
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
        log::debug!("{} new images are due", due.len());
        let recover = |(point, image): (&Point, &Choice)| {
            if self.crashes.load(Relaxed) >= MAX_CRASHES {
                let event = point.at.site.event;
                log::debug!("passing over an image at event {event}: too many recoveries crashed");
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
    fn add(&mut self, Options { strategy, seed, .. }: Options) {
        let (Effort { limit, tears }, crosses) = (self.search, strategy == Strategy::Exhaustive);
        let selection =
            self.at.select(&Search { read: self.read.as_ref(), tears, crosses, limit, seed });
        let known = HashSet::<_>::from_iter(self.images.iter().map(Choice::digest));
        self.images
            .extend(selection.images.into_iter().filter(|image| !known.contains(&image.digest())));
        self.sampled_from = selection.sampled_from.or(self.sampled_from);
    }
}
