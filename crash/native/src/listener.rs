//! Turns the messages of one run into events.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use pmbench_channel::{Kind, MODULE_SHIFT, Message};
use pmbench_trace::{Event, Fence, Flush, Mark, Medium, Note, Owner, Record, Span, Stack};
use rustc_hash::FxHashMap;

use crate::Tracer;

const GARBLED: &str = "the program has overwritten the tracer's memory; look for a stray pointer";
/// No file is larger, so sums of offsets do not overflow.
const MAX_OFFSET: u64 = 1 << 60;
/// Threads are numbered as they first speak, so only those that are killed just then leave a gap.
const MAX_THREAD_GAP: u32 = 1 << 10;
/// Of each list of paths.
const MAX_PATHS: usize = 64;

pub trait Sink {
    /// Each mapping of the file gives a `Length`. With [`Detail::Reads`](crate::Detail), so does a
    /// system call that cuts the file or copies into it, and the program waits meanwhile; a `write`
    /// by a process without a mapping gives `Contents`. Each checkpoint has number 0.
    fn take(&mut self, record: &Record, owner: Owner) -> Result<()>;
}

/// What a run has shown besides its events.
#[derive(Default)]
pub struct Seen {
    pub has_mapped: bool,
    pub has_mapped_privately: bool,
    /// Those that have accessed the file.
    pub threads: u32,
    pub processes: u32,
    pub(crate) other_files: BTreeSet<PathBuf>,
    pub(crate) programs: BTreeSet<PathBuf>,
    /// Those of the processes that have not ended in good order.
    pub(crate) entered: BTreeSet<u32>,
    pub(crate) fatal: Option<(String, Stack)>,
}

pub(crate) struct Listener<'a, S> {
    tracer: &'a Tracer,
    sink: &'a mut S,
    pub(crate) seen: Seen,
    /// By the run's own numbers.
    stacks: Vec<(Stack, Owner)>,
    modules: FxHashMap<u64, u64>,
    thread: u32,
    events: u64,
}

impl Seen {
    /// Why the programs that were started in the run cannot be traced, for each that cannot.
    pub fn obstacles(&self) -> Vec<String> {
        self.programs
            .iter()
            .filter_map(|name| crate::obstacle(&pmbench_host::find_program(name)?))
            .collect()
    }

    /// What the file's name or the program may have to do with its never being mapped.
    pub fn why_unmapped(&self) -> String {
        let others =
            Vec::from_iter(self.other_files.iter().take(3).map(|path| path.display().to_string()));
        match self.obstacles().into_iter().next() {
            Some(obstacle) => obstacle,
            None if self.has_mapped_privately => "it maps the file with MAP_PRIVATE, where no store reaches it; use MAP_SHARED".into(),
            None if !others.is_empty() => format!("it maps {} instead; name that file", others.join(" and ")),
            None => "check the file's name, and that the program maps it with the C library's `mmap` and MAP_SHARED".into(),
        }
    }
}

impl<'a, S: Sink> Listener<'a, S> {
    pub(crate) fn new(tracer: &'a Tracer, sink: &'a mut S) -> Self {
        let (seen, modules) = Default::default();
        Self { tracer, sink, seen, stacks: vec![Default::default()], modules, thread: 0, events: 0 }
    }

    #[inline]
    pub(crate) fn hear(&mut self, message: Message<&[u8]>) -> Result<()> {
        let Message { kind, variant, argument: address, data, .. } = message;
        let span = |at: usize| {
            Some(Span::new(message.words().nth(2 * at)?, message.words().nth(2 * at + 1)?))
        };
        let event = match kind {
            Kind::Store | Kind::Read | Kind::Written if address > MAX_OFFSET => None,
            Kind::Store => Some(Event::Store { address, data, non_temporal: variant == 1 }),
            Kind::Read => {
                Some(Event::Read { address, bytes: message.bytes.into(), is_scan: variant == 1 })
            }
            Kind::Flush => {
                Flush::from_repr(variant.into()).map(|kind| Event::Flush { address, kind })
            }
            Kind::Fence => Fence::from_repr(variant.into()).map(Event::Fence),
            Kind::Msync => span(0).map(Event::Msync),
            Kind::Note => Note::from_repr(variant.into())
                .and_then(|note| Some(Event::Note(note, [span(0)?, span(1)?]))),
            Kind::Checkpoint => Some(Event::Mark(Mark::Checkpoint(0))),
            Kind::Mapped => {
                self.seen.has_mapped = true;
                Some(Event::Length(address))
            }
            Kind::Written => Some(Event::Contents { medium: Medium::Pm, address, data }),
            Kind::Changed => Some(Event::Length(address)),
            _ => return self.learn(message).context(GARBLED),
        };
        let (Some(event), Some(&(stack, owner))) = (event, self.stacks.get(message.stack as usize))
        else {
            anyhow::bail!(GARBLED);
        };
        self.events += 1;
        self.sink
            .take(&Record { number: self.events - 1, stack, thread: self.thread, event }, owner)
    }

    #[cold]
    fn learn(&mut self, message: Message<&[u8]>) -> Option<()> {
        let (seen, path) = (&mut self.seen, Path::new(OsStr::from_bytes(message.data)));
        match message.kind {
            Kind::Thread => {
                self.thread = message.argument.try_into().ok()?;
                if self.thread.saturating_sub(seen.threads) > MAX_THREAD_GAP {
                    return None;
                }
                seen.threads = seen.threads.max(self.thread);
            }
            Kind::Module => {
                let number =
                    self.tracer.code().module(path, path == Path::new(&self.tracer.library_path));
                self.modules.insert(message.argument, number);
            }
            Kind::Stack => {
                let frame = |frame: u64| {
                    Some(
                        (self.modules.get(&(frame >> MODULE_SHIFT))? << MODULE_SHIFT)
                            + frame % (1 << MODULE_SHIFT),
                    )
                };
                let number = Some(message.stack as usize)
                    .filter(|&number| number < self.stacks.len() + (1 << 20))?;
                self.stacks.resize(self.stacks.len().max(number + 1), Default::default());
                self.stacks[number] =
                    self.tracer.code().stack(message.words().filter_map(frame).collect());
            }
            Kind::Enter => {
                seen.processes += u32::from(seen.entered.insert(message.argument as u32))
            }
            Kind::Exit => _ = seen.entered.remove(&(message.argument as u32)),
            Kind::Exec if seen.programs.len() < MAX_PATHS => _ = seen.programs.insert(path.into()),
            Kind::OtherFile if seen.other_files.len() < MAX_PATHS => {
                _ = seen.other_files.insert(path.into())
            }
            Kind::Private => seen.has_mapped_privately = true,
            Kind::Fatal => {
                let (why, stack) = (
                    String::from_utf8_lossy(message.data),
                    self.stacks.get(message.stack as usize)?.0,
                );
                seen.fatal.get_or_insert((why.into(), stack));
            }
            Kind::Garbled => return None,
            _ => {}
        }
        Some(())
    }
}
