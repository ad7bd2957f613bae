//! Traces commands in a sandbox, and holds the trace against the files.

use std::hash::{DefaultHasher, Hash, Hasher};

use anyhow::Result;
use pmbench_model::{Image, LineSet};
use pmbench_native::{Detail, FileAction, FileEvent, Run, Seen, Sink, Writing};
use pmbench_rules::failure::Reading;
use pmbench_tester::Isolation;
use pmbench_trace::{Event, FileId, Mark, Owner, Record};

use super::config::Server;
use super::output::Finished;
use super::sandbox::{Feed, Sandbox};
use super::shell::Shell;
use super::sight::OrdinaryFileChanges;
use super::trace::{Trace, TraceBuilder};
use super::untraced::{Compare, Untraced};

pub(super) struct Recording<'a> {
    sandbox: Sandbox<'a>,
    recording_sink: RecordingSink<'a>,
    seen: Seen,
}

/// What is traced.
#[derive(Clone, Copy)]
pub(super) enum Workload<'a> {
    /// With the seed of their pauses.
    Operations { pauses: u64 },
    /// The same commands as in many other recordings, so they may be forked.
    Case,
    /// It is one operation. What it reads of the words that matter is kept.
    Recovery { matter: &'a LineSet },
}

pub(super) struct Recorded {
    pub(super) trace: Trace,
    /// What the commands have left, if nothing is lost.
    pub(super) result: Image,
    pub(super) facts: Facts,
    pub(super) reading: Reading,
    pub(super) sight: OrdinaryFileChanges,
    pub(super) seen: Seen,
}

#[derive(Default)]
pub(super) struct Facts {
    pub(super) stores: u64,
    /// The address of the first byte of a mapped file that has changed without a store.
    pub(super) untraced: Option<u64>,
    /// The most threads of one command, if they have run side by side.
    pub(super) concurrent_threads: u32,
    order: DefaultHasher,
    last_thread: u32,
    has_switched_back: bool,
}

/// The sink of a recording.
struct RecordingSink<'a> {
    trace: TraceBuilder<'a>,
    untraced: Untraced,
    sight: OrdinaryFileChanges,
    reading: Option<(Reading, &'a LineSet)>,
    facts: Facts,
}

impl Facts {
    /// Runs in which the threads took the same turns have the same.
    pub(super) fn interleaving(&self) -> u64 {
        self.order.finish()
    }

    /// After a command, or after a server with all its clients.
    fn count_threads(&mut self, seen: &Seen) {
        if std::mem::take(&mut self.has_switched_back) || seen.threads > seen.processes {
            self.concurrent_threads = self.concurrent_threads.max(seen.threads);
        }
    }
}

impl<'a> Recording<'a> {
    pub(super) fn new(shell: &'a Shell, start: &Image, workload: Workload<'a>) -> Result<Self> {
        let (pauses, is_repeated, reading) = match workload {
            Workload::Operations { pauses } => (pauses, false, None),
            Workload::Case => (0, true, None),
            Workload::Recovery { matter } => (0, true, Some((Reading::default(), matter))),
        };
        let mode = Run { waits_for_sink: true, is_repeated, ..Run::new(Detail::Reads { pauses }) };
        let mut sandbox = Sandbox::open(shell, start, Isolation::Warm, mode)?;
        let (dir, files) = (sandbox.dir().to_owned(), sandbox.place().session.files().clone());
        let recording_sink = RecordingSink {
            trace: TraceBuilder::new(&shell.tracer, start)?,
            sight: OrdinaryFileChanges::new(dir.clone()),
            untraced: Untraced::new(dir, files)?,
            reading,
            facts: Facts::default(),
        };
        Ok(Self { sandbox, recording_sink, seen: Seen::default() })
    }

    /// Whether a file has changed without a store so far.
    pub(super) fn has_untraced_change(&self) -> bool {
        !self.recording_sink.untraced.first_changes.is_empty()
    }

    /// What its commands have shown so far.
    pub(super) fn seen(&self) -> &Seen {
        &self.seen
    }

    pub(super) fn mark(&mut self, mark: Mark) -> Result<()> {
        self.recording_sink.trace.add_bare(Event::Mark(mark))
    }

    pub(super) fn start_server(&mut self, server: &Server) -> Result<Finished> {
        let finished =
            self.sandbox.start_server(server, &server.start, &mut self.recording_sink)?;
        self.end_command(finished)
    }

    pub(super) fn command(&mut self, text: &str, feed: Feed) -> Result<Finished> {
        let finished = self.sandbox.run_fed(text, feed, &mut self.recording_sink)?;
        self.end_command(finished)
    }

