//! Chooses the recoveries that are worth a crash of their own, and crashes them.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use anyhow::Result;
use pmbench_model::{Choice, CrashImage};
use pmbench_report::{Coverage, TestResult};
use pmbench_rules::failure::Crash;
use pmbench_tester::{Checked, Examined, Strategy, Subject, Work};
use pmbench_trace::{Mark, Span, Stack};

use super::{Examiner, Within};
use crate::app::promise::OperationPromise;
use crate::app::reads::Earlier;
use crate::app::record::{Recorded, Recording, Workload};
use crate::app::recover::{Recovered, Recoverer};
use crate::app::sandbox::Feed;
use crate::app::state::State;

/// For each operation and depth, one recovery is crashed for so many images of the cap.
const IMAGES_PER_CRASHED_RECOVERY: usize = 8;

impl Examiner<'_> {
    pub(super) fn crash_recoveries(
        &mut self,
        checked: &Checked<State>,
        promises: &[OperationPromise],
        recoverer: &Recoverer,
        within: Option<Within>,
        result: &mut TestResult,
    ) -> Result<()> {
        for points in checked.examined.chunk_by(|one, next| one.checkpoint == next.checkpoint) {
            let inherited = within.map(|_| promises[0].allowed.clone());
            for (point, image) in self.choose(points, recoverer, &mut result.coverage) {
                if !recoverer.has_time_for(Work::Search)? {
                    result.coverage.unreached_recoveries += 1;
                    continue;
                }
                let allowed =
                    inherited.clone().unwrap_or_else(|| checked.allowed_after(point, image));
                self.crash_recovery((point, image, allowed), recoverer, within, result)?;
            }
        }
        Ok(())
    }

    /// Sound images of one operation whose recoveries are worth crashing: one of each kind.
    /// The latest come first, since the fewest states are allowed once it has returned.
    fn choose<'b>(
        &mut self,
        points: &'b [Examined],
        recoverer: &Recoverer,
        coverage: &mut Coverage,
    ) -> Vec<(&'b Examined, &'b Choice)> {
        let (options, mut chosen) = (self.config.options, Vec::new());
        let is_exhaustive = options.strategy == Strategy::Exhaustive;
        for (point, (image, is_damaged)) in points
            .iter()
            .rev()
            .flat_map(|point| point.images.iter().map(move |image| (point, image)))
        {
            let recovered = recoverer
                .recovered(image.digest())
                .filter(|it| !is_damaged && !it.stacks.is_empty() && it.outcome.state().is_some());
            // Without a pool, it would crash the creation of one.
            let Some(recovered) = recovered.filter(|_| !point.at.files().is_empty()) else {
                continue;
            };
            let kind = (
                recoverer.histories.len(),
                kind(point, image, &recovered),
                is_exhaustive.then(|| image.digest()),
            );
            if self
                .tally
                .kinds
                .insert(BuildHasherDefault::<DefaultHasher>::default().hash_one(kind))
            {
                chosen.push((point, image));
            }
        }
        let mut most = options.max_images.div_ceil(IMAGES_PER_CRASHED_RECOVERY);
        if let (Some(point), [_]) = (points.first(), &recoverer.histories[..]) {
            // The interleavings share an operation's cap.
            let used = self.tally.chosen_by_operation.entry(point.checkpoint).or_default();
            most -= *used;
            *used += chosen.len().min(most);
        }
        if chosen.len() > most {
            fastrand::Rng::with_seed(options.seed).shuffle(&mut chosen);
            log::info!(
                "crashing only {most} of {} kinds of recovery, because of `max_images`",
                chosen.len()
            );
            coverage.spared_recoveries += chosen.drain(most..).len();
        }
        chosen
    }

    fn crash_recovery(
        &mut self,
        (point, image, allowed): (&Examined, &Choice, Option<Vec<State>>),
        recoverer: &Recoverer,
        within: Option<Within>,
        result: &mut TestResult,
    ) -> Result<()> {
        let Recorded { trace, reading, .. } =
            match record_recovery(&point.at.image(image), recoverer) {
                Err(_) if !recoverer.has_time_for(Work::Explanation)? => {
                    result.coverage.unreached_recoveries += 1;
                    return Ok(());
                }
                recorded => recorded?,
            };
        let histories = &recoverer.histories;
        let Some(history) = histories.last() else { return Ok(()) };
        let (crash, before) =
            (Crash::new(history, &point.at, image), within.map(|within| within.earlier));
        let earlier = &Earlier { crash, observations: &reading.observations, before };
        let (checkpoint, event) =
            within.map_or((point.checkpoint, point.at.site.event), |it| (it.checkpoint, it.event));
        log::debug!("crashing the recovery of an image from before event {}", point.at.site.event);
        result.coverage.crashed_recoveries += 1;
        let promise = OperationPromise::of_recovery(allowed);
        self.examine(
            &trace,
            &[promise],
            Some(Within { earlier, histories, checkpoint, event }),
            result,
        )
    }
}

fn record_recovery(image: &CrashImage, recoverer: &Recoverer) -> Result<Recorded> {
    let workload = Workload::Recovery { matter: &recoverer.changed };
    let mut recording = Recording::new(recoverer.shell, &image.to_image(), workload)?;
    recording.mark(Mark::Checkpoint(0))?;
    if let Some(server) = &recoverer.config.server {
        recording.start_server(server)?;
    }
    recording.command(&recoverer.config.recover, Feed::default())?;
    recording.finish()
}

/// Recoveries are of one kind if they store from the same stacks, and the program's own code
/// meets the loss of stores from the same stacks.
fn kind(
    point: &Examined,
    image: &Choice,
    recovered: &Recovered,
) -> (BTreeSet<Stack>, BTreeSet<Stack>) {
    let mut met = BTreeSet::new();
    if let Some(reading) = &recovered.reading {
        let mut touched = reading.overwritten.clone();
        reading.observations.iter().for_each(|read| touched.insert(read.span()));
        let lost = point.at.units_read(&touched).into_iter().flat_map(|unit| image.lost(unit));
        let is_met = |store: &pmbench_model::Pending| {
            touched.overlaps(Span::new(store.address, store.bytes.into()))
        };
        met.extend(lost.filter(is_met).map(|store| store.stack));
    }
    (recovered.stacks.clone(), met)
}
