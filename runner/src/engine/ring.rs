//! `ring`: each write is an entry in one PM ring buffer that all jobs share.

use std::io;

use anyhow::{Result, ensure};
use pmbench_mitigation::ring::{Error, Layout, Ring};
use pmbench_schema::units::{MIB, format_size};
use serde::{Deserialize, Serialize};

use super::Engine;
use crate::load::Load;

/// ZIL-PMEM's.
const MAX_CHUNK_BYTES: u64 = 128 * MIB;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RingKind {
    pub(crate) committers: u32,
    pub(crate) alignment: u32,
    /// `None` gives each committer two.
    pub(crate) chunk_bytes: Option<u64>,
}

impl RingKind {
    /// For a ring in the memory of all jobs together.
    pub(crate) fn layout(self, load: &Load) -> Result<Layout> {
        let usual =
            (load.total_bytes() / (2 * u64::from(self.committers) + 1)).min(MAX_CHUNK_BYTES) / 256
                * 256;
        let layout = Layout {
            chunk_bytes: self.chunk_bytes.unwrap_or(usual.max(512)) as usize,
            alignment: self.alignment as usize,
        };
        let (chunks, size) = (
            layout.chunks_in(load.total_bytes() as usize)?,
            format_size(layout.chunk_bytes as u64),
        );
        ensure!(
            load.bs as usize <= layout.max_body_bytes(),
            "a chunk of {size} cannot hold a block and its header; raise `size` or `chunk_size`"
        );
        ensure!(
            chunks >= self.committers as usize,
            "the ring has {chunks} chunks of {size}, and each committer needs one; raise `size`, or lower `chunk_size`"
        );
        Ok(layout)
    }
}

pub(crate) struct Appender<'a, 'm>(pub(crate) &'a Ring<'m>);

impl Engine for Appender<'_, '_> {
    fn read(&mut self, _: u64, _: &mut [u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Nothing stands behind the ring, so all entries go when it is full.
    #[inline]
    fn write(&mut self, _: u64, buffer: &[u8]) -> io::Result<()> {
        loop {
            match self.0.append(buffer) {
                Err(Error::Full) => self.0.release(u64::MAX),
                appended => return appended.map(drop).map_err(io::Error::other),
            }
        }
    }

    fn flush(&mut self, _: bool) -> io::Result<()> {
        Ok(())
    }
}
