//! What trampolines call: it carries out an access to PM, and reports it.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use pmbench_channel::{Kind, MAX_BYTES, Message};
use pmbench_rewrite::{Access, Action, Step};
use pmbench_trace::{Fence, LINE_BYTES, Note};

use crate::emulate;
use crate::stacks::Origin;
use crate::sys::entry::Registers;
use crate::sys::lock::{Guard, lock};
use crate::sys::mappings::{LOADABLE, Piece, STORABLE, Table};
use crate::sys::thread::{self, Operand};
use crate::sys::{memory, raw};
use crate::tracer::{Tracer, token};

const ZERO_FLAG: u64 = 1 << 6;
/// For each instruction, so that a run with pauses stays short.
const MAX_PAUSES: u32 = 3;
const PAUSE: Duration = Duration::from_millis(3);

/// An instruction with a trampoline. Only the holder of the lock uses its cells.
pub(crate) struct Site {
    address: u64,
    action: Action,
    step: Cell<Option<Step>>,
    stores: Cell<u32>,
}

impl Site {
    pub(crate) fn new(address: u64, action: Action) -> Self {
        Self { address, action, step: Cell::new(None), stores: Cell::new(0) }
    }

    #[inline(always)]
    fn origin(&self, registers: &Registers) -> Origin<'_> {
        Origin {
            address: self.address,
            rsp: registers.rsp(),
            rbp: registers.rbp,
            step: Some(&self.step),
        }
    }
}

pub(crate) extern "C" fn before(site: &Site, registers: &mut Registers) -> u64 {
    let (origin, operand) = (site.origin(registers), &thread::current().operand);
    let access = match site.action {
        Action::Text(text) => return emulate::text(text, registers, &origin).into(),
        Action::Access(access) => access,
        _ => return 0,
    };
    if access.stores && access.is_masked {
        operand.buffers[0].iter().for_each(|word| word.set(0));
        operand.buffers[1].iter().for_each(|word| word.set(u64::MAX));
        return 0;
    }
    let Some(mut tracer) = lock() else { return 0 };
    if let Some(piece) = operand.piece.get() {
        if access.is_locked {
            tracer.fence_if_wanted(&origin);
        }
        let (address, bytes) = (operand.address.get(), access.bytes.into());
        if bytes <= piece.room(address) {
            tracer.load(piece, address, buffer(operand), bytes, access.is_scan, &origin);
        } else {
            // What is masked off need not be mapped.
            let is_mapped = !access.is_masked || LOADABLE.find(piece.last + 1).is_some();
            tracer.load_any(
                address,
                buffer(operand),
                if is_mapped { bytes } else { piece.room(address) },
                &origin,
            );
        }
    }
    if access.stores {
        tracer.keep();
    }
    0
}

pub(crate) extern "C" fn after(site: &Site, registers: &mut Registers) -> u64 {
    let (origin, thread) = (site.origin(registers), thread::current());
    let (address, piece) = (thread.operand.address.get(), thread.operand.piece.get());
    match (site.action, piece) {
        (Action::Access(access), Some(piece)) => {
            let Some(mut tracer) = (if access.loads { Guard::resume() } else { lock() }) else {
                return 0;
            };
            let bytes = access.bytes.into();
            if access.is_masked || bytes > piece.room(address) {
                tracer.store_parts(access, &thread.operand, registers, &origin);
            } else if !access.is_conditional || registers.flags & ZERO_FLAG != 0 {
                tracer.store(
                    piece,
                    address,
                    buffer(&thread.operand),
                    bytes,
                    access.is_non_temporal,
                    &origin,
                );
            }
            if tracer.is_detailed && tracer.draws_pause(site) {
                drop(tracer);
                raw::sleep(PAUSE);
            }
        }
        (Action::Access(_), None) => locked_elsewhere(address, &origin),
        (Action::Flush(kind), Some(piece)) => {
            let Some(mut tracer) = lock() else { return 0 };
            let message = tracer.event(Kind::Flush, piece.offset_of(address), Some(&origin));
            tracer.send(Message { variant: kind as u8, ..message }, 0);
            thread.has_flushed.set(true);
            if piece.is_dax {
                memory::flush(piece.alias_of(address));
            }
        }
        (Action::Fence(Fence::Locked), _) => {
            lock().into_iter().for_each(|mut it| it.fence_if_wanted(&origin))
        }
        (Action::Fence(kind), _) => lock().into_iter().for_each(|mut it| it.fence(kind, &origin)),
        _ => {}
    }
    0
}

#[inline(always)]
fn buffer(operand: &Operand) -> u64 {
    operand.buffers.as_ptr() as u64
}

/// Manuals promise that it orders flushes. For non-temporal stores they ask for a real fence.
#[inline(never)]
fn locked_elsewhere(address: u64, origin: &Origin) {
    let has_flushed = thread::current().has_flushed.get();
    let Some(mut tracer) = Guard::resume().or_else(|| has_flushed.then(lock)?) else { return };
    if has_flushed {
        tracer.fence(Fence::Locked, origin);
    }
    if tracer.channel.lock.is_shared.load(Relaxed) {
        tracer.synchronize(Note::Acquire, token(address), Some(origin));
        tracer.synchronize(Note::Release, token(address), Some(origin));
    }
}

