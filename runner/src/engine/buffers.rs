//! A job's source and destination of blocks.

use std::io;
use std::ops::Range;

use crate::random::Random;
use crate::sys::Mapping;

const CHUNK: u64 = 1 << 20;

/// Hands `write` first contents for all of `range`, chunk by chunk, with their offsets.
pub(crate) fn fill(
    range: Range<u64>,
    random: &mut Random,
    mut write: impl FnMut(u64, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut buffers = Buffers::new(CHUNK.min(range.end - range.start) as usize, random)?;
    for offset in range.clone().step_by(CHUNK as usize) {
        write(offset, &buffers.next_source()[..CHUNK.min(range.end - offset) as usize])?;
    }
    Ok(())
}

pub(crate) struct Buffers {
    source: Mapping,
    /// Apart from the source, so that reads do not change what is written.
    destination: Mapping,
    stamp: u64,
}

impl Buffers {
    /// Both are page-aligned, as `O_DIRECT` needs, and already faulted in.
    pub(crate) fn new(len: usize, random: &mut Random) -> io::Result<Self> {
        let (mut source, mut destination) = (Mapping::anonymous(len)?, Mapping::anonymous(len)?);
        random.fill(&mut source);
        destination.fill(1);
        Ok(Self { source, destination, stamp: random.next() })
    }

    /// Random bytes with a fresh stamp in every 4 KiB, so that a file system
    /// can neither compress nor deduplicate them.
    #[inline]
    pub(crate) fn next_source(&mut self) -> &[u8] {
        for page in self.source.chunks_mut(4096) {
            if let Some(first) = page.first_chunk_mut() {
                self.stamp = self.stamp.wrapping_add(1);
                *first = self.stamp.to_le_bytes();
            }
        }
        &self.source
    }

    #[inline]
    pub(crate) fn destination(&mut self) -> &mut [u8] {
        &mut self.destination
    }
}
