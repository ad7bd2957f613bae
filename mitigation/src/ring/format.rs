//! The ring in memory: a page with the superblock and two marks, then the chunks.
//!
//! Each of those, and each entry's header, is a record of 64 bytes: seven
//! little-endian words, and an eighth with the CRC-32 of the seven.

use std::ops::Range;
use std::slice::ChunksExactMut;

use super::Error;

pub(super) const VERSION: u64 = 1;
pub(super) const RECORD: usize = 64;
pub(super) const MAX_ALIGNMENT: usize = 256;
const HEAD_BYTES: usize = 4096;
const MAGIC: u64 = u64::from_le_bytes(*b"PM-RING\0");

/// How a ring is cut up. It is stored with the ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    /// The size of a chunk: a multiple of 256, and at least 512. An entry must fit into one chunk.
    pub chunk_bytes: usize,
    /// The size to which headers and bodies are padded: 64, a cache line, or 256, a block of
    /// Optane.
    pub alignment: usize,
}

impl Layout {
    /// The number of chunks that a memory of `bytes` holds.
    ///
    /// # Errors
    /// [`Error::Layout`] if the layout is not valid.
    pub fn chunks_in(self, bytes: usize) -> Result<usize, Error> {
        if ![64, MAX_ALIGNMENT].contains(&self.alignment) {
            return Err(Error::Layout("the alignment must be 64 or 256"));
        }
        if self.chunk_bytes < 2 * MAX_ALIGNMENT || !self.chunk_bytes.is_multiple_of(MAX_ALIGNMENT) {
            return Err(Error::Layout(
                "a chunk's size must be a multiple of 256, and at least 512",
            ));
        }
        Ok(bytes.saturating_sub(HEAD_BYTES) / self.chunk_bytes)
    }

    /// The size of the largest body that one entry can have.
    pub fn max_body_bytes(self) -> usize {
        self.chunk_bytes.saturating_sub(self.alignment)
    }

    pub(super) fn entry_bytes(self, body_bytes: usize) -> usize {
        self.alignment + body_bytes.next_multiple_of(self.alignment)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Superblock {
    pub(super) layout: Layout,
    pub(super) chunks: usize,
}

impl Superblock {
    pub(super) fn encode(self) -> [u8; RECORD] {
        let Layout { chunk_bytes, alignment } = self.layout;
        encode(&[MAGIC, VERSION, chunk_bytes as u64, alignment as u64, self.chunks as u64])
    }

    pub(super) fn decode(memory: &[u8]) -> Result<Self, Error> {
        let Some([MAGIC, version, chunk_bytes, alignment, chunks, ..]) = decode(memory) else {
            return Err(Error::NotARing);
        };
        if version > VERSION {
            return Err(Error::LaterVersion(version));
        }
        let layout = Layout { chunk_bytes: chunk_bytes as usize, alignment: alignment as usize };
        match (1..=layout.chunks_in(memory.len())?).contains(&(chunks as usize)) {
            true => Ok(Self { layout, chunks: chunks as usize }),
            false => Err(Error::Layout("the memory is shorter than the ring in it; map all of it")),
        }
    }

    pub(super) fn check_committers(self, committers: u32) -> Result<(), Error> {
        match committers {
            0 => Err(Error::Layout("a ring needs at least one committer")),
            _ if committers as usize > self.chunks => {
                Err(Error::TooFewChunks { chunks: self.chunks, committers })
            }
            _ => Ok(()),
        }
    }

    pub(super) fn chunk_range(self) -> Range<usize> {
        HEAD_BYTES..HEAD_BYTES + self.chunks * self.layout.chunk_bytes
    }

    /// The first page, and the chunks.
    pub(super) fn split(self, memory: &mut [u8]) -> (&mut [u8], ChunksExactMut<'_, u8>) {
        let (head, chunks) = memory[..self.chunk_range().end].split_at_mut(HEAD_BYTES);
        (head, chunks.chunks_exact_mut(self.layout.chunk_bytes))
    }
}

/// A mark says up to which number entries are released. The two take turns.
pub(super) fn mark_range(slot: usize) -> Range<usize> {
    let start = (1 + slot) * MAX_ALIGNMENT;
    start..start + RECORD
}

pub(super) fn encode_mark(released: u64) -> [u8; RECORD] {
    encode(&[released])
}

/// Its number and its slot.
pub(super) fn latest_mark(memory: &[u8]) -> Result<(u64, usize), Error> {
    (0..2)
        .filter_map(|slot| Some((decode(memory.get(mark_range(slot))?)?[0], slot)))
        .max()
        .ok_or(Error::NotARing)
}

pub(super) struct Header {
    pub(super) id: u64,
    pub(super) body_bytes: usize,
    body_checksum: u32,
}

impl Header {
    pub(super) fn of(id: u64, body: &[u8]) -> Self {
        Self { id, body_bytes: body.len(), body_checksum: crc32fast::hash(body) }
    }

    pub(super) fn matches(&self, body: &[u8]) -> bool {
        crc32fast::hash(body) == self.body_checksum
    }

    pub(super) fn encode(&self) -> [u8; RECORD] {
        encode(&[self.id, self.body_bytes as u64, self.body_checksum.into()])
    }

    pub(super) fn decode(memory: &[u8]) -> Option<Self> {
        decode(memory).map(|[id, bytes, checksum, ..]| Self {
            id,
            body_bytes: bytes as usize,
            body_checksum: checksum as u32,
        })
    }
}

fn encode(words: &[u64]) -> [u8; RECORD] {
    let mut record = [0; RECORD];
    record
        .as_chunks_mut()
        .0
        .iter_mut()
        .zip(words)
        .for_each(|(bytes, word)| *bytes = word.to_le_bytes());
    let checksum = u64::from(crc32fast::hash(&record[..RECORD - 8]));
    record[RECORD - 8..].copy_from_slice(&checksum.to_le_bytes());
    record
}

fn decode(memory: &[u8]) -> Option<[u64; 7]> {
    let record = memory.first_chunk::<RECORD>()?;
    let words = std::array::from_fn(|at| u64::from_le_bytes(record.as_chunks().0[at]));
    (encode(&words) == *record).then_some(words)
}
