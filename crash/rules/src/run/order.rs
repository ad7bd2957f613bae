//! The orders that a program has declared: one range must be persistent before another.

use pmbench_trace::{LINE_BYTES, Span};
use rustc_hash::{FxHashMap, FxHashSet};

use super::claims::Claims;
use super::{Breaches, Rule};
use crate::Place;

#[derive(Default)]
pub(super) struct Orders {
    all: Vec<Order>,
    declared: FxHashSet<[Span; 2]>,
    by_line: FxHashMap<u64, Vec<usize>>,
}

struct Order {
    spans: [Span; 2],
    /// The last store to the first, with its strand if that has not been joined.
    first: Option<(Place, Option<Strand>)>,
    /// A store to the second that no store to the first came before.
    premature: Option<Place>,
    /// That of the last store to the second.
    second_strand: Option<Strand>,
}

/// Strands of the same generation run side by side. A join starts the next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Strand {
    pub(super) number: u64,
    pub(super) generation: u64,
}

impl Order {
    /// The stores to one line persist in order.
    fn is_in_one_line(&self) -> bool {
        let [first, second] = self.spans;
        first.address.min(second.address) / LINE_BYTES
            == (first.end().max(second.end()) - 1) / LINE_BYTES
    }

    /// False unless the second is stored or flushed in another strand than the first.
    fn check_strands(&self, here: Place, strand: Option<Strand>, breaches: &mut Breaches) -> bool {
        let (Some((first, Some(other))), Some(strand)) = (self.first, strand) else { return false };
        let is_beside = other.generation == strand.generation && other.number != strand.number;
        if is_beside {
            breaches.note(Rule::StrandOrder, here, self.spans[1].address, Some(first));
        }
        is_beside
    }
}

impl Orders {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub(super) fn declare(&mut self, spans: [Span; 2]) {
        if spans.iter().all(|span| span.bytes > 0) && self.declared.insert(spans) {
            for (line, _) in spans.iter().flat_map(|span| span.blocks(LINE_BYTES)) {
                self.by_line.entry(line).or_default().push(self.all.len());
            }
            self.all.push(Order { spans, first: None, premature: None, second_strand: None });
        }
    }

    fn near(&self, span: Span) -> Vec<usize> {
        let near = span.blocks(LINE_BYTES).filter_map(|(line, _)| self.by_line.get(&line));
        let mut near = Vec::from_iter(near.flatten().copied());
        near.sort_unstable();
        near.dedup();
        near
    }

    /// Before `claims` knows of the store.
    pub(super) fn store(
        &mut self,
        span: Span,
        here: Place,
        strand: Option<Strand>,
        claims: &Claims,
        breaches: &mut Breaches,
    ) {
        for at in self.near(span) {
            let order = &mut self.all[at];
            let [first, second] = order.spans;
            let in_flight = |span| claims.within(span).next().filter(|_| !order.is_in_one_line());
            let (earlier, later) = (in_flight(first), in_flight(second));
            if span.overlaps(first) {
                if let Some((_, later)) = later {
                    breaches.note(Rule::NoOrder, here, first.address, Some(later.place));
                }
                order.first = Some((here, strand));
            }
            if span.overlaps(second) {
                order.second_strand = strand;
            }
            if span.overlaps(second) && !order.check_strands(here, strand, breaches) {
                if let Some((line, earlier)) = earlier {
                    breaches.note(Rule::NoOrder, earlier.place, earlier.address(line), Some(here));
                }
                order.premature = order.first.is_none().then_some(here);
            }
        }
    }

    pub(super) fn flush(
        &self,
        line: u64,
        here: Place,
        strand: Option<Strand>,
        breaches: &mut Breaches,
    ) {
        let line = Span::new(line, LINE_BYTES);
        for order in self.near(line).into_iter().map(|at| &self.all[at]) {
            if line.overlaps(order.spans[1])
                && !line.overlaps(order.spans[0])
                && order.second_strand != strand
            {
                order.check_strands(here, strand, breaches);
            }
        }
    }

    /// An early store to the second may only have prepared it, unless it was the last.
    pub(super) fn finish(&self, breaches: &mut Breaches) {
        for order in &self.all {
            if let (Some((first, _)), Some(second)) = (order.first, order.premature) {
                breaches.note(Rule::NoOrder, first, order.spans[0].address, Some(second));
            }
        }
    }
}
