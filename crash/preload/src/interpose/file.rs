//! Calls that open the file, cut it, or copy into it. For crash images, pmbench must learn of such
//! a change before the next store, since it makes the earlier stores to its lines persistent.

use super::{arm, forward, is_detailed, next, start};
use crate::pool;
use crate::sys::lock;

fn announce_change() {
    if let Some(mut tracer) = lock::lock_once() {
        tracer.announce_change();
    }
}

/// Has the reads and writes of this process traced, if the descriptor is open on the file.
/// A recovery may read the file before it maps it, and another program may write it.
pub(super) fn watch(descriptor: u64) {
    let Some(length) = pool::length_if_pool(descriptor) else { return };
    arm();
    // `O_TRUNC` may have emptied it.
    if length == 0 {
        announce_change();
    }
}

/// Each line has how a result gives a descriptor.
macro_rules! opens {
    ($($($name:ident)+: $descriptor:expr;)*) => {$($(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(a: u64, b: u64, c: u64, d: u64) -> u64 {
            start();
            // SAFETY: the program has made this call.
            let result = unsafe { forward(next!($name).address(), [a, b, c, d]) };
            if is_detailed() && let Some(descriptor) = $descriptor(result) {
                watch(descriptor);
            }
            result
        }
    )+)*};
}

opens! {
    open open64 openat openat64 __open_2 __open64_2 creat creat64: |result| u64::try_from(result as i32).ok();
    fopen fopen64 freopen freopen64: |stream| {
        // SAFETY: the stream has just been opened.
        (stream != 0).then(|| unsafe { forward(next!(fileno).address(), [stream]) })
    };
}

/// A file that grows loses nothing, and pmbench sees that by itself.
macro_rules! truncates {
    ($($name:ident)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(file: u64, length: u64) -> u64 {
            let length_before = if is_detailed() { pool::length() } else { None };
            // SAFETY: the program has made this call.
            let result = unsafe { forward(next!($name).address(), [file, length]) };
            if length_before.is_some() && pool::length() < length_before {
                announce_change();
            }
            result
        }
    )*};
}

truncates!(truncate truncate64 ftruncate ftruncate64);

/// Each line has the argument that is the descriptor to which the calls write.
macro_rules! changes {
    ($($($name:ident)+: $descriptor_at:literal;)*) => {$($(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(a: u64, b: u64, c: u64, d: u64, e: u64, f: u64) -> u64 {
            let arguments = [a, b, c, d, e, f];
            // SAFETY: the program has made this call.
            let result = unsafe { forward(next!($name).address(), arguments) };
            if is_detailed() && pool::length_if_pool(arguments[$descriptor_at]).is_some() {
                announce_change();
            }
            result
        }
    )+)*};
}

changes! {
    fallocate fallocate64 sendfile sendfile64 pwritev2 pwritev64v2: 0;
    copy_file_range splice: 2;
}
