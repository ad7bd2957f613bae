//! The trace heuristics of Suvi and Mumak: patterns that suggest a misuse of
//! flushes and fences. They cannot see a journal or a checksum, so they only hint.

use std::collections::BTreeMap;

use pmbench_model::{FlushOutcome, InFlight, Line, Remembered};
use pmbench_report::{Rule, Severity};
use pmbench_trace::{Event, Fence, Flush, LINE_BYTES, Record, Span, Stack};
use rustc_hash::FxHashMap;

use crate::Place;

/// All the times that one stack has shown one pattern.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Match {
    pub rule: Rule,
    pub stack: Stack,
    pub first_event: u64,
    pub count: u64,
}

#[derive(Default)]
pub struct Heuristics {
    in_flight: InFlight<Stores>,
    threads: FxHashMap<u32, SinceFence>,
    matches: Matches,
}

/// What a thread has done since its last fence.
#[derive(Default)]
struct SinceFence {
    /// How many times `clwb` or `clflushopt` was needed.
    weak_flushes: u64,
    /// Whether the next `sfence` has a purpose. A lock before it is no reason to drop it.
    wants_fence: bool,
}

/// Stores to one line, with no flush between them.
struct Stores {
    /// A bit for each byte of the line.
    bytes: u64,
    first: Place,
}

/// The first event and the count, for each pattern and stack.
#[derive(Default)]
struct Matches(BTreeMap<(Rule, Stack), (u64, u64)>);

impl Match {
    /// A heuristic proves no error.
    pub fn severity(&self) -> Severity {
        match self.rule.severity() {
            Severity::Error => Severity::Hint,
            milder => milder,
        }
    }
}

impl Remembered for Stores {
    fn event(&self) -> u64 {
        self.first.event
    }
}

impl Matches {
    fn note(&mut self, rule: Rule, place: Place) {
        let (first_event, count) = self.0.entry((rule, place.stack)).or_insert((place.event, 0));
        *first_event = place.event.min(*first_event);
        *count += 1;
    }
}

impl Heuristics {
    pub fn step(&mut self, record: &Record) {
        match record.event {
            Event::Store { address, data, non_temporal } => {
                return self.store(record, Span::new(address, data.len() as u64), non_temporal);
            }
            Event::Flush { address, kind } => return self.flush(record, address, kind),
            Event::Fence(_) | Event::Msync(_) => self.fence(record),
            // A store that another writer destroys was never made persistent.
            event => {
                if let Some(span) = self.in_flight.untraced_change(event) {
                    self.report_unpersisted(span);
                }
            }
        }
        self.in_flight.apply(record, |_, _| ());
    }

    /// The gravest first.
    pub fn finish(mut self) -> Vec<Match> {
        self.report_unpersisted(Span::EVERYTHING);
        let found =
            |((rule, stack), (first_event, count))| Match { rule, stack, first_event, count };
        let mut all = Vec::from_iter(self.matches.0.into_iter().map(found));
        all.sort_by_key(|found| {
            (found.severity() == Severity::Performance, found.rule, found.first_event)
        });
        all
    }

    /// Of each line, the first store that lacks a flush, and the first that lacks only a fence.
    fn report_unpersisted(&mut self, span: Span) {
        for (address, bytes) in self.in_flight.lines_within(span) {
            let Some(line) = self.in_flight.line(address) else { continue };
            let first_of = |is_flushed: bool| {
                let mut within = line.stores.iter().filter(|stores| stores.bytes & bytes != 0);
                within.find(|stores| line.is_flushed(stores.event()) == is_flushed)
            };
            if let Some(stores) = first_of(false) {
                self.matches.note(Rule::MissingFlush, stores.first);
            }
            if let Some(stores) = first_of(true) {
                self.matches.note(Rule::MissingFence, stores.first);
            }
        }
    }

