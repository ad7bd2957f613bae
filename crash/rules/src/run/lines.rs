//! The cache lines that are not yet persistent. A line is forgotten once it is.

use std::collections::hash_map::Entry;

use pmbench_trace::{LINE_BYTES, Span};
use rustc_hash::FxHashMap;

use crate::Place;

#[derive(Default)]
pub(super) struct Lines {
    lines: FxHashMap<u64, Line>,
    /// Emptied lists, to spare the allocator.
    spare: Vec<Vec<Claim>>,
}

#[derive(Default)]
struct Line {
    /// It has been stored to since its last flush, by anyone.
    is_dirty: bool,
    /// How many of its flushes await a fence, and the thread of the last.
    flushes: u32,
    flusher: u32,
    claims: Vec<Claim>,
}

/// Stores of one stack that the program must still make persistent.
#[derive(Clone, Copy)]
pub(super) struct Claim {
    /// A bit for each byte of the line.
    pub(super) bytes: u64,
    /// Of the first one.
    pub(super) place: Place,
    /// 0 outside epochs and transactions.
    pub(super) epoch: u64,
    pub(super) is_flushed: bool,
}

/// The line, and the event of its flush or its non-temporal store.
pub(super) type Flushed = (u64, u64);

#[derive(PartialEq, Eq)]
pub(super) enum Effect {
    /// The thread's next fence completes it.
    Flushed,
    /// The thread has flushed it, and has not stored to it since.
    Again,
    Nothing,
}

impl Claim {
    pub(super) fn address(&self, line: u64) -> u64 {
        line + u64::from(self.bytes.trailing_zeros())
    }
}

impl Lines {
    /// `claim` is None for a store that is not judged. Gives a claim that it overwrites.
    #[inline]
    pub(super) fn store(
        &mut self,
        line: u64,
        bytes: u64,
        claim: Option<(Place, u64)>,
    ) -> Option<Claim> {
        let line = self.lines.entry(line).or_default();
        line.is_dirty = true;
        let overwritten = line.claims.iter().find(|claim| claim.bytes & bytes != 0).copied();
        if overwritten.is_some() {
            line.release(bytes);
        }
        if let Some((place, epoch)) = claim {
            if line.claims.capacity() == 0 {
                line.claims = self.spare.pop().unwrap_or_default();
            }
            match line.claims.last_mut() {
                Some(last)
                    if (last.place.stack, last.epoch, last.is_flushed)
                        == (place.stack, epoch, false) =>
                {
                    last.bytes |= bytes
                }
                _ => line.claims.push(Claim { bytes, place, epoch, is_flushed: false }),
            }
        }
        overwritten
    }

    /// After [`Effect::Flushed`], [`Self::complete`] must follow once.
    #[inline]
    pub(super) fn flush(&mut self, line: u64, thread: u32) -> Effect {
        match self.lines.get_mut(&line) {
            None => Effect::Nothing,
            Some(line) if !line.is_dirty && line.flusher == thread => Effect::Again,
            Some(line) => {
                (line.is_dirty, line.flushes, line.flusher) = (false, line.flushes + 1, thread);
                line.claims.iter_mut().for_each(|claim| claim.is_flushed = true);
                Effect::Flushed
            }
        }
    }

    #[inline]
    pub(super) fn complete(&mut self, (line, event): Flushed) {
        let Entry::Occupied(mut entry) = self.lines.entry(line) else { return };
        let line = entry.get_mut();
        line.claims.retain(|claim| claim.place.event > event);
        line.flushes = line.flushes.saturating_sub(1);
        if line.flushes == 0 && !line.is_dirty {
            self.spare.extend(Some(entry.remove().claims).filter(|claims| claims.capacity() > 0));
        }
    }

    /// Keeps the last flush of each line, or a program without fences would fill the memory.
    #[cold]
    pub(super) fn merge(&mut self, flushed: &mut Vec<Flushed>) {
        flushed.sort_unstable_by_key(|&(line, event)| (line, std::cmp::Reverse(event)));
        flushed.dedup_by(|earlier, last| {
            let line = self.lines.get_mut(&last.0).filter(|_| earlier.0 == last.0);
            line.into_iter().for_each(|line| line.flushes = line.flushes.saturating_sub(1));
            earlier.0 == last.0
        });
        flushed.reserve(flushed.len());
    }

    /// Makes a line persistent at once. False if it was.
    pub(super) fn write_back(&mut self, line: u64) -> bool {
        self.lines.remove(&line).is_some()
    }

    /// Those that it has of a span.
    pub(super) fn within(&self, span: Span) -> Vec<(u64, u64)> {
        if span.bytes / LINE_BYTES < self.lines.len() as u64 {
            return span
                .blocks(LINE_BYTES)
                .filter(|(line, _)| self.lines.contains_key(line))
                .collect();
        }
        let part = |&line: &u64| {
            let start = line.max(span.address);
            Span::new(start, span.end().min(line + LINE_BYTES).saturating_sub(start))
                .blocks(LINE_BYTES)
        };
        self.lines.keys().flat_map(part).collect()
    }

    /// Nobody needs these bytes to be persistent any more.
    pub(super) fn release(&mut self, span: Span) {
        for (line, bytes) in self.within(span) {
            self.lines.entry(line).and_modify(|line| line.release(bytes));
        }
    }

    /// Each with its line.
    pub(super) fn claims(&self, span: Span) -> impl Iterator<Item = (u64, Claim)> {
        self.within(span).into_iter().flat_map(|(line, bytes)| {
            let claims =
                self.lines[&line].claims.iter().filter(move |claim| claim.bytes & bytes != 0);
            claims.map(move |&claim| (line, claim))
        })
    }

    pub(super) fn take_claims_of(&mut self, line: u64, epoch: u64) -> impl Iterator<Item = Claim> {
        let line = self.lines.get_mut(&line).into_iter();
        line.flat_map(move |line| line.claims.extract_if(.., move |claim| claim.epoch == epoch))
    }

    pub(super) fn len(&self) -> usize {
        self.lines.len()
    }
}

impl Line {
    fn release(&mut self, bytes: u64) {
        self.claims.retain_mut(|claim| {
            claim.bytes &= !bytes;
            claim.bytes != 0
        });
    }
}
