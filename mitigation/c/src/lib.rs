//! The mitigation strategies as a shared library for C. `pmbench_mitigation.h` declares the
//! functions, and says what their callers must ensure.
//!
//! # Invariants
//!
//! - A program that was built against a released header keeps working. So options are only added at
//!   the end of their struct, whose size the caller passes.
//! - A failure is a return value, `errno`, and a message for `pmbench_writer_error`.
#![allow(unsafe_code)]

mod error;
mod fork;
mod options;

use std::ffi::{c_char, c_int, c_uint};
use std::{io, ptr, slice};

use error::invalid;
use fork::Process;
use options::{Options, strategy_code};
use pmbench_mitigation::{Copier, Strategy, Writer};

/// `pmbench_writer`.
struct Handle {
    writer: Writer,
    owner: Process,
    /// For a child of the owner.
    copier: Copier,
}

/// # Safety
/// `options` is null, or starts with its own size.
unsafe fn read_options(options: *const Options) -> io::Result<Options> {
    if options.is_null() {
        return Ok(Options::DEFAULT);
    }
    // SAFETY: every version of the struct starts with its size.
    let struct_size = unsafe { options.cast::<usize>().read() };
    if struct_size != size_of::<Options>() {
        return Err(invalid(format!(
            "`struct_size` is {struct_size}, not {}; start from PMBENCH_WRITER_OPTIONS_INIT, \
             and use a library that is as new as the header",
            size_of::<Options>()
        )));
    }
    // SAFETY: it is that large, and any bits are valid options.
    Ok(unsafe { options.read() })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pmbench_writer_new(options: *const Options) -> *mut Handle {
    // SAFETY: the header asks for that.
    let options = unsafe { read_options(options) };
    match options.and_then(Options::build) {
        Ok(writer) => {
            let handle = Handle { writer, owner: Process::current(), copier: Copier::fastest() };
            Box::into_raw(Box::new(handle))
        }
        Err(error) => {
            error::report(&error);
            ptr::null_mut()
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pmbench_write(
    handle: Option<&Handle>,
    dst: *mut u8,
    src: *const u8,
    length: usize,
) -> c_int {
    let refuse = |message| {
        error::report(&invalid(message));
        -1
    };
    let Some(handle) = handle else {
        return refuse("the writer is NULL; check what pmbench_writer_new returns");
    };
    if length == 0 {
        return 0;
    }
    if dst.is_null() || src.is_null() {
        return refuse("`dst` or `src` is NULL; check what the mapping function returns");
    }
    if dst.addr().abs_diff(src.addr()) < length {
        return refuse("`dst` and `src` overlap; use pmem_memmove_persist for that");
    }
    // SAFETY: as with `memcpy`, the caller vouches for both ranges. They are not null, and disjoint.
    let (dst, src) =
        unsafe { (slice::from_raw_parts_mut(dst, length), slice::from_raw_parts(src, length)) };
    if handle.owner.is_current() {
        handle.writer.write(dst, src);
    } else {
        handle.copier.write(dst, src);
    }
    0
}

#[unsafe(no_mangle)]
extern "C" fn pmbench_writer_in_use(handle: Option<&Handle>, limit: Option<&mut c_uint>) -> c_int {
    let own_handle = handle.filter(|handle| handle.owner.is_current());
    let strategy = own_handle.map_or(Strategy::None, |handle| handle.writer.in_use());
    if let Some(limit) = limit {
        *limit = strategy.limit().unwrap_or(0);
    }
    strategy_code(strategy)
}

#[unsafe(no_mangle)]
extern "C" fn pmbench_writer_free(handle: Option<Box<Handle>>) {
    // A child would wait for workers that it does not have.
    if handle.as_ref().is_some_and(|handle| !handle.owner.is_current()) {
        std::mem::forget(handle);
    }
}

#[unsafe(no_mangle)]
extern "C" fn pmbench_writer_error() -> *const c_char {
    error::message()
}
