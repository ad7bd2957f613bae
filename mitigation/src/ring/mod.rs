//! A log in persistent memory that many threads append to, as a write cache
//! for slower storage.
//!
//! The memory is cut into chunks. A thread takes one of a few committers, each
//! of which owns a chunk, so their number limits the writers to the device. An
//! entry is durable when [`Ring::append`] returns, and is never seen in part.
//!
//! ```
//! use pmbench_mitigation::Medium;
//! use pmbench_mitigation::ring::{Layout, Ring, recover};
//!
//! let mut memory = vec![0; 1 << 20]; // in a real program, a mapping of PM
//! let layout = Layout { chunk_bytes: 64 << 10, alignment: 256 };
//! let ring = Ring::format(&mut memory, layout, 2, Medium::default())?;
//! let first = ring.append(b"on the disk by now")?;
//! ring.append(b"only here")?;
//! ring.release(first);
//! drop(ring); // or the power fails
//!
//! let found = recover(&memory)?;
//! assert!(found.entries.iter().map(|entry| entry.body).eq([b"only here"]));
//! let ring = Ring::open(&mut memory, 2, Medium::default())?;
//! # Ok::<(), pmbench_mitigation::ring::Error>(())
//! ```

mod error;
mod format;
mod recovery;
#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError, TryLockError};

pub use error::Error;
pub use format::Layout;
use format::{Header, MAX_ALIGNMENT, RECORD, Superblock};
pub use recovery::{Entry, Recovered, recover};

use crate::Medium;
use crate::semaphore::Semaphore;

/// How stores reach the memory. Tests put a recorder here, to cut the power anywhere.
trait Stores: Send + Sync {
    fn store(&self, dst: &mut [u8], src: &[u8]);
    fn fence(&self);
}

impl Stores for Medium {
    fn store(&self, dst: &mut [u8], src: &[u8]) {
        Medium::store(self, dst, src);
    }

    fn fence(&self) {
        Medium::fence(self);
    }
}

/// An open log in the memory that it borrows. Any number of threads may share it.
pub struct Ring<'a> {
    layout: Layout,
    stores: Box<dyn Stores + 'a>,
    next_id: AtomicU64,
    /// It has a permit for each committer, so whoever has one finds one unlocked.
    semaphore: Semaphore,
    committers: Box<[Committer<'a>]>,
    stock: Mutex<ChunkPool<'a>>,
}

#[derive(Default)]
#[repr(align(128))]
struct Committer<'a>(Mutex<Option<Chunk<'a>>>);

struct Chunk<'a> {
    memory: &'a mut [u8],
    /// The header there is zero, if the chunk has room for one.
    end: usize,
    highest_id: u64,
}

/// The chunks that no committer has, and the record of what is released.
struct ChunkPool<'a> {
    free: Vec<Chunk<'a>>,
    full: Vec<Chunk<'a>>,
    superblock: &'a mut [u8],
    released: u64,
    /// Which of the two records the next release overwrites.
    spare_mark: usize,
}

impl<'a> Ring<'a> {
    /// Makes an empty ring, whatever `memory` held. At most `committers` threads will write at
    /// once. For whole cache lines and blocks, `memory` should start on a page, as a mapping does.
    ///
    /// # Errors
    /// [`Error::Layout`] if the layout is not valid or there is no committer, and
    /// [`Error::TooFewChunks`] if the memory is too small.
    pub fn format(
        memory: &'a mut [u8],
        layout: Layout,
        committers: u32,
        medium: Medium,
    ) -> Result<Self, Error> {
        Self::format_with(memory, layout, committers, Box::new(medium))
    }

    /// Goes on with a ring after a restart or a crash. Its entries stay until they are released,
    /// and [`recover`] reads them.
    ///
    /// # Errors
    /// The errors of [`recover`], and those of [`format`](Self::format) for `committers`.
    pub fn open(memory: &'a mut [u8], committers: u32, medium: Medium) -> Result<Self, Error> {
        Self::open_with(memory, committers, Box::new(medium))
    }

    fn format_with(
        memory: &'a mut [u8],
        layout: Layout,
        committers: u32,
        stores: Box<dyn Stores + 'a>,
    ) -> Result<Self, Error> {
        let superblock = Superblock { layout, chunks: layout.chunks_in(memory.len())? };
        superblock.check_committers(committers)?;
        // It is no ring until its chunks are empty.
        stores.store(&mut memory[..RECORD], &[0; RECORD]);
        stores.fence();
        let (head, chunks) = superblock.split(memory);
        chunks.for_each(|chunk| stores.store(&mut chunk[..RECORD], &[0; RECORD]));
        (0..2).for_each(|slot| {
            stores.store(&mut head[format::mark_range(slot)], &format::encode_mark(0))
        });
        stores.fence();
        stores.store(&mut head[..RECORD], &superblock.encode());
        stores.fence();
        Self::open_with(memory, committers, stores)
    }

