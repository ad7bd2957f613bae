//! Reads a ring, with nothing but its memory to go by.

use super::Error;
use super::format::{self, Header, Layout, RECORD, Superblock};

/// An entry that [`recover`] has found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry<'a> {
    /// The number that [`Ring::append`](super::Ring::append) returned.
    pub id: u64,
    /// The bytes that were appended, within the ring's memory.
    pub body: &'a [u8],
}

/// What [`recover`] has found in a ring.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recovered<'a> {
    /// The entries that are whole and not released, in the order of their numbers.
    pub entries: Vec<Entry<'a>>,
    /// The numbers of entries whose bodies have changed since they were durable.
    /// No crash does that, so the memory is faulty.
    pub damaged: Vec<u64>,
    /// The number of chunks that end in a broken header. A crash leaves such a header where it cut
    /// an append or a release short. If a fault of the memory broke it, it hides the entries after
    /// it.
    pub broken_chunks: usize,
}

/// Finds the entries of a ring, without changing the memory.
///
/// # Errors
/// [`Error::NotARing`] or [`Error::LaterVersion`] if the memory holds no ring that this library
/// reads, and [`Error::Layout`] if the memory is shorter than its ring.
pub fn recover(memory: &[u8]) -> Result<Recovered<'_>, Error> {
    let superblock = Superblock::decode(memory)?;
    let ((released, _), layout, mut found) =
        (format::latest_mark(memory)?, superblock.layout, Recovered::default());
    for entry in memory[superblock.chunk_range()]
        .chunks_exact(layout.chunk_bytes)
        .flat_map(|chunk| walk(chunk, layout))
    {
        match entry {
            None => found.broken_chunks += 1,
            Some((header, _)) if header.id <= released => {}
            Some((header, body)) if header.matches(body) => {
                found.entries.push(Entry { id: header.id, body })
            }
            Some((header, _)) => found.damaged.push(header.id),
        }
    }
    found.entries.sort_by_key(|entry| entry.id);
    found.damaged.sort();
    Ok(found)
}

/// The entries of a chunk up to a zero header. A broken one is a last `None`.
pub(super) fn walk(
    mut rest: &[u8],
    layout: Layout,
) -> impl Iterator<Item = Option<(Header, &[u8])>> {
    std::iter::from_fn(move || {
        rest.first_chunk::<RECORD>().filter(|record| **record != [0; RECORD])?;
        let (whole, entry) = (
            rest,
            Header::decode(rest).and_then(|header| {
                let body = rest.get(layout.alignment..)?.get(..header.body_bytes)?;
                Some((header, body))
            }),
        );
        rest = entry.as_ref().map_or(&[], |(_, body)| &whole[layout.entry_bytes(body.len())..]);
        Some(entry)
    })
}