    fn store(&mut self, record: &Record, span: Span, non_temporal: bool) {
        for (address, bytes) in span.blocks(LINE_BYTES) {
            let store = Stores { bytes, first: record.into() };
            if self.in_flight.store(record, address, |line| add(line, store)) {
                self.matches.note(Rule::Overwrite, record.into());
            }
        }
        if non_temporal {
            self.threads.entry(record.thread).or_default().wants_fence = true;
        }
    }

    fn flush(&mut self, record: &Record, address: u64, kind: Flush) {
        if self.in_flight.flush(record, address, kind, |_, _| ()) != FlushOutcome::Needed {
            self.matches.note(Rule::RedundantFlush, record.into());
        } else if kind != Flush::Clflush {
            let thread = self.threads.entry(record.thread).or_default();
            thread.weak_flushes += 1;
            thread.wants_fence = true;
        }
    }

    fn fence(&mut self, record: &Record) {
        let thread = self.threads.entry(record.thread).or_default();
        // The other fences have a purpose of their own.
        let only_fences = matches!(record.event, Event::Fence(Fence::Sfence | Fence::Mfence));
        if only_fences && !std::mem::take(&mut thread.wants_fence) {
            self.matches.note(Rule::RedundantFence, record.into());
        }
        if std::mem::take(&mut thread.weak_flushes) > 1 {
            self.matches.note(Rule::UnorderedFlushes, record.into());
        }
    }
}

/// Says whether the store overwrites one that is in flight.
fn add(line: &mut Line<Stores>, store: Stores) -> bool {
    let overwrites = line.stores.iter().any(|earlier| earlier.bytes & store.bytes != 0);
    let continues_last = line.stores.last().is_some_and(|last| !line.is_flushed(last.event()));
    match line.stores.last_mut() {
        Some(last) if continues_last => last.bytes |= store.bytes,
        _ => {
            // Only the first is kept once it is overwritten, or a trace without fences would fill the memory.
            for earlier in line.stores.iter_mut().skip(1) {
                earlier.bytes &= !store.bytes;
            }
            line.stores.retain(|earlier| earlier.bytes != 0);
            line.stores.push(store);
        }
    }
    overwrites
}

#[cfg(test)]
mod tests {
    use super::*;

    fn patterns(text: &'static str) -> Vec<(&'static str, u64)> {
        let mut reader =
            pmbench_trace::Reader::new(std::io::Cursor::new(text.replace(' ', "\n")), "it")
                .unwrap();
        let mut heuristics = Heuristics::default();
        while let Some(record) = reader.read().unwrap() {
            heuristics.step(&record);
        }
        heuristics.finish().iter().map(|found| (found.rule.name(), found.first_event)).collect()
    }

    #[test]
    fn sound_code_shows_nothing() {
        assert_eq!(
            patterns(
                "write,0,1,01,False insn,clwb,0 insn,xchg insn,sfence write,0,1,02,False insn,clflush,9"
            ),
            []
        );
        assert_eq!(patterns("write,63,2,0101,True insn,sfence write,0,1,01,False insn,wbinvd"), []);
    }

    #[test]
    fn each_pattern_is_found_at_its_event() {
        for (trace, expected) in [
            ("write,0,1,01,False insn,clwb,0 write,1,1,01,False insn,sfence", ("missing-flush", 2)),
            ("write,0,1,01,False insn,clwb,0", ("missing-fence", 0)),
            ("write,0,2,0101,True write,1,1,02,True insn,sfence", ("overwrite", 1)),
            (
                "write,63,2,0101,False insn,clwb,0 insn,clwb,64 insn,sfence",
                ("unordered-flushes", 3),
            ),
            ("write,0,1,01,False insn,clwb,0 insn,clwb,8 insn,sfence", ("redundant-flush", 2)),
            ("write,0,1,01,True insn,sfence insn,mfence", ("redundant-fence", 2)),
        ] {
            assert_eq!(patterns(trace), [expected], "{trace}");
        }
    }
}
