//! Follows a trace, and keeps apart what is persistent and what a crash could lose.

use std::collections::BTreeMap;
use std::collections::hash_map::Entry;

use pmbench_trace::{Event, Fence, Flush, LINE_BYTES, Mark, Medium, Record, Sizes};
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
    /// The lines of which the next fence may make something persistent.
    awaiting: Vec<u64>,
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
    /// How many of them the next fence makes persistent.
    bound: usize,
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
            Event::Contents { .. } => self.persistent.apply(record.event),
            Event::Store { address, data, non_temporal } => {
                for (address, atom) in pieces(address, data, ATOM_BYTES) {
                    self.store(record, address, atom, non_temporal);
                }
            }
            Event::Flush { address, kind } => {
                let address = address - address % LINE_BYTES;
                self.bind(address);
                if kind == Flush::Clflush {
                    self.persist(address, |line| line.bound);
                    self.execute();
                }
            }
            Event::Fence(kind) => {
                if kind == Fence::Wbinvd {
                    Vec::from_iter(self.lines.keys().copied())
                        .into_iter()
                        .for_each(|at| self.bind(at));
                }
                while let Some(address) = self.awaiting.pop() {
                    self.persist(address, |line| line.bound);
                }
                self.execute();
            }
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
            Event::Read { .. } | Event::Mark(Mark::Start) => {}
        }
    }

    /// What a crash could leave now. The cost follows the stores in flight.
    pub fn failure_point(&self, site: Site) -> FailurePoint {
        let base = |medium, address, bytes| self.persistent.read(medium, address, bytes);
        let lines = self.lines.iter().map(|(&address, line)| {
            let stores = line.stores.iter().enumerate().map(|(at, (store, data))| {
                (Pending { is_bound: at < line.bound, ..*store }, &data[..store.bytes.into()])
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
            Self::bind_line(line, address, &mut self.awaiting);
        }
    }

    fn bind(&mut self, address: u64) {
        if let Some(line) = self.lines.get_mut(&address) {
            Self::bind_line(line, address, &mut self.awaiting);
        }
    }

    fn bind_line(line: &mut Line, address: u64, awaiting: &mut Vec<u64>) {
        if std::mem::replace(&mut line.bound, line.stores.len()) == 0 {
            awaiting.push(address);
        }
    }

    fn persist(&mut self, address: u64, count: fn(&Line) -> usize) {
        let Entry::Occupied(mut entry) = self.lines.entry(address) else { return };
        let (count, line) = (count(entry.get()), entry.get_mut());
        self.persistent.edit(Medium::Pm, address, |unit| {
            for (store, data) in line.stores.drain(..count) {
                let (offset, len) = ((store.address - address) as usize, store.bytes.into());
                unit[offset..][..len].copy_from_slice(&data[..len]);
            }
        });
        line.bound -= count;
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
            for address in std::mem::take(&mut self.awaiting) {
                self.persist(address, to_last_cached);
            }
            self.awaiting.extend(self.lines.keys());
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
