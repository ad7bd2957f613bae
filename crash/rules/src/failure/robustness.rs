//! Whether a machine that persists each store at once could have left what a recovery has read.
//!
//! Such a machine leaves a cut: a prefix of each thread, closed under happens-before. Each read
//! bounds the cut from below, by the store that it needs, and from above, by the next one. The
//! search raises the cut no further than it must, so if that fails, every cut does. It compares
//! values, so losing a store that changes nothing is no violation.

use pmbench_trace::{Span, Stack};
use rustc_hash::FxHashMap;

use super::history::{Atom, Clock, spread};
use super::{Crash, Observation, Word};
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

/// A store that the cut must have, since the recovery has seen it.
struct RequiredStore<'a> {
    /// The image lacks it, but has the same value.
    is_absent: bool,
    atom: &'a Atom,
}

impl<'a> Word<'a> {
    /// The fewest first stores that, with the cut, give what was read of those bytes.
    fn explain(self, bytes: u8, cut: &Clock) -> Option<impl Iterator<Item = &'a Atom> + use<'a>> {
        let (seen, touches) = (self.value(), move |atom: &&Atom| atom.bytes & bytes != 0);
        let in_cut = |atom: &&Atom| touches(atom) && cut.has(atom);
        // What comes before it in the cut decides no byte.
        let deciding =
            self.made.iter().rposition(|atom| in_cut(&atom) && atom.bytes & bytes == bytes);
        let (mut word, mut taken) = (self.first_value, 0);
        loop {
            let later = self.made[taken.max(deciding.unwrap_or(0))..].iter().filter(in_cut);
            if (later.fold(word, |word, atom| atom.apply(word)) ^ seen) & spread(bytes) == 0 {
                return Some(self.made[..taken].iter().filter(touches));
            }
            taken += self.made[taken..].iter().position(|atom| touches(&atom))? + 1;
            word = self.made[taken - 1].apply(word);
        }
    }

    /// The store of the cut that a read of those bytes has not found, if the rules apply to it.
    fn lost_within(self, bytes: u8, cut: &Clock) -> Option<&'a Atom> {
        let seen = self.value();
        let changes = |atom: &Atom| (atom.apply(seen) ^ seen) & spread(bytes) != 0;
        self.absent()
            .iter()
            .find(|atom| cut.has(atom) && changes(atom))
            .filter(|atom| atom.is_judged)
    }
}

impl Crash<'_> {
    pub fn violations(&self, reads: &[Observation]) -> Vec<Violation> {
        let is_volatile =
            |read: &Observation| self.history.volatile.overlaps(Span::new(read.word, 8));
        let is_short = |(read, word): &(&Observation, Word)| {
            word.absent().iter().any(|atom| atom.is_judged && atom.bytes & read.bytes != 0)
        };
        let mut open = Vec::from_iter(reads.iter().map(|read| (read, self.word(read.word))));
        if !open.iter().any(is_short) {
            return Vec::new();
        }
        open.retain(|(read, _)| !is_volatile(read));
        let (mut cut, mut raisers, mut found) = (Clock::default(), Vec::new(), Vec::new());
        let mut examples = FxHashMap::<Stack, Violation>::default();
        let mut has_risen = true;
        while std::mem::take(&mut has_risen) {
            // One that fails is put aside, so that the others can show more.
            open.retain(|&(read, word)| match word.explain(read.bytes, &cut) {
                Some(needed) => {
                    let new = needed.filter(|atom| cut.include(atom, &self.history.edges));
                    let before = raisers.len();
                    raisers.extend(new.map(|atom| RequiredStore {
                        is_absent: atom.order >= word.first_absent,
                        atom,
                    }));
                    has_risen |= raisers.len() > before;
                    true
                }
                None => {
                    let Some(lost) = word.lost_within(read.bytes, &cut) else { return false };
                    // The search for the later store is slow, and one stack is one finding.
                    if let Some(example) = examples.get(&lost.place.stack) {
                        found.push(Violation { lost: lost.place, read: *read, ..example.clone() });
                    } else if let Some(violation) = self.blame(read, lost, &raisers) {
                        examples.insert(lost.place.stack, violation.clone());
                        found.push(violation);
                    }
                    false
                }
            });
        }
        found
    }

    fn blame(
        &self,
        read: &Observation,
        lost: &Atom,
        raisers: &[RequiredStore],
    ) -> Option<Violation> {
        let follows = |RequiredStore { atom, .. }: &&RequiredStore| {
            let mut clock = Clock::default();
            clock.include(atom, &self.history.edges);
            clock.has(lost) && atom.order != lost.order
        };
        // The earliest makes the narrowest window.
        let kept =
            raisers.iter().filter(follows).min_by_key(|it| (it.is_absent, it.atom.order))?.atom;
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
