//! The trace heuristics of Suvi and Mumak: patterns that suggest a misuse of
//! flushes and fences. They cannot see a journal or a checksum, so they only hint.

use std::collections::BTreeMap;

use pmbench_trace::{Event, Fence, Flush, LINE_BYTES, Record, Stack};
use rustc_hash::FxHashMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pattern {
    MissingFlush,
    MissingFence,
    Overwrite,
    UnorderedFlushes,
    RedundantFlush,
    RedundantFence,
}

/// All the times that one stack has shown one pattern.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Match {
    pub pattern: Pattern,
    pub stack: Stack,
    pub first_event: u64,
    pub count: u64,
}

#[derive(Default)]
pub struct Heuristics {
    lines: FxHashMap<u64, Line>,
    /// The lines that the next fence concerns.
    awaiting: Vec<u64>,
    weak_flushes: u64,
    /// Whether the next `sfence` has a purpose. A lock before it is no reason to drop it.
    wants_fence: bool,
    matches: BTreeMap<(Pattern, Stack), (u64, u64)>,
}

#[derive(Default)]
struct Line {
    cached: Option<Stores>,
    awaiting_fence: Option<Stores>,
}

#[derive(Clone, Copy)]
struct Stores {
    /// A bit for each byte of the line.
    bytes: u64,
    first: (u64, Stack),
}

impl Pattern {
    pub fn name(self) -> &'static str {
        self.texts().0
    }

    pub fn meaning(self) -> &'static str {
        self.texts().1
    }

    /// It only costs time.
    pub fn is_harmless(self) -> bool {
        matches!(self, Self::RedundantFlush | Self::RedundantFence)
    }

    fn texts(self) -> (&'static str, &'static str) {
        match self {
            Self::MissingFlush => ("missing-flush", "a store is not flushed by the end"),
            Self::MissingFence => {
                ("missing-fence", "a flushed or non-temporal store is not fenced by the end")
            }
            Self::Overwrite => ("overwrite", "a store overwrites one that is not yet persistent"),
            Self::UnorderedFlushes => {
                ("unordered-flushes", "a fence follows several flushes, which persist in any order")
            }
            Self::RedundantFlush => ("redundant-flush", "the line has no store to flush"),
            Self::RedundantFence => {
                ("redundant-fence", "no flush or non-temporal store awaits the fence")
            }
        }
    }
}

fn merge(into: &mut Option<Stores>, more: Option<Stores>) {
    if let Some(more) = more {
        into.get_or_insert(more).bytes |= more.bytes;
    }
}

impl Line {
    fn flush(&mut self) {
        merge(&mut self.awaiting_fence, self.cached.take());
    }
}

impl Heuristics {
    pub fn step(&mut self, record: &Record) {
        let here = (record.number, record.stack);
        match record.event {
            Event::Store { address, data, non_temporal } => {
                let (mut start, end) = (address, address + data.len() as u64);
                while start < end {
                    let len = (end - start).min(LINE_BYTES - start % LINE_BYTES);
                    let bytes = u64::MAX >> (64 - len) << (start % LINE_BYTES);
                    self.store(start / LINE_BYTES, Stores { bytes, first: here }, non_temporal);
                    start += len;
                }
            }
            Event::Flush { address, kind } => self.flush(address / LINE_BYTES, kind, here),
            Event::Fence(kind) => self.fence(kind, here),
            _ => {}
        }
    }

    /// The gravest first.
    pub fn finish(mut self) -> Vec<Match> {
        for line in std::mem::take(&mut self.lines).into_values() {
            let left = [
                (Pattern::MissingFlush, line.cached),
                (Pattern::MissingFence, line.awaiting_fence),
            ];
            for (pattern, stores) in left {
                stores.into_iter().for_each(|stores| self.note(pattern, stores.first));
            }
        }
        let found =
            |((pattern, stack), (first_event, count))| Match { pattern, stack, first_event, count };
        let mut all = Vec::from_iter(self.matches.into_iter().map(found));
        all.sort_by_key(|found| (found.pattern, found.first_event));
        all
    }

    fn note(&mut self, pattern: Pattern, (event, stack): (u64, Stack)) {
        let (first_event, count) = self.matches.entry((pattern, stack)).or_insert((event, 0));
        (*first_event, *count) = (event.min(*first_event), *count + 1);
    }

    fn store(&mut self, number: u64, store: Stores, non_temporal: bool) {
        let line = self.lines.entry(number).or_default();
        let mut earlier = line.cached.iter().chain(&line.awaiting_fence);
        let overwrites = earlier.any(|earlier| earlier.bytes & store.bytes != 0);
        merge(&mut line.cached, Some(store));
        if non_temporal {
            self.awaiting.extend(line.awaiting_fence.is_none().then_some(number));
            self.wants_fence = true;
            line.flush();
        }
        if overwrites {
            self.note(Pattern::Overwrite, store.first);
        }
    }

    fn flush(&mut self, number: u64, kind: Flush, here: (u64, Stack)) {
        let is_needed = |line: &&mut Line| line.cached.is_some() || kind == Flush::Clflush;
        match self.lines.get_mut(&number).filter(is_needed) {
            None => self.note(Pattern::RedundantFlush, here),
            Some(_) if kind == Flush::Clflush => drop(self.lines.remove(&number)),
            Some(line) => {
                line.flush();
                self.awaiting.push(number);
                (self.weak_flushes, self.wants_fence) = (self.weak_flushes + 1, true);
            }
        }
    }

    fn fence(&mut self, kind: Fence, here: (u64, Stack)) {
        if kind == Fence::Wbinvd {
            self.lines.clear();
        } else if kind != Fence::Locked && !std::mem::take(&mut self.wants_fence) {
            self.note(Pattern::RedundantFence, here);
        }
        if std::mem::take(&mut self.weak_flushes) > 1 {
            self.note(Pattern::UnorderedFlushes, here);
        }
        for number in self.awaiting.drain(..) {
            if let Some(cached) = self.lines.remove(&number).and_then(|line| line.cached) {
                self.lines.insert(number, Line { cached: Some(cached), awaiting_fence: None });
            }
        }
    }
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
        heuristics.finish().iter().map(|found| (found.pattern.name(), found.first_event)).collect()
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
