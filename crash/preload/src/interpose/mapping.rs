//! `mmap` and its kin. The file is mapped twice: guarded for the program, and as an alias.

use libc::{MAP_ANONYMOUS, MAP_FIXED, MAP_SHARED, MAP_SHARED_VALIDATE, MAP_SYNC};
use pmbench_channel::{Kind, Message};
use pmbench_trace::Span;

use super::{arm, forward, next, start, with_errno};
use crate::pool;
use crate::stacks::Origin;
use crate::sys::lock::{self, lock};
use crate::sys::mappings::{ALL, Piece};
use crate::sys::raw;
use crate::tracer::Tracer;

fn call<const N: usize>(number: libc::c_long, arguments: [u64; N]) -> i64 {
    // SAFETY: the program has asked for it, or it concerns an alias alone.
    unsafe { raw::call(number, arguments) }
}

fn bytes_of(piece: &Piece) -> u64 {
    piece.room(piece.start)
}

fn drop_alias(piece: Piece) -> Option<Piece> {
    call(libc::SYS_munmap, [piece.alias, bytes_of(&piece)]);
    None
}

/// The lock is taken only for ranges with PM, since allocators make these calls too.
fn replacing(address: u64, bytes: u64, work: impl FnOnce() -> i64) -> i64 {
    let (tracer, result) = (ALL.overlaps(address, bytes).then(lock).flatten(), work());
    if let Some(mut tracer) = tracer.filter(|_| result >= 0) {
        tracer.edit_mappings(address, bytes, drop_alias, None);
    }
    result
}

#[unsafe(no_mangle)]
pub(super) extern "C" fn mmap(
    address: u64,
    bytes: u64,
    protection: i32,
    flags: i32,
    file: i32,
    offset: u64,
) -> u64 {
    let arguments = [address, bytes, protection as u64, flags as u64, file as u64, offset];
    if flags & MAP_ANONYMOUS == 0 && flags & MAP_SHARED != 0 {
        start();
        match pool::length_if_pool(file as u64) {
            Some(_) => {
                arm();
                if let Some(mut tracer) = lock() {
                    return with_errno(map_pool(&mut tracer, arguments));
                }
            }
            None if protection & libc::PROT_WRITE != 0 => mention(file),
            None => {}
        }
    } else if flags & MAP_ANONYMOUS == 0 && pool::length_if_pool(file as u64).is_some() {
        lock::lock_once()
            .into_iter()
            .for_each(|mut tracer| tracer.send(Message::new(Kind::Private, 0), 0));
    }
    with_errno(replacing(address, if flags & MAP_FIXED == 0 { 0 } else { bytes }, || {
        call(libc::SYS_mmap, arguments)
    }))
}

#[unsafe(no_mangle)]
extern "C" fn mmap64(
    address: u64,
    bytes: u64,
    protection: i32,
    flags: i32,
    file: i32,
    offset: u64,
) -> u64 {
    mmap(address, bytes, protection, flags, file, offset)
}

/// It may be the one that the user meant.
fn mention(file: i32) {
    if let Some(mut tracer) = lock::lock_once() {
        tracer.at_length(|tracer| {
            let path = raw::link_target(format!("/proc/self/fd/{file}\0").as_bytes());
            tracer.send_with(Message::new(Kind::OtherFile, 0), &path);
        });
    }
}

fn map_pool(
    tracer: &mut Tracer,
    [address, bytes, protection, flags, file, offset]: [u64; 6],
) -> i64 {
    let map = |address, protection: i32, flags: i32| {
        call(libc::SYS_mmap, [address, bytes, protection as u64, flags as u64, file, offset])
    };
    let (protection, flags) = (protection as i32, flags as i32);
    let on_dax = map(0, protection, MAP_SHARED_VALIDATE | MAP_SYNC);
    let alias = if on_dax < 0 { map(0, protection, MAP_SHARED) } else { on_dax };
    if alias < 0 {
        return alias;
    }
    // To the program, any file is PM.
    let start = map(
        address,
        tracer.guarded(protection),
        flags & !(MAP_SYNC | MAP_SHARED_VALIDATE) | MAP_SHARED,
    );
    let (last, alias) =
        ((start as u64).wrapping_add(bytes.next_multiple_of(raw::PAGE_BYTES) - 1), alias as u64);
    let piece = Piece { start: start as u64, last, alias, offset, protection, is_dax: on_dax >= 0 };
    if start < 0 {
        call(libc::SYS_munmap, [alias, bytes]);
    } else {
        tracer.edit_mappings(piece.start, bytes, drop_alias, Some(piece));
        tracer.announce_mapping();
    }
    start
}

