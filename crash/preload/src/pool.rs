//! The PM file and its mappings, and the messages about them.

use pmbench_channel::{Kind, Message};
use pmbench_trace::Span;

use crate::sys::mappings::{ALL, Piece};
use crate::sys::memory::Source;
use crate::sys::unwind::Origin;
use crate::sys::{lock, raw, thread};
use crate::tracer::Tracer;

/// The length of the PM file, unless there is none.
pub(crate) fn length() -> Option<u64> {
    Some(raw::status_of_path(lock::channel()?.settings.pool())?.st_size as u64)
}

/// The length of the PM file, if the descriptor is open on it.
pub(crate) fn length_if_pool(descriptor: u64) -> Option<u64> {
    let pool = raw::status_of_path(lock::channel()?.settings.pool())?;
    let file = raw::status_of_descriptor(descriptor)?;
    ((file.st_dev, file.st_ino) == (pool.st_dev, pool.st_ino)).then_some(file.st_size as u64)
}

/// Where a range of memory is in the file, as far as its mapping goes.
pub(crate) fn span(address: u64, bytes: u64) -> Option<Span> {
    Some(Span::new(ALL.find(address)?.offset_of(address), bytes.min(reach(address))))
}

/// How many bytes from `address` on follow each other in the file, and in the alias too.
pub(crate) fn reach(address: u64) -> u64 {
    let continues = |piece: &Piece| {
        let end = piece.end();
        ALL.find(end).filter(|next| {
            next.alias_of(end) == piece.alias_of(end) && next.offset_of(end) == piece.offset_of(end)
        })
    };
    let last = std::iter::successors(ALL.find(address), |piece| continues(piece)).last();
    last.map_or(0, |piece| piece.room(address))
}

/// The parts of the mappings within a range of whole pages.
pub(crate) fn within(start: u64, bytes: u64) -> impl Iterator<Item = Piece> {
    ALL.pieces().filter_map(move |piece| piece.part(start, end(start, bytes)))
}

/// The parts of the mappings outside a range of whole pages.
pub(crate) fn outside(start: u64, bytes: u64) -> impl Iterator<Item = Piece> {
    let sides =
        move |piece: &Piece| [piece.part(0, start), piece.part(end(start, bytes), u64::MAX)];
    ALL.pieces().flat_map(sides).flatten()
}

fn end(start: u64, bytes: u64) -> u64 {
    start.saturating_add(bytes).checked_next_multiple_of(raw::PAGE_BYTES).unwrap_or(u64::MAX)
}

impl Tracer {
    /// The protection that the program's own pages get, so that what is traced faults.
    pub(crate) fn guarded(&self, protection: i32) -> i32 {
        let is_readable = protection & (libc::PROT_READ | libc::PROT_WRITE) != 0;
        if is_readable && !self.is_detailed {
            protection & !libc::PROT_WRITE | libc::PROT_READ
        } else {
            libc::PROT_NONE
        }
    }

    /// For crash images, pmbench first looks at what the file holds now. The length is read under
    /// the lock, since a stale one would look like a truncation.
    pub(crate) fn announce_mapping(&mut self) {
        let Some(length) = length() else { return };
        let message = self.event(Kind::Mapped, length, None);
        self.send(message);
        if self.is_detailed {
            self.drain();
        }
    }

    /// A system call has changed the file. No store comes before pmbench has looked at it.
    pub(crate) fn announce_change(&mut self) {
        self.send(Message::new(Kind::Changed, length().unwrap_or(0)));
        self.drain();
    }

    pub(crate) fn write_back(&mut self, span: Span, origin: &Origin) {
        let message: Message<()> = self.event(Kind::Msync, 0, Some(origin));
        self.send_seldom(message, Source::of_words(&[span.address, span.bytes]));
        thread::current().has_flushed.set(false);
        thread::current().has_streamed.set(false);
    }
}
