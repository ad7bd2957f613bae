//! System calls on the mapping. The kernel does not fault on guarded pages, but fails, so it is
//! given the alias. The C library's functions are patched, since it calls them itself too.

use std::ffi::CStr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Acquire;

use libc::c_long;
use pmbench_channel::{Kind, MAX_BYTES, Message};
use pmbench_trace::Span;

use super::{forward, is_detailed, mapping, with_errno};
use crate::code::Code;
use crate::pool;
use crate::sys::loader;
use crate::sys::lock::lock;
use crate::sys::mappings::{ALL, LOADABLE, STORABLE};
use crate::sys::memory::{self, Source};
use crate::sys::raw;
use crate::sys::unwind::here;

/// Further buffers of one call are left for the next, as a short transfer may.
const MAX_BUFFERS: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Buffers {
    /// A pointer at this argument, and then a size.
    One(usize),
    /// `iovec`s in the second argument, and their number.
    Vector,
    /// A `msghdr` in the second argument.
    Message,
    /// It has none, and makes the file durable.
    Sync,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Direction {
    IntoMemory,
    OutOfMemory,
}

/// Where it reads or writes, if its descriptor may be that of a file.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Position {
    NoFile,
    Current,
    FourthArgument,
}

struct Call(&'static CStr, c_long, Buffers, Direction, Position);

static CALLS: [Call; 17] = {
    use Buffers::*;
    use Direction::*;
    use Position::*;
    use libc::*;
    [
        Call(c"read", SYS_read, One(1), IntoMemory, Current),
        Call(c"pread64", SYS_pread64, One(1), IntoMemory, FourthArgument),
        Call(c"readv", SYS_readv, Vector, IntoMemory, Current),
        Call(c"preadv", SYS_preadv, Vector, IntoMemory, FourthArgument),
        Call(c"recv", -1, One(1), IntoMemory, NoFile),
        Call(c"recvfrom", SYS_recvfrom, One(1), IntoMemory, NoFile),
        Call(c"recvmsg", SYS_recvmsg, Message, IntoMemory, NoFile),
        Call(c"getrandom", SYS_getrandom, One(0), IntoMemory, NoFile),
        Call(c"write", SYS_write, One(1), OutOfMemory, Current),
        Call(c"pwrite64", SYS_pwrite64, One(1), OutOfMemory, FourthArgument),
        Call(c"writev", SYS_writev, Vector, OutOfMemory, Current),
        Call(c"pwritev", SYS_pwritev, Vector, OutOfMemory, FourthArgument),
        Call(c"send", -1, One(1), OutOfMemory, NoFile),
        Call(c"sendto", SYS_sendto, One(1), OutOfMemory, NoFile),
        Call(c"sendmsg", SYS_sendmsg, Message, OutOfMemory, NoFile),
        Call(c"fsync", SYS_fsync, Sync, OutOfMemory, NoFile),
        Call(c"fdatasync", SYS_fdatasync, Sync, OutOfMemory, NoFile),
    ]
};
static ORIGINALS: [AtomicU64; CALLS.len()] = [const { AtomicU64::new(0) }; _];

/// Where the C library has each of [`CALLS`].
pub(super) struct Originals([Option<u64>; CALLS.len()]);

/// # Safety
/// As for the call with that number, whose function has been hooked.
unsafe extern "C" fn stand_in<const AT: usize>(
    a: u64,
    b: u64,
    c: u64,
    d: u64,
    e: u64,
    f: u64,
) -> u64 {
    // SAFETY: the hook has stored the original, and `transfer` only puts aliases into the arguments.
    let make = |arguments| unsafe { forward(ORIGINALS[AT].load(Acquire), arguments) };
    // SAFETY: the program has made this call.
    unsafe { transfer(&CALLS[AT], [a, b, c, d, e, f], &make) }
}

impl Originals {
    pub(super) fn find() -> Self {
        Self(CALLS.each_ref().map(|call| loader::find_in(c"libc.so.6", call.0)))
    }

    pub(super) fn hook(self, code: &mut Code) {
        macro_rules! each {
        ($($at:literal)*) => { [$(stand_in::<$at> as *const () as u64),*] };
    }
        let stand_ins: [u64; CALLS.len()] = each!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16);
        for ((function, stand_in), original) in self.0.into_iter().zip(stand_ins).zip(&ORIGINALS) {
            if let Some(function) = function {
                // SAFETY: the stand-in has the same number in `CALLS` as the function.
                unsafe { code.hook(function, stand_in, original) };
            }
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn syscall(
    number: c_long,
    a: u64,
    b: u64,
    c: u64,
    d: u64,
    e: u64,
    f: u64,
) -> u64 {
    // SAFETY: the program has asked for it.
    let make = |arguments: [u64; 6]| with_errno(unsafe { raw::call(number, arguments) });
    // SAFETY: the program has asked for it, and each of these has the contract of its system call.
    unsafe {
        match number {
            libc::SYS_mmap => mapping::mmap(a, b, c as i32, d as i32, e as i32, f),
            libc::SYS_munmap => mapping::munmap(a, b),
            libc::SYS_mprotect => mapping::mprotect(a, b, c as i32),
            libc::SYS_mremap => mapping::mremap(a, b, c, d as i32, e),
            libc::SYS_msync => mapping::msync(a, b, c as i32) as i32 as u64,
            libc::SYS_futex => {
                make([ALL.find(a).map_or(a, |piece| piece.alias_of(a)), b, c, d, e, f])
            }
            _ => match CALLS.iter().find(|call| call.1 == number) {
                Some(call) => transfer(call, [a, b, c, d, e, f], &make),
                None => make([a, b, c, d, e, f]),
            },
        }
    }
}

/// Makes a call with aliases for its buffers in PM, and reports what it has read and written.
///
/// # Safety
/// The arguments meet the contract of the call, which `make` makes.
unsafe fn transfer(
    &Call(_, _, shape, direction, at): &Call,
    arguments: [u64; 6],
    make: &dyn Fn([u64; 6]) -> u64,
) -> u64 {
    // SAFETY: it is used for the lists and the header that the call reads too.
    let word = |address: u64, at: u64| unsafe { memory::load(address + 8 * at, 8) };
    let (list, count) = match shape {
        Buffers::One(at) => (&raw const arguments[at] as u64, 1),
        _ if arguments[1] == 0 && shape != Buffers::Sync => return make(arguments),
        Buffers::Vector => (arguments[1], (arguments[2] as i32).max(0) as u64),
        Buffers::Message => (word(arguments[1], 2), word(arguments[1], 3)),
        Buffers::Sync => {
            let result = make(arguments);
            if let Some(mut tracer) = (result as i32 == 0
                && pool::length_if_pool(arguments[0]).is_some())
            .then(lock)
            .flatten()
            {
                tracer.write_back(Span::EVERYTHING, here!());
            }
            return result;
        }
    };
    let table = if direction == Direction::IntoMemory { &STORABLE } else { &LOADABLE };
    let wanted = || (0..count).map(|at| [word(list, 2 * at), word(list, 2 * at + 1)]);
    let is_mapped = ALL.pieces().next().is_some();
    let matters = is_detailed() || (direction == Direction::OutOfMemory && is_mapped);
    let is_on_pool =
        at != Position::NoFile && matters && pool::length_if_pool(arguments[0]).is_some();
    if !is_on_pool && wanted().all(|[address, _]| table.find(address).is_none()) {
        return make(arguments);
    }

    let (mut buffers, mut header, mut changed) = ([[0; 2]; MAX_BUFFERS], [0u64; 7], arguments);
    let count = count.min(MAX_BUFFERS as u64);
    for (to, [address, bytes]) in buffers.iter_mut().zip(wanted()) {
        let alias = |piece: &crate::sys::mappings::Piece| {
            [piece.alias_of(address), bytes.min(pool::reach(address))]
        };
        *to = table.find(address).map_or([address, bytes], alias);
    }
    match shape {
        Buffers::One(at) => [changed[at], changed[at + 1]] = buffers[0],
        Buffers::Message => {
            header = std::array::from_fn(|at| word(arguments[1], at as u64));
            (header[2], header[3]) = (buffers.as_ptr() as u64, count);
            changed[1] = header.as_mut_ptr() as u64;
        }
        _ => (changed[1], changed[2]) = (buffers.as_ptr() as u64, count),
    }
    let result = make(changed);
    if shape == Buffers::Message && direction == Direction::IntoMemory {
        // The lengths of the name and of the control data, and the flags.
        for at in [1, 5, 6] {
            // SAFETY: the call writes these words of the program's header.
            unsafe { memory::store(arguments[1] + 8 * at, 8, header[at as usize]) };
        }
    }
    let mut left = (result as i64).max(0) as u64;
    let mut position = match at {
        Position::FourthArgument => arguments[3],
        _ if is_on_pool => raw::position(arguments[0]).wrapping_sub(left),
        _ => 0,
    };
    for ([address, _], [used, bytes]) in wanted().zip(buffers) {
        let bytes = bytes.min(left);
        let origin = here!();
        // SAFETY: the call has just read or written these bytes, through the address that it was given.
        let (buffer, data) = unsafe { (Source::new(address, bytes), Source::new(used, bytes)) };
        let Some(mut tracer) = lock() else { break };
        tracer.report(buffer, direction == Direction::IntoMemory, origin);
        for at in (0..bytes).step_by(MAX_BYTES).filter(|_| is_on_pool) {
            let offset = position + at;
            let data = data.part(at, (bytes - at).min(MAX_BYTES as u64));
            let message = match direction {
                // A buffered read takes more than is used, as a scan does.
                Direction::IntoMemory => {
                    Message { variant: 1, ..tracer.event(Kind::Read, offset, Some(origin)) }
                }
                Direction::OutOfMemory if is_mapped => {
                    tracer.event(Kind::Store, offset, Some(origin))
                }
                Direction::OutOfMemory => Message::new(Kind::Written, offset),
            };
            tracer.send_with(message, data);
        }
        (left, position) = (left - bytes, position + bytes);
    }
    result
}
