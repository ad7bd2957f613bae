//! Traces commands on a pool, and holds the trace against the file.

use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};

use anyhow::Result;
use pmbench_model::{CrashImage, Image};
use pmbench_native::{Detail, Recorder, Sink};
use pmbench_rules::failure::{History, Reading};
use pmbench_trace::{Event, LINE_BYTES, Mark, Medium, Owner, Record, Span};

use super::pool::Pool;
use super::shell::{Feed, Finished, Shell};

/// A trace in memory.
pub(super) struct Trace {
    pub(super) bytes: Vec<u8>,
    pub(super) history: History,
}

pub(super) struct Recording<'a> {
    shell: &'a Shell,
    pool: &'a Pool,
    /// The pool's file, as it was last compared. While it is open, no other file gets its inode.
    file: Option<File>,
    recorder: Recorder<'a, Vec<u8>>,
    events: u64,
    history: History,
    /// As the program sees it.
    memory: Image,
    /// Those of the earlier commands.
    threads: u32,
    /// What the commands read, if they are a recovery, and which words matter for that.
    reading: Option<(Reading, &'a dyn Fn(u64) -> bool)>,
    pub(super) facts: Facts,
}

#[derive(Default)]
pub(super) struct Facts {
    pub(super) stores: u64,
    /// The first byte that has changed without a store, after one was traced.
    pub(super) untraced: Option<u64>,
    /// The most threads of one command, if they have run side by side.
    pub(super) concurrent_threads: u32,
    order: DefaultHasher,
    last_thread: u32,
    has_switched_back: bool,
}

impl Facts {
    /// Runs in which the threads took the same turns have the same.
    pub(super) fn interleaving(&self) -> u64 {
        self.order.finish()
    }
}

impl<'a> Recording<'a> {
    /// The pool holds `image`.
    pub(super) fn new(
        shell: &'a Shell,
        pool: &'a Pool,
        image: &CrashImage,
        matters: Option<&'a dyn Fn(u64) -> bool>,
    ) -> Result<Self> {
        let mut recorder = Recorder::new(&shell.tracer, Vec::new())?;
        image.contents().try_for_each(|event| recorder.write(&Record::bare(0, event)))?;
        let (events, memory, (history, facts)) =
            (image.contents().count() as u64, image.to_image(), Default::default());
        let reading = matters.map(|matters| (Reading::default(), matters));
        let file = pool.open()?;
        Ok(Self {
            shell,
            pool,
            file,
            recorder,
            events,
            history,
            memory,
            threads: 0,
            reading,
            facts,
        })
    }

    pub(super) fn memory(&self) -> &Image {
        &self.memory
    }

    pub(super) fn command(&mut self, text: &str, mark: Mark, pauses: u64) -> Result<Finished> {
        self.command_fed(text, Feed::default(), mark, pauses)
    }

    /// `mark` comes before its events.
    pub(super) fn command_fed(
        &mut self,
        text: &str,
        feed: Feed,
        mark: Mark,
        pauses: u64,
    ) -> Result<Finished> {
        self.keep(Record::bare(0, Event::Mark(mark)), Owner::Program)?;
        let (shell, pool) = (self.shell, self.pool);
        let finished = shell.run_fed(text, feed, pool, Detail::Reads { pauses }, self)?;
        let (threads, facts) = (finished.seen.threads, &mut self.facts);
        if std::mem::take(&mut facts.has_switched_back) || threads > finished.seen.processes {
            facts.concurrent_threads = facts.concurrent_threads.max(threads);
        }
        self.threads += threads;
        self.reconcile().map(|()| finished)
    }

    pub(super) fn finish(self) -> Result<(Trace, Facts, Reading)> {
        let reading = self.reading.map(|(reading, _)| reading.finish()).unwrap_or_default();
        Ok((Trace { bytes: self.recorder.finish()?, history: self.history }, self.facts, reading))
    }

    /// Adds to the trace what has changed in the file without a store.
    fn reconcile(&mut self) -> Result<()> {
        // Nothing of a file that another has replaced is left, in flight or not.
        if self.file.as_ref().is_some_and(|file| !self.pool.is_still(file)) {
            self.resize(0)?;
        }
        self.file = self.pool.open()?;
        self.resize(self.pool.length())?;
        for (address, data) in self.pool.differences(&self.memory)? {
            self.facts.untraced.get_or_insert(address);
            self.keep_untraced(Event::Contents { medium: Medium::Pm, address, data: &data })?;
        }
        Ok(())
    }

    /// A write that changes no byte is kept too: it makes the stores to its lines persistent.
    fn write_untraced(&mut self, address: u64, data: &[u8]) -> Result<()> {
        let written = Span::new(address, data.len() as u64);
        self.resize(written.end().max(self.memory.length()))?;
        if self.facts.untraced.is_none() {
            self.facts.untraced = first_change(&self.memory, address, data);
        }
        self.keep_untraced(Event::Contents { medium: Medium::Pm, address, data })
    }

    fn resize(&mut self, length: u64) -> Result<()> {
        if length == self.memory.length() {
            return Ok(());
        }
        let before = self.memory.clone();
        self.keep_untraced(Event::Length(length))?;
        if length < before.length() && self.facts.untraced.is_none() {
            self.facts.untraced = before.difference(&self.memory).map(|(_, address)| address);
        }
        Ok(())
    }

    fn keep_untraced(&mut self, event: Event) -> Result<()> {
        self.keep(Record::bare(0, event), Owner::Library)
    }

    fn keep(&mut self, record: Record, owner: Owner) -> Result<()> {
        let record = Record { number: self.events, ..record };
        if let Some((reading, matters)) = &mut self.reading {
            reading.step(&record, owner, matters);
        }
        if self.history.step(&record, owner, &self.memory) {
            self.memory.apply(record.event);
            self.events += 1;
            self.recorder.write(&record)?;
        }
        Ok(())
    }
}

/// The address of the first byte that writing `data` would change.
fn first_change(memory: &Image, address: u64, mut data: &[u8]) -> Option<u64> {
    for (line, bytes) in Span::new(address, data.len() as u64).blocks(LINE_BYTES) {
        let start = line + u64::from(bytes.trailing_zeros());
        let new = data.split_off(..bytes.count_ones() as usize)?;
        let old = memory.read(Medium::Pm, start, new.len() as u64);
        if old != new {
            return (start..).zip(old.iter().zip(new)).find(|(_, (a, b))| a != b).map(|it| it.0);
        }
    }
    None
}

impl Sink for Recording<'_> {
    fn take(&mut self, record: &Record, owner: Owner) -> Result<()> {
        let (thread, facts) = (record.thread + self.threads, &mut self.facts);
        if matches!(record.event, Event::Store { .. } | Event::Flush { .. } | Event::Fence(_)) {
            facts.has_switched_back |= thread < std::mem::replace(&mut facts.last_thread, thread);
            record.stack.hash(&mut facts.order);
        }
        match record.event {
            Event::Length(_) => return self.reconcile(),
            // A recovery is one operation.
            Event::Mark(_) if self.reading.is_some() => return Ok(()),
            Event::Contents { address, data, .. } => return self.write_untraced(address, data),
            Event::Store { address, data, .. } => {
                facts.stores += 1;
                if address + data.len() as u64 > self.memory.length() {
                    // A mapping reaches to the end of a page, so the file may end before the store.
                    self.resize(self.pool.length().max(self.memory.length()))?;
                }
            }
            _ => {}
        }
        self.keep(Record { thread, ..*record }, owner)
    }
}
