//! Follows a trace, and keeps apart what is persistent and what a crash could lose.

use std::collections::BTreeMap;
use std::collections::hash_map::Entry;

use pmbench_trace::{Event, Fence, Flush, LINE_BYTES, Mark, Medium, Record, Sizes, Span};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::image::pieces;
use crate::{FailurePoint, Image, Model, Pending, Site, Unit};

/// A store is atomic up to this many aligned bytes.
const ATOM_BYTES: u64 = 8;

/// In flight, with the number of its `DiskWrite`.
type SectorWrite = (u64, Pending, Box<[u8]>);

pub struct Replay {
    model: Model,
    sector_bytes: u64,
    persistent: Image,
    lines: FxHashMap<u64, Line>,
    awaiting: Vec<Awaiting>,
    sectors: BTreeMap<u64, Vec<SectorWrite>>,
    disk_writes: u64,
    /// The order of the latest store.
    order: u64,
    /// Every cached store up to this order has reached the cache.
    executed: u64,
    /// Emptied lists of stores, to spare the allocator.
    spare: Vec<Vec<(Pending, [u8; 8])>>,
}

#[derive(Default)]
struct Line {
    stores: Vec<(Pending, [u8; 8])>,
    /// Those up to this order only await a fence.
    bound: u64,
}

/// The next fence of a thread makes the stores of a line persistent, up to an order.
#[derive(Clone, Copy)]
struct Awaiting {
    thread: u32,
    address: u64,
    order: u64,
}

impl Line {
    fn count_up_to(&self, order: u64) -> usize {
        self.stores.partition_point(|(store, _)| store.order <= order)
    }
}

impl Replay {
    pub fn new(model: Model, sizes: Sizes) -> Self {
        Self {
            model,
            sector_bytes: sizes.sector,
            persistent: Image::default(),
            lines: FxHashMap::default(),
            awaiting: Vec::new(),
            sectors: BTreeMap::new(),
            disk_writes: 0,
            order: 0,
            executed: 0,
            spare: Vec::new(),
        }
    }

    pub fn apply(&mut self, record: &Record) {
        match record.event {
            Event::Contents { .. } | Event::Length(_) => self.persistent.apply(record.event),
            Event::Store { address, data, non_temporal } => {
                for (address, atom) in pieces(address, data, ATOM_BYTES) {
                    self.store(record, address, atom, non_temporal);
                }
            }
            Event::Flush { address, kind } => {
                let address = address - address % LINE_BYTES;
                self.bind(record.thread, address);
                if kind == Flush::Clflush {
                    self.persist(address, |line| line.stores.len());
                    self.execute();
                }
            }
            Event::Fence(Fence::Wbinvd) => self.write_back(record.thread, Span::new(0, u64::MAX)),
            Event::Fence(_) => self.fence(record.thread),
            Event::Msync(span) => self.write_back(record.thread, span),
            Event::DiskWrite { address, data } => {
                for (address, sector) in pieces(address, data, self.sector_bytes) {
                    let write =
                        (self.disk_writes, self.pending(record, address, sector), sector.into());
                    self.sectors.entry(address).or_default().push(write);
                }
                self.disk_writes += 1;
            }
            Event::DiskSync { writes, .. } => self.sync(&writes.iter().copied().collect()),
            // An operation that has returned has made all its stores.
            Event::Mark(Mark::Checkpoint(_) | Mark::Success | Mark::Failure) => self.execute(),
            Event::Read { .. } | Event::Note(..) | Event::Mark(Mark::Start) => {}
        }
    }

    /// What a crash could leave now. The cost follows the stores in flight.
    pub fn failure_point(&self, site: Site) -> FailurePoint {
        let base = |medium, address, bytes| self.persistent.read(medium, address, bytes);
        let lines = self.lines.iter().map(|(&address, line)| {
            let stores = line.stores.iter().map(|(store, data)| {
                (
                    Pending { is_bound: store.order <= line.bound, ..*store },
                    &data[..store.bytes.into()],
                )
            });
            Unit::new(Medium::Pm, address, base(Medium::Pm, address, LINE_BYTES), stores)
        });
        let sectors = self.sectors.iter().map(|(&address, writes)| {
            let writes = writes.iter().map(|(_, write, data)| (*write, &data[..]));
            Unit::new(Medium::Disk, address, base(Medium::Disk, address, self.sector_bytes), writes)
        });
        FailurePoint::new(
            site,
            self.model,
            self.persistent.clone(),
            lines.chain(sectors),
            self.executed,
        )
    }

