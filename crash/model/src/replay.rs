//! Follows a trace, and keeps apart what is persistent and what a crash could lose.

use std::collections::BTreeMap;

use pmbench_trace::{Event, LINE_BYTES, Mark, Medium, Record, Sizes};
use rustc_hash::FxHashSet;

use crate::image::pieces;
use crate::persistence::{ATOM_BYTES, InFlight, Remembered, is_ordering_point};
use crate::{FailurePoint, Image, Model, Pending, Site, Unit};

/// In flight, with the number of its `DiskWrite`.
type SectorWrite = (u64, Pending, Box<[u8]>);

pub struct Replay {
    model: Model,
    sector_bytes: u64,
    persistent: Image,
    lines: InFlight<Atom>,
    /// The stores that one event has made persistent, each with its line. It is kept to spare the allocator.
    persisted: Vec<(u64, Atom)>,
    sectors: BTreeMap<u64, Vec<SectorWrite>>,
    disk_writes: u64,
    /// The order of the latest store.
    order: u64,
    /// Every cached store up to this order has reached the cache.
    executed: u64,
}

/// An atomic piece of a store, with its data.
struct Atom {
    pending: Pending,
    data: [u8; ATOM_BYTES as usize],
}

impl Remembered for Atom {
    fn event(&self) -> u64 {
        self.pending.event
    }
}

impl Atom {
    fn data(&self) -> &[u8] {
        &self.data[..self.pending.bytes.into()]
    }
}

impl Replay {
    pub fn new(model: Model, sizes: Sizes) -> Self {
        Self {
            model,
            sector_bytes: sizes.sector,
            persistent: Image::default(),
            lines: InFlight::new(model),
            persisted: Vec::new(),
            sectors: BTreeMap::new(),
            disk_writes: 0,
            order: 0,
            executed: 0,
        }
    }

    pub fn apply(&mut self, record: &Record) {
        match record.event {
            Event::Store { address, data, .. } => {
                for (address, atom) in pieces(address, data, ATOM_BYTES) {
                    self.store(record, address, atom);
                }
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
            event => {
                let ends_operation = matches!(event, Event::Mark(mark) if mark != Mark::Start);
                if is_ordering_point(event) || ends_operation || self.is_untraced_change(event) {
                    self.executed = self.order;
                }
                self.persist_stores(record);
                // An untraced change comes after the stores that it has made persistent.
                self.persistent.apply(event);
            }
        }
    }

    /// What a crash could leave now. The cost follows the stores in flight.
    pub fn failure_point(&self, site: Site) -> FailurePoint {
        let base = |medium, address, bytes| self.persistent.read(medium, address, bytes);
        let lines = self.lines.lines().map(|(address, line)| {
            let stores = line.stores.iter().map(|atom| {
                (Pending { is_bound: line.is_flushed(atom.event()), ..atom.pending }, atom.data())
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
            Medium::Pm => self.lines.line_count() > 0,
            Medium::Disk => !self.sectors.is_empty(),
        }
    }

    pub(crate) fn is_dirty(&self, address: u64) -> bool {
        self.lines.line(address - address % LINE_BYTES).is_some()
    }

    /// Whether a fence would make anything persistent.
    pub(crate) fn awaits_fence(&self) -> bool {
        self.lines.awaits_any_fence()
    }

    /// Whether an event would change the PM without a store.
    pub(crate) fn is_untraced_change(&self, event: Event) -> bool {
        self.lines.untraced_change(event).is_some()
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

    fn store(&mut self, record: &Record, address: u64, data: &[u8]) {
        let mut atom = Atom { pending: self.pending(record, address, data), data: [0; _] };
        atom.data[..data.len()].copy_from_slice(data);
        self.lines.store(record, address - address % LINE_BYTES, |line| line.stores.push(atom));
    }

    /// Writes the stores that an event makes persistent into the image, which hashes each line once.
    fn persist_stores(&mut self, record: &Record) {
        self.lines.apply(record, |line, atom| self.persisted.push((line, atom)));
        for atoms in self.persisted.chunk_by(|(line, _), (next_line, _)| line == next_line) {
            self.persistent.edit(Medium::Pm, atoms[0].0, |contents| {
                for (line, atom) in atoms {
                    let offset = (atom.pending.address - line) as usize;
                    contents[offset..][..atom.data().len()].copy_from_slice(atom.data());
                }
            });
        }
        self.persisted.clear();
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
