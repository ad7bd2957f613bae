//! Whether a machine that persists each store at once could have left what a recovery has read.
//!
//! Such a machine leaves a cut: a prefix of each thread, closed under happens-before. Each read
//! bounds the cut from below, by the store that it needs, and from above, by the next one. The
//! search raises the cut no further than it must, so if that fails, every cut does. It compares
//! values, so losing a store that changes nothing is no violation.

use pmbench_trace::Span;

use super::history::{Atom, Clock, spread};
use super::{Crash, Observation};
use crate::Place;

#[derive(Clone, Debug)]
pub struct Violation {
    /// A store that the image lacks, and the read that shows it.
    pub lost: Place,
    pub read: Observation,
    /// A store that it happens before, and that the recovery has seen.
    pub kept: Place,
    /// A flush and a fence within any of these would mend it.
    pub windows: Vec<Window>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    pub thread: u32,
    pub after: Place,
    pub before: Place,
}

impl Crash<'_> {
    pub fn violations(&self, reads: &[Observation]) -> Vec<Violation> {
        let is_volatile =
            |read: &Observation| self.history.volatile.overlaps(Span::new(read.word, 8));
        let is_short = |read: &Observation| {
            let is_lost = |atom: &Atom| {
                atom.is_judged && atom.bytes & read.bytes != 0 && self.absent.contains(&atom.order)
            };
            self.made(read.word).any(is_lost)
        };
        if !reads.iter().any(is_short) {
            return Vec::new();
        }
        let mut open = Vec::from_iter(reads.iter().filter(|read| !is_volatile(read)));
        let (mut cut, mut raisers, mut found) = (Clock::default(), Vec::<&Atom>::new(), Vec::new());
        let mut has_risen = true;
        while std::mem::take(&mut has_risen) {
            // One that fails is put aside, so that the others can show more.
            open.retain(|read| match self.explain(read, &cut) {
                Some(needed) => {
                    let new = needed.filter(|atom| cut.include(atom, &self.history.edges));
                    let before = raisers.len();
                    raisers.extend(new);
                    has_risen |= raisers.len() > before;
                    true
                }
                None => {
                    found.extend(self.blame(read, &cut, &raisers));
                    false
                }
            });
        }
        found
    }

    /// The fewest first stores to the word that, with the cut, give what was read.
    fn explain(
        &self,
        read: &Observation,
        cut: &Clock,
    ) -> Option<impl Iterator<Item = &Atom> + use<'_>> {
        let (first, bytes) = (self.first_value(read.word), read.bytes);
        let atoms = self.made(read.word).filter(move |atom| atom.bytes & bytes != 0);
        let seen = self.present(read.word).fold(first, |word, atom| atom.apply(word));
        let in_cut = Vec::from_iter(atoms.clone().filter(|atom| cut.has(atom)));
        let (mut word, mut rest, mut taken) = (first, atoms.clone(), 0);
        let mut last = 0;
        loop {
            let later = &in_cut[in_cut.partition_point(|atom| atom.order <= last)..];
            // The last few decide every byte.
            let deciding = later.iter().rposition(|atom| atom.bytes & bytes == bytes).unwrap_or(0);
            if (later[deciding..].iter().fold(word, |word, atom| atom.apply(word)) ^ seen)
                & spread(bytes)
                == 0
            {
                return Some(atoms.take(taken));
            }
            let next = rest.next()?;
            (word, last, taken) = (next.apply(word), next.order, taken + 1);
        }
    }

    fn blame(&self, read: &Observation, cut: &Clock, raisers: &[&Atom]) -> Option<Violation> {
        let seen = self
            .present(read.word)
            .fold(self.first_value(read.word), |word, atom| atom.apply(word));
        let changes = |atom: &Atom| (atom.apply(seen) ^ seen) & spread(read.bytes) != 0;
        let lost = self
            .made(read.word)
            .find(|atom| self.absent.contains(&atom.order) && cut.has(atom) && changes(atom));
        let lost = lost.filter(|atom| atom.is_judged)?;
        let follows = |atom: &&&Atom| {
            let mut clock = Clock::default();
            clock.include(atom, &self.history.edges);
            clock.has(lost) && atom.order != lost.order
        };
        // The earliest makes the narrowest window.
        let kept = raisers
            .iter()
            .filter(follows)
            .min_by_key(|atom| (self.absent.contains(&atom.order), atom.order))?;
        Some(Violation {
            lost: lost.place,
            read: *read,
            kept: kept.place,
            windows: self.windows(lost, kept),
        })
    }

    fn windows(&self, lost: &Atom, kept: &Atom) -> Vec<Window> {
        if lost.thread == kept.thread {
            return vec![Window { thread: lost.thread, after: lost.place, before: kept.place }];
        }
        let mut edges = self
            .history
            .edges
            .iter()
            .filter(|edge| edge.clock.has(lost) && edge.thread != lost.thread);
        let told = edges.clone().next().map_or(0, |edge| edge.place.event);
        // If another thread reads the store itself, no flush of its own thread comes early enough.
        let mut releases =
            self.history.releases.iter().filter(|(thread, _)| *thread == lost.thread);
        let release = releases.find(|(_, place)| (lost.place.event..told).contains(&place.event));
        let own = release.map(|&(thread, before)| Window { thread, after: lost.place, before });
        let edge = edges.find(|edge| edge.thread == kept.thread);
        own.into_iter()
            .chain(edge.map(|edge| Window {
                thread: kept.thread,
                after: edge.place,
                before: kept.place,
            }))
            .collect()
    }
}
