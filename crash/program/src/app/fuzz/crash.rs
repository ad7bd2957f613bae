//! Crashes a case: for images to go on from, and for the tester.

use std::collections::HashSet;

use anyhow::Result;
use fastrand::Rng;
use pmbench_fuzz::{CrashPoint, FailurePoint};
use pmbench_model::{Image, Replay, Search, Site, SiteKind, Walk};
use pmbench_native::Ending;
use pmbench_report::Coverage;
use pmbench_trace::{Event, Mark, Owner, Sizes};

use super::run::Runner;
use crate::app::examine::{Examiner, OperationPromise, Tally};
use crate::app::pool::Pool;
use crate::app::record::{Recording, Trace};
use crate::ledger::{Ledger, RawFinding};
use crate::suppress::Suppressions;

/// Of the images at a random failure point, one of so many is taken.
const DRAWN_IMAGES: usize = 6;

/// The operations of a case, traced.
pub(super) struct Operations {
    trace: Trace,
    /// The text of each operation.
    labels: Vec<String>,
}

impl Runner<'_> {
    /// With `by_line`, each line is given to a process of its own. `None` if one fails.
    pub(super) fn trace(
        &self,
        image: &Image,
        input: &[u8],
        by_line: bool,
    ) -> Result<Option<pmbench_fuzz::Trace<Operations>>> {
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
                    // Two points are of a kind if they have the same call stack, as far as PM paths
                    // look, and follow the same store of the program's.
                    let store = code.call_site(last_store).unwrap_or(0);
                    let kind = code.route(site.stack) ^ store.rotate_left(1);
                    points.push(FailurePoint { event: site.event, kind });
                }
            });
            if matches!(record.event, Event::Store { .. })
                && shell.tracer.code().owner(record.stack) != Owner::Library
            {
                last_store = record.stack;
            }
        }
        Ok(Some(pmbench_fuzz::Trace { recording: Operations { trace, labels }, points, result }))
    }

    /// See [`pmbench_fuzz::Executor::crash_images`].
    pub(super) fn crash_images(
        &self,
        operations: &Operations,
        crashes: &[CrashPoint],
        random: &mut Rng,
    ) -> Result<Vec<(Image, CrashPoint)>> {
        let (mut reader, mut walk) =
            (operations.trace.reader()?, Walk::new(self.config.options.model, Sizes::default()));
        let mut images = Vec::new();
        let mut visit = |site: Site, replay: &Replay| {
            if let Some(&crash) = crashes.iter().find(|crash| crash.event == site.event) {
                let point = replay.failure_point(site);
                let search = Search {
                    read: None,
                    tears: true,
                    crosses: false,
                    limit: DRAWN_IMAGES,
                    seed: random.u64(..),
                };
                let choice = if crash.is_new {
                    Some(point.everything())
                } else {
                    random.choice(point.select(&search).images)
                };
                images.extend(choice.map(|choice| (point.image(&choice).to_image(), crash)));
            }
        };
        while let Some(record) = reader.read()? {
            walk.step(&record, &mut visit);
        }
        Ok(images)
    }

    /// Recovers the images at each of `events`, and at the end of each operation.
    pub(super) fn test(
        &self,
        operations: &Operations,
        events: &HashSet<u64>,
    ) -> Result<(Vec<RawFinding>, Coverage)> {
        if operations.labels.is_empty() {
            return Ok(Default::default());
        }
        let (config, shell, promised) = (self.config, self.shell, self.settings.promise);
        let threads = &rayon::ThreadPoolBuilder::new().num_threads(1).build()?;
        let (ledger, tally) = (Ledger::new(Suppressions::default()), Tally::default());
        let mut examiner = Examiner {
            config,
            shell,
            threads,
            on_recovery: &|| (),
            only_at: Some(events),
            ledger,
            tally,
        };
        let promises = Vec::from_iter(operations.labels.iter().map(|label| OperationPromise {
            label: label.clone(),
            promised,
            allowed: None,
        }));
        let result = examiner.test("the case", &operations.trace, &promises)?;
        Ok((examiner.ledger.into_findings(), result.coverage))
    }
}
