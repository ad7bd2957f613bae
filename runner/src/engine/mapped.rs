//! `nt`, `clwb` and `clflushopt`: copies to and from mapped memory.

use std::hint::black_box;
use std::io;

use pmbench_mitigation::{Copier, Writer};
use serde::{Deserialize, Serialize};
use strum::IntoStaticStr;

use super::Engine;
use crate::load::{Load, SyncMode};
use crate::sys::Mapping;

/// What is behind a mapping, and so what a flush and a fence achieve.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub(crate) enum MappingKind {
    Anonymous,
    Devdax,
    /// A file, mapped with `MAP_SYNC`.
    MapSync,
    /// A file that lives in memory only.
    Tmpfs,
    /// A file without `MAP_SYNC`: only `msync` makes a write durable.
    Shared,
}

impl MappingKind {
    pub(crate) fn name(self) -> &'static str {
        self.into()
    }
}

pub(crate) struct Mapped<'a> {
    mapping: Mapping,
    /// For reads.
    copier: Copier,
    writer: &'a Writer,
    needs_msync: bool,
    sync_each_write: bool,
}

impl<'a> Mapped<'a> {
    /// Touches every page as the load will, so that no fault is timed.
    pub(crate) fn new(
        mut mapping: Mapping,
        kind: MappingKind,
        copier: Copier,
        writer: &'a Writer,
        load: &Load,
    ) -> io::Result<Self> {
        for page in mapping.chunks_mut(4096) {
            let first = black_box(page[0]);
            if load.rw.writes() {
                page[0] = first;
            }
        }
        let needs_msync = kind == MappingKind::Shared;
        let sync_each_write = needs_msync && load.sync != SyncMode::None;
        let mut engine = Self { mapping, copier, writer, needs_msync, sync_each_write };
        engine.flush(false)?;
        Ok(engine)
    }
}

impl Engine for Mapped<'_> {
    #[inline]
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let block = &self.mapping[offset as usize..][..buffer.len()];
        self.copier.read(buffer, block);
        Ok(())
    }

    #[inline]
    fn write(&mut self, offset: u64, buffer: &[u8]) -> io::Result<()> {
        self.writer.write(&mut self.mapping[offset as usize..][..buffer.len()], buffer);
        if self.sync_each_write { self.mapping.sync(offset as usize, buffer.len()) } else { Ok(()) }
    }

    fn flush(&mut self, _: bool) -> io::Result<()> {
        if self.needs_msync { self.mapping.sync(0, self.mapping.len()) } else { Ok(()) }
    }
}