/// Cuts a range where its pieces change, and so that each part fits a message.
fn parts(
    table: &'static Table,
    address: u64,
    bytes: u64,
) -> impl Iterator<Item = (u64, u64, Option<&'static Piece>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = address + done;
        let size = (bytes - done).min(MAX_BYTES as u64 - at % MAX_BYTES as u64);
        done += size;
        (size > 0).then(|| (done - size, size, table.find(at)))
    })
}

impl Tracer {
    #[inline(always)]
    fn load(
        &mut self,
        piece: &Piece,
        address: u64,
        to: u64,
        bytes: u64,
        is_scan: bool,
        origin: &Origin,
    ) {
        memory::copy(to, piece.alias_of(address), bytes as usize);
        self.report_load(piece, address, bytes, is_scan, origin);
    }

    #[inline(always)]
    fn report_load(
        &mut self,
        piece: &Piece,
        address: u64,
        bytes: u64,
        is_scan: bool,
        origin: &Origin,
    ) {
        if self.is_detailed {
            let message = self.event(Kind::Read, piece.offset_of(address), Some(origin));
            self.send(Message { variant: is_scan.into(), bytes: bytes as u16, ..message }, 0);
        }
    }

    #[inline(always)]
    fn store(
        &mut self,
        piece: &Piece,
        address: u64,
        from: u64,
        bytes: u64,
        is_non_temporal: bool,
        origin: &Origin,
    ) {
        let alias = piece.alias_of(address);
        if from != alias {
            memory::copy(alias, from, bytes as usize);
        }
        let message = self.event(Kind::Store, piece.offset_of(address), Some(origin));
        self.send(
            Message { variant: is_non_temporal.into(), bytes: bytes as u16, ..message },
            from,
        );
        if is_non_temporal {
            thread::current().has_streamed.set(true);
            if piece.is_dax {
                [alias, alias + bytes.min(LINE_BYTES) - 1].into_iter().for_each(memory::flush);
            }
        }
    }

    /// From PM or from other memory.
    #[inline(never)]
    pub(crate) fn load_any(&mut self, address: u64, to: u64, bytes: u64, origin: &Origin) {
        for (at, bytes, piece) in parts(&LOADABLE, address, bytes) {
            match piece {
                Some(piece) => self.load(piece, address + at, to + at, bytes, false, origin),
                None => memory::copy(to + at, address + at, bytes as usize),
            }
        }
    }

    #[inline(never)]
    pub(crate) fn store_any(
        &mut self,
        address: u64,
        from: u64,
        bytes: u64,
        is_non_temporal: bool,
        origin: &Origin,
    ) {
        for (at, bytes, piece) in parts(&STORABLE, address, bytes) {
            match piece {
                Some(piece) => {
                    self.store(piece, address + at, from + at, bytes, is_non_temporal, origin)
                }
                None => memory::copy(address + at, from + at, bytes as usize),
            }
        }
    }

    /// The kernel or a library has made these accesses through the alias.
    pub(crate) fn report(&mut self, address: u64, bytes: u64, is_store: bool, origin: &Origin) {
        for (at, bytes, piece) in parts(&LOADABLE, address, bytes) {
            match piece {
                Some(piece) if is_store => self.store(
                    piece,
                    address + at,
                    piece.alias_of(address + at),
                    bytes,
                    false,
                    origin,
                ),
                Some(piece) => self.report_load(piece, address + at, bytes, false, origin),
                None => {}
            }
        }
    }

    /// The runs of bytes that a masked store has written, or all of one that spans two pieces.
    #[inline(never)]
    fn store_parts(
        &mut self,
        access: Access,
        operand: &Operand,
        registers: &Registers,
        origin: &Origin,
    ) {
        let (address, from) = (operand.address.get(), buffer(operand));
        let is_written = |at: u64| match access {
            Access { is_masked: true, .. } => {
                memory::load(from + at, 1) == memory::load(from + 64 + at, 1)
            }
            _ => !access.is_conditional || registers.flags & ZERO_FLAG != 0,
        };
        let mut start = 0;
        for end in
            (0..=access.bytes.into()).filter(|&at| at == access.bytes.into() || !is_written(at))
        {
            self.store_any(
                address + start,
                from + start,
                end - start,
                access.is_non_temporal,
                origin,
            );
            start = end + 1;
        }
    }

    pub(crate) fn fence_if_wanted(&mut self, origin: &Origin) {
        if thread::current().has_flushed.get() || thread::current().has_streamed.get() {
            self.fence(Fence::Locked, origin);
        }
    }

    /// A thread that waits between a store and its flush lets others build on what may be lost.
    /// The first seed pauses wherever it may.
    fn draws_pause(&mut self, site: &Site) -> bool {
        let (seed, stores) = (self.channel.settings.pauses.load(Relaxed), site.stores.get());
        if seed == 0 || stores >= MAX_PAUSES || !self.channel.lock.is_shared.load(Relaxed) {
            return false;
        }
        site.stores.set(stores + 1);
        !self.code.is_system(site.address)
            && (seed == 1 || coin(seed, (site.address % raw::PAGE_BYTES) << 8 | u64::from(stores)))
    }
}

/// The same for the same arguments.
pub(crate) fn coin(seed: u64, question: u64) -> bool {
    let mix = |value: u64| (value ^ value >> 29).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    mix(mix(mix(seed) ^ question)) >> 63 == 1
}

/// Before a new thread's first instruction.
pub(crate) fn pause_if(is_drawn: bool) {
    if is_drawn {
        raw::sleep(2 * PAUSE);
    }
}