#[unsafe(no_mangle)]
pub(super) extern "C" fn munmap(address: u64, bytes: u64) -> u64 {
    with_errno(replacing(address, bytes, || call(libc::SYS_munmap, [address, bytes])))
}

#[unsafe(no_mangle)]
pub(super) extern "C" fn mprotect(address: u64, bytes: u64, protection: i32) -> u64 {
    let protect = |address, bytes, protection: i32| {
        call(libc::SYS_mprotect, [address, bytes, protection as u64])
    };
    let Some(mut tracer) = ALL.overlaps(address, bytes).then(lock).flatten() else {
        return with_errno(protect(address, bytes, protection));
    };
    // Between the pieces it holds as it is. They are never without their guard.
    let (guarded, mut done, mut result) = (tracer.guarded(protection), address, 0);
    for piece in pool::within(address, bytes) {
        result = result.min(protect(done, piece.start - done, protection));
        result = result.min(protect(piece.alias, bytes_of(&piece), protection));
        result = if result < 0 { result } else { protect(piece.start, bytes_of(&piece), guarded) };
        done = piece.last + 1;
    }
    result =
        result.min(protect(done, address.saturating_add(bytes).saturating_sub(done), protection));
    if result == 0 {
        tracer.edit_mappings(address, bytes, |piece| Some(Piece { protection, ..piece }), None);
    }
    with_errno(result)
}

#[unsafe(no_mangle)]
pub(super) extern "C" fn mremap(
    address: u64,
    bytes: u64,
    new_bytes: u64,
    flags: i32,
    to: u64,
) -> u64 {
    let remap = || call(libc::SYS_mremap, [address, bytes, new_bytes, flags as u64, to]);
    let Some((old, mut tracer)) = ALL.find(address).and_then(|piece| Some((*piece, lock()?)))
    else {
        return with_errno(replacing(
            to,
            if flags & libc::MREMAP_FIXED == 0 { 0 } else { new_bytes },
            remap,
        ));
    };
    // From no bytes, it makes a second mapping of the same pages.
    let alias =
        call(libc::SYS_mremap, [old.alias_of(address), 0, new_bytes, libc::MREMAP_MAYMOVE as u64]);
    let start = if alias < 0 { alias } else { remap() };
    if start >= 0 {
        let (start, alias, offset) = (start as u64, alias as u64, old.offset_of(address));
        let piece = Piece {
            start,
            last: start + new_bytes.next_multiple_of(raw::PAGE_BYTES) - 1,
            alias,
            offset,
            ..old
        };
        tracer.edit_mappings(address, bytes, drop_alias, None);
        tracer.edit_mappings(start, new_bytes, drop_alias, Some(piece));
        tracer.announce_mapping();
    } else if alias >= 0 {
        call(libc::SYS_munmap, [alias as u64, new_bytes]);
    }
    with_errno(start)
}

#[unsafe(no_mangle)]
pub(super) extern "C" fn msync(address: u64, bytes: u64, flags: i32) -> u64 {
    let result = forward(next!(msync).address(), [address, bytes, flags as u64]);
    if result as i32 == 0 && flags & libc::MS_SYNC != 0 {
        for piece in pool::within(address, bytes) {
            let span = Span::new(piece.offset, bytes_of(&piece));
            lock().into_iter().for_each(|mut tracer| tracer.write_back(span, &Origin::here()));
        }
    }
    result
}

/// These would fail on guarded pages.
fn on_alias(number: libc::c_long, address: u64, bytes: u64, argument: u64) -> u64 {
    let piece = ALL.find(address).filter(|_| bytes <= pool::reach(address));
    with_errno(call(
        number,
        [piece.map_or(address, |piece| piece.alias_of(address)), bytes, argument],
    ))
}

#[unsafe(no_mangle)]
extern "C" fn mlock(address: u64, bytes: u64) -> u64 {
    on_alias(libc::SYS_mlock, address, bytes, 0)
}

#[unsafe(no_mangle)]
extern "C" fn munlock(address: u64, bytes: u64) -> u64 {
    on_alias(libc::SYS_munlock, address, bytes, 0)
}

#[unsafe(no_mangle)]
extern "C" fn madvise(address: u64, bytes: u64, advice: i32) -> u64 {
    on_alias(libc::SYS_madvise, address, bytes, advice as u64)
}
