//! A trace as text: its events, the model's state at one of them, and its heuristics.

use std::collections::HashSet;
use std::fmt::Write;

use anyhow::{Result, bail, ensure};
use pmbench_model::{Model, Replay, Site, SiteKind};
use pmbench_rules::Heuristics;
use pmbench_schema::text::count;
use pmbench_trace::{
    Entry, Event, FileId, LINE_BYTES, Mark, Medium, Note, Reader, Record, Stack, Stacks,
};

use crate::blame::why;

const SHOWN_BYTES: usize = 32;
const SHOWN_WRITES: usize = 16;

/// Takes a line, and says whether anyone still reads.
pub type Print<'a> = &'a mut dyn FnMut(&str) -> Result<bool>;

#[derive(Clone, Default)]
pub struct Filter {
    /// An address in each cache line to show; none for all.
    pub lines: Vec<u64>,
    pub checkpoint: Option<u32>,
    pub from: Option<u64>,
    pub to: Option<u64>,
    /// Whole stacks, and not just their innermost frames.
    pub stacks: bool,
}

impl Filter {
    fn touches(&self, address: u64, bytes: u64) -> bool {
        let lines = address / LINE_BYTES..=address.saturating_add(bytes.max(1) - 1) / LINE_BYTES;
        self.lines.is_empty()
            || self.lines.iter().any(|address| lines.contains(&(address / LINE_BYTES)))
    }

    fn place(&self, stacks: &Stacks, stack: Stack) -> String {
        let symbols = stacks.symbols(stack);
        match symbols.first() {
            Some(_) if self.stacks => {
                symbols.iter().map(|symbol| format!("\n{:12}{symbol}", "")).collect()
            }
            Some(innermost) => format!("  in {innermost}"),
            None => String::new(),
        }
    }
}

fn data_text(data: &[u8]) -> String {
    let shown = &data[..data.len().min(SHOWN_BYTES)];
    let hex = String::from_iter(shown.iter().map(|byte| format!("{byte:02x}")));
    let text = shown
        .iter()
        .map(|&byte| if byte.is_ascii_graphic() || byte == b' ' { char::from(byte) } else { '.' });
    format!(
        "{hex}{} |{}|",
        if shown.len() < data.len() { "…" } else { "" },
        String::from_iter(text)
    )
}

fn event_text(event: Event, disk_writes: u64) -> String {
    let access = |name: &str, address: u64, data: &[u8]| {
        format!("{name:10} {address:#x} size {} {}", data.len(), data_text(data))
    };
    match event {
        Event::Contents { medium, address, data } => {
            format!("contents   {address:#x} size {} of {}", data.len(), medium.name())
        }
        Event::Store { address, data, non_temporal } => {
            access(if non_temporal { "nt-write" } else { "write" }, address, data)
        }
        Event::Read { address, bytes, is_scan } => {
            format!("{:10} {address:#x} size {bytes}", if is_scan { "scan" } else { "read" })
        }
        Event::Msync(span) => format!("msync      {:#x} size {}", span.address, span.bytes),
        Event::Length(end) => match FileId::of(end) {
            FileId::POOL => format!("length     {end}"),
            file => format!(
                "length     {} of the file at {:#x}",
                FileId::offset_of(end),
                file.address(0)
            ),
        },
        Event::Path { path, entry } => match entry {
            Some(Entry::File(file)) => {
                format!("path       {path:?} is the file at {:#x}", file.address(0))
            }
            Some(Entry::Folder) => format!("path       {path:?} is a folder"),
            None => format!("path       {path:?} is gone"),
        },
        Event::Note(
            note @ (Note::Release | Note::Acquire | Note::Call | Note::Return),
            [token, _],
        ) => {
            format!("{:10} {:#x}", note.name(), token.address)
        }
        Event::Note(note, spans) => {
            let spans = spans.iter().filter(|span| span.bytes > 0);
            let spans = spans.map(|span| format!(" {:#x} size {}", span.address, span.bytes));
            format!("{:10}{}", note.name(), String::from_iter(spans)).trim_end().into()
        }
        Event::Flush { address, kind } => format!("{:10} {address:#x}", kind.name()),
        Event::Fence(kind) => kind.name().into(),
        Event::DiskWrite { address, data } => {
            format!("nvme-write {address:#x} size {} #{disk_writes}", data.len())
        }
        Event::DiskSync { writes, is_flush } => {
            let numbers = String::from_iter(
                writes.iter().take(SHOWN_WRITES).map(|write| format!(" #{write}")),
            );
            let more = if writes.len() > SHOWN_WRITES { " …" } else { "" };
            let name = if is_flush { "nvme-flush" } else { "nvme-fua" };
            format!("{name:10} makes {} durable{numbers}{more}", count(writes.len(), "write"))
        }
        Event::Mark(Mark::Checkpoint(number)) => format!("checkpoint {number}"),
        Event::Mark(mark) => format!("{mark:?}").to_lowercase(),
    }
}

