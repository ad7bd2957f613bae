//! Holds what each recovery has read against the rules, and picks an image for each fault.

use std::collections::{BTreeMap, BTreeSet};

use pmbench_model::Choice;
use pmbench_report::{BadRead, Details, Finding, ReadFault, Role, Window};
use pmbench_rules::Place;
use pmbench_rules::failure::{Crash, History, Inconsistency, Observation, Race, Violation};
use pmbench_tester::Examined;
use pmbench_trace::{LINE_BYTES, Stack};

use super::recover::Recoverer;
use crate::places::Places;

/// An earlier crash of the same execution, and what the recovery after it has read.
pub(super) struct Earlier<'a> {
    pub(super) crash: Crash<'a>,
    pub(super) observations: &'a [Observation],
    pub(super) before: Option<&'a Earlier<'a>>,
}

#[derive(Clone)]
enum Fault {
    Race(Race),
    Inconsistency(Inconsistency),
    Violation(Violation),
}

/// The faults of one rule and one store's stack.
pub(super) struct Evidence<'a> {
    fault: Fault,
    pub(super) point: &'a Examined,
    pub(super) image: &'a Choice,
    pub(super) is_damaged: bool,
    /// Those of the operations in which it shows.
    pub(super) checkpoints: BTreeSet<u32>,
    stores: BTreeSet<u64>,
}

#[derive(Default)]
pub(super) struct Faults<'a> {
    pub(super) all: BTreeMap<(u8, Stack), Evidence<'a>>,
    /// Stores that are read while in flight, and do no harm: commit variables, as it seems.
    pub(super) harmless_races: BTreeSet<Stack>,
}

impl Fault {
    fn key(&self) -> (u8, Place) {
        match self {
            Self::Violation(it) => (0, it.lost),
            Self::Race(it) => (1, it.writer),
            Self::Inconsistency(it) => (2 + u8::from(it.is_stale), it.writer),
        }
    }
}

impl<'a> Faults<'a> {
    /// `is_durable`: nothing that a recovery reads may be in flight when an operation has returned.
    pub(super) fn examine(
        &mut self,
        point: &'a Examined,
        history: &History,
        earlier: Option<&Earlier>,
        recoverer: &Recoverer,
        is_durable: bool,
    ) {
        let is_sound_in_order = point
            .images
            .iter()
            .any(|(image, is_damaged)| !is_damaged && point.at.incomplete(image).is_empty());
        for (image, is_damaged) in &point.images {
            let Some(recovered) = recoverer.recovered(image.digest()) else { continue };
            let Some(reading) = &recovered.reading else { continue };
            let (crash, declared) =
                (Crash::new(history, &point.at, image), &reading.commit_variables[..]);
            let loss_does_harm = *is_damaged && is_sound_in_order;
            let reads = reading.observations.iter().filter(|read| loss_does_harm || !read.is_scan);
            let mut reads = Vec::from_iter(reads.copied());
            // The first to show a fault is named as its reader.
            reads.sort_by_key(|read| read.is_scan);
            let mut faults = Vec::from_iter(
                violations(&crash, point.at.site.event, reads.clone(), earlier)
                    .into_iter()
                    .map(Fault::Violation),
            );
            faults.extend(
                crash.inconsistencies(&reads, declared).into_iter().map(Fault::Inconsistency),
            );

            // Every commit races with its recovery. Unless commits are declared, it takes harm to tell a fault.
            let races = crash.races(&reads, declared);
            let lost = BTreeSet::from_iter(
                races.iter().filter(|race| race.is_lost).map(|race| race.read.word / LINE_BYTES),
            );
            for race in races {
                let is_to_blame = loss_does_harm && race.is_lost && lost.len() == 1;
                if is_to_blame
                    || crash.has_commit_variables(declared)
                    || (point.is_end && is_durable)
                {
                    faults.push(Fault::Race(race));
                } else {
                    self.harmless_races.insert(race.writer.stack);
                }
            }
            faults.into_iter().for_each(|fault| self.note(fault, point, image, *is_damaged));
        }
    }

    fn note(&mut self, fault: Fault, point: &'a Examined, image: &'a Choice, is_damaged: bool) {
        let (rule, store) = fault.key();
        let (checkpoints, stores) = Default::default();
        let new = Evidence { fault: fault.clone(), point, image, is_damaged, checkpoints, stores };
        let known = self.all.entry((rule, store.stack)).or_insert(new);
        let rank = |is_damaged: bool, point: &Examined, image| {
            (!is_damaged, point.at.incomplete(image).len())
        };
        if rank(is_damaged, point, image) < rank(known.is_damaged, known.point, known.image) {
            (known.fault, known.point, known.image, known.is_damaged) =
                (fault, point, image, is_damaged);
        }
        known.checkpoints.insert(point.checkpoint);
        known.stores.insert(store.event);
    }
}

/// Each crash answers for what the recovery after it read before the next, and for what
/// later ones read where no store of that recovery has survived.
fn violations(
    crash: &Crash,
    event: u64,
    reads: Vec<Observation>,
    earlier: Option<&Earlier>,
) -> Vec<Violation> {
    let mut found = crash.violations(&reads);
    if let Some(earlier) = earlier {
        let own = earlier
            .observations
            .iter()
            .copied()
            .filter(|read| read.place.event <= event && !read.is_scan);
        found.extend(violations(
            &earlier.crash,
            earlier.crash.event(),
            own.chain(crash.inherited(&reads)).collect(),
            earlier.before,
        ));
    }
    found
}

impl Evidence<'_> {
    pub(super) fn finding(&self, places: &Places) -> Finding {
        let (_, store) = self.fault.key();
        let location = |place: Place| places.location(place.stack);
        let (fault, read, other) = match &self.fault {
            Fault::Race(Race { read, .. }) => (ReadFault::Race, read, None),
            Fault::Inconsistency(Inconsistency { read, commit, is_stale, .. }) => {
                let fault = if *is_stale { ReadFault::Stale } else { ReadFault::Uncommitted };
                (fault, read, commit.map(|commit| (Role::LastCommit, commit)))
            }
            Fault::Violation(Violation { read, kept, .. }) if kept.stack == store.stack => {
                (ReadFault::Torn, read, Some((Role::LaterStore, *kept)))
            }
            Fault::Violation(Violation { read, kept, windows, .. }) => {
                let placed = windows.iter().map(|window| Window {
                    after: location(window.after),
                    before: location(window.before),
                    thread: (windows.len() > 1 || window.after != store).then_some(window.thread),
                });
                let fault =
                    ReadFault::Reordered { kept: location(*kept), windows: placed.collect() };
                (fault, read, Some((Role::LaterStore, *kept)))
            }
        };
        let related = other.into_iter().chain([(Role::Read, read.place)]);
        let bad_read = BadRead { offset: read.span().address, reader: location(read.place), fault };
        let finding = Finding {
            count: self.stores.len() as u64,
            first_event: Some(store.event),
            related: related.map(|(role, place)| places.related(role, place.stack)).collect(),
            shows_damage: self.is_damaged,
            ..Finding::new(bad_read.fault.rule(), Details::BadRead(bad_read))
        };
        finding.at(places.related(Role::Stored, store.stack))
    }
}