    /// See [`Sandbox::send`].
    pub(super) fn send(&mut self, server: &Server, feed: Feed, by_line: bool) -> Result<Finished> {
        let finished = self.sandbox.send(server, feed, by_line, &mut self.recording_sink)?;
        self.end_command(finished)
    }

    fn end_command(&mut self, mut finished: Finished) -> Result<Finished> {
        let Self { sandbox, recording_sink, .. } = self;
        if sandbox.server.is_some() {
            // The files of a running server are ahead of its trace, so they cannot be compared yet.
            sandbox.settle(recording_sink)?;
        } else {
            recording_sink.facts.count_threads(&finished.seen);
            recording_sink.untraced.reconcile(&mut recording_sink.trace, Compare::All)?;
        }
        recording_sink.sight.end_operation();
        self.seen.add(std::mem::take(&mut finished.seen));
        Ok(finished)
    }

    pub(super) fn finish(self) -> Result<Recorded> {
        let Self { mut sandbox, mut recording_sink, mut seen } = self;
        if sandbox.server.is_some() {
            seen.add(sandbox.stop_server(&mut recording_sink)?);
            recording_sink.facts.count_threads(&seen);
            let compare = if seen.may_lack_a_store { Compare::NoOther } else { Compare::All };
            recording_sink.untraced.reconcile(&mut recording_sink.trace, compare)?;
        }
        let RecordingSink { trace, untraced, sight, reading, mut facts } = recording_sink;
        if untraced.has_unreported_change {
            sandbox.distrust_files();
        }
        let mut changes = untraced.first_changes.into_iter();
        facts.untraced = changes.find(|&(file, _)| sight.is_pm(file)).map(|(_, address)| address);
        let reading = reading.map(|(reading, _)| reading.finish()).unwrap_or_default();
        Ok(Recorded {
            result: trace.memory.clone(),
            trace: trace.finish()?,
            facts,
            reading,
            sight,
            seen,
        })
    }
}

impl Sink for RecordingSink<'_> {
    fn take(&mut self, record: &Record, owner: Owner) -> Result<()> {
        let (thread, facts) = (record.thread, &mut self.facts);
        if matches!(record.event, Event::Store { .. } | Event::Flush { .. } | Event::Fence(_)) {
            facts.has_switched_back |= thread < std::mem::replace(&mut facts.last_thread, thread);
            record.stack.hash(&mut facts.order);
        }
        match record.event {
            // A recovery is one operation.
            Event::Mark(_) if self.reading.is_some() => return Ok(()),
            Event::Store { address, data, .. } => {
                facts.stores += 1;
                let file = FileId::of(address);
                if address + data.len() as u64
                    > file.address(self.trace.memory.files().length(file))
                {
                    self.untraced.follow_growth(&mut self.trace, file)?;
                }
            }
            Event::Msync(_) => self.untraced.end_step(&mut self.trace)?,
            _ => {}
        }
        self.sight.take(record.event);
        if let Some((reading, matter)) = &mut self.reading {
            reading.step(&Record { number: self.trace.events, ..*record }, owner, matter);
        }
        self.trace.add(*record, owner)
    }

    fn take_write(&mut self, record: &Record, writing: Writing) -> Result<()> {
        let Event::Contents { address, data, .. } = record.event else { return Ok(()) };
        let has_changed = self.untraced.write(&mut self.trace, address, data)?;
        if has_changed {
            self.sight.take_write(FileId::of(address), writing, &self.trace.memory);
        }
        Ok(())
    }

    fn take_file(&mut self, event: &FileEvent) -> Result<()> {
        let before = self.trace.memory.clone();
        let ends_step = matches!(
            event.action,
            FileAction::Rename | FileAction::Remove | FileAction::Sync | FileAction::SyncEverything
        );
        if ends_step && !event.is_by_tool {
            self.untraced.end_step(&mut self.trace)?;
        }
        // The program does not wait after these two.
        if !matches!(event.action, FileAction::MapPrivately | FileAction::OpenToRead) {
            let compare = event.file.map_or(Compare::NoOther, Compare::Also);
            self.untraced.reconcile(&mut self.trace, compare)?;
        }
        self.sight.take_file(event, [self.trace.start(), &before, &self.trace.memory]);
        Ok(())
    }

    fn take_mapping(&mut self, file: FileId, _: Option<u64>) -> Result<()> {
        self.sight.take_mapping(file);
        self.untraced.reconcile(&mut self.trace, Compare::Also(file))
    }
}