/// With a filter by line come the hypercalls, and its thread's first fence after each store or flush.
pub fn list(mut trace: Reader, filter: &Filter, print: Print) -> Result<()> {
    let (mut operation, mut disk_writes, mut shown) = (None, 0, 0);
    let mut unfenced_threads = HashSet::new();
    while let Some(Record { number, stack, thread, event }) = trace.read()? {
        let before = operation;
        let is_relevant = match (event, event.extent()) {
            (Event::Mark(mark), _) => {
                operation = if let Mark::Checkpoint(number) = mark { Some(number) } else { None };
                true
            }
            (Event::Fence(_), _) => unfenced_threads.remove(&thread) || filter.lines.is_empty(),
            (Event::Flush { address, .. }, _) => filter.touches(address, 1),
            (Event::Msync(span), _) => {
                unfenced_threads.remove(&thread) || filter.touches(span.address, span.bytes)
            }
            (Event::Note(_, spans), _) if spans[0].bytes > 0 => {
                spans.iter().any(|span| span.bytes > 0 && filter.touches(span.address, span.bytes))
            }
            (_, Some((Medium::Pm, address, bytes))) => filter.touches(address, bytes),
            _ => filter.lines.is_empty(),
        };
        if is_relevant && matches!(event, Event::Store { .. } | Event::Flush { .. }) {
            unfenced_threads.insert(thread);
        }
        let is_in_range = (filter.from.unwrap_or(0)..=filter.to.unwrap_or(u64::MAX))
            .contains(&number)
            && (filter.checkpoint.is_none() || [before, operation].contains(&filter.checkpoint));
        let text = (is_relevant && is_in_range).then(|| event_text(event, disk_writes));
        disk_writes += u64::from(matches!(event, Event::DiskWrite { .. }));
        if let Some(text) = text {
            shown += 1;
            let thread = if thread > 0 { format!("t{thread} ") } else { String::new() };
            if !print(&format!("{number:8} {thread}{text}{}", filter.place(trace.stacks(), stack)))?
            {
                break;
            }
        }
    }
    ensure!(shown > 0, "no event of the trace passes these filters");
    Ok(())
}

/// What is in flight just before an event.
pub fn state_at(mut trace: Reader, model: Model, event: u64, filter: &Filter) -> Result<String> {
    let (mut replay, mut events) = (Replay::new(model, trace.sizes()), 0);
    let mut next = "the end".to_owned();
    while let Some(record) = trace.read()? {
        if record.number == event {
            next = event_text(record.event, 0).split_whitespace().next().unwrap_or_default().into();
            break;
        }
        replay.apply(&record);
        events += 1;
    }
    if events < event {
        bail!(
            "the trace has only {}; give `--at` a number up to {events}",
            count(events as usize, "event")
        );
    }
    let at = replay.failure_point(Site {
        event,
        stack: Stack::NONE,
        kind: SiteKind::Fence,
        operation: None,
    });
    let is_shown = |unit: &&pmbench_model::Unit| {
        filter.lines.is_empty() || (unit.medium == Medium::Pm && filter.touches(unit.address, 1))
    };
    let of = |medium| at.units().filter(|unit| unit.medium == medium).count();
    let mut text = format!(
        "Before event {event} ({next}), under {}, a crash can change {} and {}.",
        model.name(),
        count(of(Medium::Pm), "cache line"),
        count(of(Medium::Disk), "sector")
    );
    for unit in at.units().filter(is_shown) {
        write!(
            text,
            "\n{} {:#x}",
            if unit.medium == Medium::Pm { "line" } else { "sector" },
            unit.address
        )?;
        for (store, version) in unit.stores().zip(1..) {
            let offset = (store.address - unit.address) as usize;
            let data = data_text(&unit.version(version)[offset..][..store.bytes.into()]);
            let (why, place) =
                (why(unit.medium, &store).words(), filter.place(trace.stacks(), store.stack));
            write!(text, "\n{:8} offset {offset:2} {data} {why}{place}", store.event)?;
        }
    }
    Ok(text)
}

pub fn heuristics(mut trace: Reader, filter: &Filter) -> Result<String> {
    let mut heuristics = Heuristics::default();
    while let Some(record) = trace.read()? {
        heuristics.step(&record);
    }
    let (matches, mut text) = (heuristics.finish(), String::new());
    for found in &matches {
        let severity = found.severity().name();
        let (name, meaning) = (found.rule.name(), found.rule.meaning());
        let (times, place) =
            (count(found.count as usize, "time"), filter.place(trace.stacks(), found.stack));
        writeln!(
            text,
            "{severity}: {name}: {meaning}; {times}, first at event {}{place}",
            found.first_event
        )?;
    }
    Ok(text
        + &format!(
            "The heuristics found {}, grouped by call stack. Only crash images can show whether \
             a pattern does harm.",
            count(matches.len(), "pattern")
        ))
}