    fn open_with(
        memory: &'a mut [u8],
        committers: u32,
        stores: Box<dyn Stores + 'a>,
    ) -> Result<Self, Error> {
        let superblock = Superblock::decode(memory)?;
        superblock.check_committers(committers)?;
        let ((released, latest_mark), layout) = (format::latest_mark(memory)?, superblock.layout);
        let (head, chunks) = superblock.split(memory);
        // With room for every chunk, so that appending allocates nothing.
        let (mut free, mut full) =
            (Vec::with_capacity(superblock.chunks), Vec::with_capacity(superblock.chunks));
        for memory in chunks.rev() {
            let highest_id =
                recovery::walk(memory, layout).flatten().map(|(header, _)| header.id).max();
            // What a crash has cut short is never appended to.
            let list = if memory[..RECORD] == [0; RECORD] { &mut free } else { &mut full };
            list.push(Chunk { memory, end: 0, highest_id: highest_id.unwrap_or(0) });
        }
        let highest_id = full.iter().map(|chunk| chunk.highest_id).fold(released, u64::max);
        let ring = Self {
            layout,
            stores,
            next_id: highest_id.saturating_add(1).into(),
            semaphore: Semaphore::new(committers),
            committers: (0..committers).map(|_| Committer::default()).collect(),
            stock: ChunkPool {
                free,
                full,
                superblock: head,
                released,
                spare_mark: 1 - latest_mark,
            }
            .into(),
        };
        ring.release(released);
        Ok(ring)
    }

    /// Adds an entry, and returns its number once it is durable. Numbers rise in the order of the
    /// calls, and may have gaps. The call sleeps while all committers are taken.
    ///
    /// # Errors
    /// [`Error::TooLarge`] if the body does not fit a chunk, and [`Error::Full`] if no chunk is
    /// free.
    pub fn append(&self, body: &[u8]) -> Result<u64, Error> {
        let most = self.layout.max_body_bytes();
        if body.len() > most {
            return Err(Error::TooLarge { bytes: body.len(), most });
        }
        // The checksum takes long, and needs no committer.
        let header = Header::of(self.next_id.fetch_add(1, Relaxed), body);
        let _permit = self.semaphore.acquire();
        let mut own = self.committer();
        let fits =
            |chunk: &Chunk| chunk.end + self.layout.entry_bytes(body.len()) <= chunk.memory.len();
        if !own.as_ref().is_some_and(fits) {
            let mut stock = lock(&self.stock);
            stock.full.extend(own.take());
            *own = stock.free.pop();
            if own.is_none() {
                self.reclaim(&mut stock);
                *own = stock.free.pop();
            }
        }
        self.commit(own.as_mut().ok_or(Error::Full)?, &header, body);
        Ok(header.id)
    }

    /// Gives up all entries up to number `id`, atomically and durably, and frees their chunks. Call
    /// it once these entries are safe elsewhere. It includes entries whose `append` has yet to
    /// return.
    pub fn release(&self, id: u64) {
        let (mut stock, id) = (lock(&self.stock), id.min(self.next_id.load(Relaxed) - 1));
        if id > stock.released {
            // The other record stays whole, whenever the power fails.
            let range = format::mark_range(stock.spare_mark);
            self.stores.store(&mut stock.superblock[range], &format::encode_mark(id));
            self.stores.fence();
            (stock.released, stock.spare_mark) = (id, 1 - stock.spare_mark);
        }
        self.reclaim(&mut stock);
    }

    fn reclaim(&self, stock: &mut ChunkPool<'a>) {
        let ChunkPool { free, full, released, .. } = stock;
        for chunk in full.extract_if(.., |chunk| chunk.highest_id <= *released) {
            self.stores.store(&mut chunk.memory[..RECORD], &[0; RECORD]);
            free.push(Chunk { end: 0, highest_id: 0, ..chunk });
        }
        self.stores.fence();
    }

    fn committer(&self) -> MutexGuard<'_, Option<Chunk<'a>>> {
        loop {
            for committer in &self.committers {
                match committer.0.try_lock() {
                    Ok(own) => return own,
                    Err(TryLockError::Poisoned(own)) => return own.into_inner(),
                    Err(TryLockError::WouldBlock) => {}
                }
            }
        }
    }

    /// The header comes last, so a whole header means a whole body and a zero
    /// header after it, where an earlier round's entry may have been.
    fn commit(&self, chunk: &mut Chunk, header: &Header, body: &[u8]) {
        let (alignment, size) = (self.layout.alignment, self.layout.entry_bytes(body.len()));
        let (entry, after) = chunk.memory[chunk.end..].split_at_mut(size);
        let (head, padded_body) = entry.split_at_mut(alignment);
        // Whole units only, so that the device never has to read one to change it.
        let store_padded = |dst: &mut [u8], src: &[u8]| {
            let mut unit = [0; MAX_ALIGNMENT];
            unit[..src.len()].copy_from_slice(src);
            self.stores.store(&mut dst[..alignment], &unit[..alignment]);
        };
        if !after.is_empty() {
            store_padded(after, &[]);
        }
        let (units, rest) = body.split_at(body.len() / alignment * alignment);
        self.stores.store(&mut padded_body[..units.len()], units);
        if !rest.is_empty() {
            store_padded(&mut padded_body[units.len()..], rest);
        }
        self.stores.fence();
        store_padded(head, &header.encode());
        self.stores.fence();
        (chunk.end, chunk.highest_id) = (chunk.end + size, chunk.highest_id.max(header.id));
    }
}

impl fmt::Debug for Ring<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Ring").field("layout", &self.layout).finish_non_exhaustive()
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