    pub(crate) fn is_in_flight(&self, medium: Medium) -> bool {
        match medium {
            Medium::Pm => !self.lines.is_empty(),
            Medium::Disk => !self.sectors.is_empty(),
        }
    }

    pub(crate) fn is_dirty(&self, address: u64) -> bool {
        self.lines.contains_key(&(address - address % LINE_BYTES))
    }

    /// Whether a fence would make anything persistent.
    pub(crate) fn awaits_fence(&self) -> bool {
        !self.awaiting.is_empty()
    }

    fn pending(&mut self, record: &Record, address: u64, data: &[u8]) -> Pending {
        self.order += 1;
        Pending {
            event: record.number,
            stack: record.stack,
            address,
            bytes: data.len() as u16,
            non_temporal: matches!(record.event, Event::Store { non_temporal: true, .. }),
            is_bound: false,
            order: self.order,
        }
    }

    fn store(&mut self, record: &Record, address: u64, atom: &[u8], non_temporal: bool) {
        let (store, mut data) = (self.pending(record, address, atom), [0; 8]);
        data[..atom.len()].copy_from_slice(atom);
        let address = address - address % LINE_BYTES;
        let fresh = || Line { stores: self.spare.pop().unwrap_or_default(), bound: 0 };
        let line = self.lines.entry(address).or_insert_with(fresh);
        line.stores.push((store, data));
        // A non-temporal store takes the earlier ones of its line along.
        if non_temporal || self.model == Model::Eadr {
            self.bind(record.thread, address);
        }
    }

    fn bind(&mut self, thread: u32, address: u64) {
        let (Some(line), order) = (self.lines.get_mut(&address), self.order) else { return };
        line.bound = order;
        match self.awaiting.last_mut() {
            Some(last) if (last.thread, last.address) == (thread, address) => last.order = order,
            _ => self.awaiting.push(Awaiting { thread, address, order }),
        }
    }

    fn write_back(&mut self, thread: u32, span: Span) {
        let lines = self.lines.keys().filter(|&&line| span.overlaps(Span::new(line, LINE_BYTES)));
        Vec::from_iter(lines.copied()).into_iter().for_each(|line| self.bind(thread, line));
        self.fence(thread);
    }

    fn fence(&mut self, thread: u32) {
        let mut awaiting = std::mem::take(&mut self.awaiting);
        for own in awaiting.extract_if(.., |it| it.thread == thread) {
            self.persist(own.address, |line| line.count_up_to(own.order));
        }
        self.awaiting = awaiting;
        self.execute();
    }

    fn persist(&mut self, address: u64, count: impl Fn(&Line) -> usize) {
        let Entry::Occupied(mut entry) = self.lines.entry(address) else { return };
        let (count, line) = (count(entry.get()), entry.get_mut());
        self.persistent.edit(Medium::Pm, address, |unit| {
            for (store, data) in line.stores.drain(..count) {
                let (offset, len) = ((store.address - address) as usize, store.bytes.into());
                unit[offset..][..len].copy_from_slice(&data[..len]);
            }
        });
        if line.stores.is_empty() {
            self.spare.push(entry.remove().stores);
        }
    }

    fn execute(&mut self) {
        self.executed = self.order;
        if self.model == Model::Eadr {
            let to_last_cached = |line: &Line| {
                line.stores
                    .iter()
                    .rposition(|(store, _)| !store.non_temporal)
                    .map_or(0, |at| at + 1)
            };
            let mut awaiting = std::mem::take(&mut self.awaiting);
            awaiting.iter().for_each(|it| self.persist(it.address, to_last_cached));
            awaiting.retain(|it| self.lines.contains_key(&it.address));
            self.awaiting = awaiting;
        }
    }

    fn sync(&mut self, durable: &FxHashSet<u64>) {
        self.sectors.retain(|&address, writes| {
            if let Some(last) = writes.iter().rposition(|(number, ..)| durable.contains(number)) {
                self.persistent.write(Medium::Disk, address, &writes[last].2);
                writes.drain(..=last);
            }
            !writes.is_empty()
        });
    }
}
