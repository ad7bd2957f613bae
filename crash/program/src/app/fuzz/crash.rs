//! Crashes a case: for images to go on from, and for the tester.

use std::collections::HashSet;

use anyhow::Result;
use fastrand::Rng;
use pmbench_fuzz::CrashPoint;
use pmbench_model::{Image, Replay, Search, Site, SiteKind, Walk};
use pmbench_native::Ending;
use pmbench_tester::Coverage;
use pmbench_trace::{Event, Mark, Owner, Sizes};

use super::run::Runner;
use crate::app::config::Promised;
use crate::app::examine::{Examiner, Tally, Terms};
use crate::app::pool::Pool;
use crate::app::record::{Recording, Trace};
use crate::ledger::{Ledger, Sighting};
use crate::suppress::Suppressions;

/// Of the images at a random failure point, one of so many is taken.
const DRAWN_IMAGES: usize = 6;

/// A case, traced.
pub(super) struct Traced {
    trace: Trace,
    /// Of each operation.
    labels: Vec<String>,
    /// Each ordering point's event and kind. Two are of a kind if they have the same call stack, as
    /// far as PM paths look, and follow the same store of the program's.
    pub(super) points: Vec<(u64, u64)>,
    pub(super) result: Image,
}

impl Runner<'_> {
    /// With `by_line`, each line is given to a process of its own. `None` if one fails.
    pub(super) fn trace(
        &self,
        image: &Image,
        input: &[u8],
        by_line: bool,
    ) -> Result<Option<Traced>> {
        let (shell, base) = (self.shell, &image.clone().into());
        let pool = Pool::new(&shell.home, base)?;
        let mut recording = Recording::new(shell, &pool, base, None)?;
        let mut parts = Vec::from_iter(input.split_inclusive(|&byte| byte == b'\n' && by_line));
        parts.resize(parts.len().max(1), b"");
        for part in &parts {
            if recording
                .command_fed(&self.settings.command, self.feed(part), Mark::Start, 0)?
                .ending
                != Ending::Success
            {
                return Ok(None);
            }
        }
        let result = recording.memory().clone();
        let (trace, commands) = recording.finish()?.0.cut(&shell.tracer)?;
        let labels = commands
            .iter()
            .map(|&at| String::from_utf8_lossy(parts[at]).trim().replace('\n', "; "))
            .collect();

        let (mut reader, mut walk) =
            (trace.reader()?, Walk::new(self.config.options.model, Sizes::default()));
        let (mut points, mut last_store) = (Vec::new(), Default::default());
        while let Some(record) = reader.read()? {
            walk.step(&record, &mut |site: Site, _: &Replay| {
                if site.kind == SiteKind::Fence && site.operation.is_some() {
                    let code = shell.tracer.code();
                    points.push((
                        site.event,
                        code.route(site.stack)
                            ^ code.call_site(last_store).unwrap_or(0).rotate_left(1),
                    ));
                }
            });
            if matches!(record.event, Event::Store { .. })
                && shell.tracer.code().owner(record.stack) != Owner::Library
            {
                last_store = record.stack;
            }
        }
        Ok(Some(Traced { trace, labels, points, result }))
    }

    /// At the first point of each new kind, all stores so far have persisted. At some random points,
    /// a random part of them has.
    pub(super) fn crash_images(
        &self,
        traced: &Traced,
        new: &[u64],
        random: &mut Rng,
    ) -> Result<Vec<(Image, Option<CrashPoint>)>> {
        let firsts = traced.first_of_each(new);
        let drawn = random.choose_multiple(
            traced.points.iter().map(|(event, _)| *event),
            self.settings.random_crashes,
        );
        let (mut reader, mut walk) =
            (traced.trace.reader()?, Walk::new(self.config.options.model, Sizes::default()));
        let mut images = Vec::new();
        let mut visit = |site: Site, replay: &Replay| {
            let (event, is_new) = (site.event, firsts.contains(&site.event));
            if is_new || drawn.contains(&event) {
                let point = replay.failure_point(site);
                let search = Search {
                    read: None,
                    tears: true,
                    crosses: false,
                    limit: DRAWN_IMAGES,
                    seed: random.u64(..),
                };
                let choice = if is_new {
                    Some(point.everything())
                } else {
                    random.choice(point.select(&search).images)
                };
                images.extend(choice.map(|choice| {
                    (point.image(&choice).to_image(), Some(CrashPoint { event, is_new }))
                }));
            }
        };
        while let Some(record) = reader.read()? {
            walk.step(&record, &mut visit);
        }
        Ok(images)
    }

    pub(super) fn trace_for_tester(&self, image: &Image, input: &[u8]) -> Result<Option<Traced>> {
        self.trace(image, input, self.settings.promise == Promised::Atomic)
    }

    /// Recovers the images at the first point of each of `kinds`, and at the end of each operation.
    pub(super) fn test(&self, traced: &Traced, kinds: &[u64]) -> Result<(Vec<Sighting>, Coverage)> {
        if traced.labels.is_empty() {
            return Ok(Default::default());
        }
        let (config, shell, promised) = (self.config, self.shell, self.settings.promise);
        let (threads, events) =
            (&rayon::ThreadPoolBuilder::new().num_threads(1).build()?, traced.first_of_each(kinds));
        let (ledger, tally) = (Ledger::new(Suppressions::default()), Tally::default());
        let mut examiner = Examiner {
            config,
            shell,
            threads,
            on_recovery: &|| (),
            only_at: Some(&events),
            ledger,
            tally,
        };
        let terms = Vec::from_iter(traced.labels.iter().map(|label| Terms {
            label: label.clone(),
            promised,
            allowed: None,
        }));
        let result = examiner.test("the case", &traced.trace, &terms)?;
        Ok((examiner.ledger.into_sightings(), result.coverage))
    }
}

impl Traced {
    fn first_of_each(&self, kinds: &[u64]) -> HashSet<u64> {
        let first = |wanted: &u64| {
            self.points.iter().find(|(_, kind)| kind == wanted).map(|(event, _)| *event)
        };
        kinds.iter().filter_map(first).collect()
    }

    pub(super) fn kind_at(&self, event: u64) -> Option<u64> {
        self.points.iter().find(|(at, _)| *at == event).map(|(_, kind)| *kind)
    }
}
