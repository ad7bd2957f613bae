//! Where the PM file is mapped, for readers that take no lock.

use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Release};

/// Pages of the program's mapping that have one protection.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Piece {
    pub(crate) start: u64,
    pub(crate) last: u64,
    /// Where the tracer has the same pages, with the protection that the program asked for.
    pub(crate) alias: u64,
    pub(crate) offset: u64,
    pub(crate) protection: i32,
    /// It is real PM, so flushes must be carried out.
    pub(crate) is_dax: bool,
}

/// Pieces in the order of their addresses, and then [`END`]. An old list is never freed.
#[repr(transparent)]
pub(crate) struct Table(AtomicPtr<Piece>);

static END: Piece =
    Piece { start: u64::MAX, last: u64::MAX, alias: 0, offset: 0, protection: 0, is_dax: false };
pub(crate) static ALL: Table = Table::empty();
pub(crate) static LOADABLE: Table = Table::empty();
pub(crate) static STORABLE: Table = Table::empty();

impl Table {
    const fn empty() -> Self {
        Self(AtomicPtr::new((&raw const END).cast_mut()))
    }

    pub(crate) fn pieces(&self) -> impl Iterator<Item = &'static Piece> {
        let first = self.0.load(Acquire);
        // SAFETY: a list never changes, and it is read up to its end only.
        (0..).map(move |at| unsafe { &*first.add(at) }).take_while(|piece| piece.start != u64::MAX)
    }

    pub(crate) fn find(&self, address: u64) -> Option<&'static Piece> {
        self.pieces().find(|piece| (piece.start..=piece.last).contains(&address))
    }

    pub(crate) fn overlaps(&self, start: u64, bytes: u64) -> bool {
        self.pieces().any(|piece| piece.start < start.saturating_add(bytes) && start <= piece.last)
    }
}

/// For the holder of the lock. It allocates.
pub(crate) fn publish(pieces: &[Piece]) {
    let readable = libc::PROT_READ | libc::PROT_WRITE;
    for (table, needed) in
        [(&ALL, None), (&LOADABLE, Some(readable)), (&STORABLE, Some(libc::PROT_WRITE))]
    {
        let fitting =
            pieces.iter().filter(|piece| needed.is_none_or(|bits| piece.protection & bits != 0));
        let mut list = Vec::from_iter(fitting.copied().chain([END]));
        list.sort_unstable_by_key(|piece| piece.start);
        table.0.store(list.leak().as_mut_ptr(), Release);
    }
}

impl Piece {
    #[inline(always)]
    pub(crate) fn alias_of(&self, address: u64) -> u64 {
        self.alias + (address - self.start)
    }

    #[inline(always)]
    pub(crate) fn offset_of(&self, address: u64) -> u64 {
        self.offset + (address - self.start)
    }

    /// The bytes from `address` to its end.
    #[inline(always)]
    pub(crate) fn room(&self, address: u64) -> u64 {
        self.last - address + 1
    }

    /// Its part from `start` up to `end`.
    pub(crate) fn part(&self, start: u64, end: u64) -> Option<Self> {
        let (start, last) = (start.max(self.start), end.checked_sub(1)?.min(self.last));
        (start <= last).then(|| Self {
            start,
            last,
            alias: self.alias_of(start),
            offset: self.offset_of(start),
            ..*self
        })
    }
}
