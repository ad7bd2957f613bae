//! The functions that this library stands in for.
//!
//! On x86-64, integers and pointers are passed alike, and a surplus argument does no harm. So
//! most of these take words, and hand them on unseen.
//!
//! # Safety
//!
//! Each export has the contract of the function that it stands in for, and trusts its arguments as
//! that does.

mod annotations;
mod file;
mod io;
mod mapping;
mod pmdk;
mod process;
mod signals;
mod threads;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crate::sys::loader::{self, Next};
use crate::sys::lock::{self, lock};
use crate::sys::raw;
use crate::tracer::{is_armed, set_armed};

/// The address of the function that an export stands in for.
macro_rules! next {
    ($name:ident) => {{
        const NAME: &std::ffi::CStr = match std::ffi::CStr::from_bytes_with_nul(
            concat!(stringify!($name), "\0").as_bytes(),
        ) {
            Ok(name) => name,
            Err(_) => panic!(),
        };
        static NEXT: crate::sys::loader::Next = crate::sys::loader::Next::new(NAME);
        &NEXT
    }};
}
use next;

/// Calls a function of the program's with words, and gives its first result register.
///
/// # Safety
/// A C function is at that address, and these arguments meet its contract.
#[inline(always)]
unsafe fn forward<const N: usize>(function: u64, arguments: [u64; N]) -> u64 {
    // SAFETY: the caller's.
    unsafe { forward_for_pair(function, arguments).0 }
}

#[repr(C)]
#[derive(Clone, Copy)]
struct Pair(u64, u64);

/// # Safety
/// As for [`forward`].
#[inline(always)]
unsafe fn forward_for_pair<const N: usize>(function: u64, arguments: [u64; N]) -> Pair {
    let get = |at: usize| arguments.get(at).copied().unwrap_or(0);
    // SAFETY: the caller's.
    unsafe {
        let function = std::mem::transmute::<
            u64,
            extern "C" fn(u64, u64, u64, u64, u64, u64) -> Pair,
        >(function);
        function(get(0), get(1), get(2), get(3), get(4), get(5))
    }
}

/// What a function of the C library returns for the result of a system call.
fn with_errno(result: i64) -> u64 {
    if (-4095..0).contains(&result) {
        // SAFETY: it is this thread's own.
        unsafe { *libc::__errno_location() = -result as i32 };
        return u64::MAX;
    }
    result as u64
}

fn keeping_errno<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: it is this thread's own.
    unsafe {
        let errno = *libc::__errno_location();
        let result = work();
        *libc::__errno_location() = errno;
        result
    }
}

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = construct;

extern "C" fn construct() {
    start();
    // A shell may have opened the file for this program, as in `cat backup 1<>pool`.
    if is_detailed() {
        file::watch(libc::STDOUT_FILENO as u64);
    }
}

/// Whether pmbench wants reads, synchronization and untraced changes too.
fn is_detailed() -> bool {
    lock::channel().is_some_and(|channel| channel.settings.is_detailed.load(Relaxed))
}

/// The constructors of other libraries run before ours, so exports call it too.
fn start() {
    static HAS_STARTED: AtomicBool = AtomicBool::new(false);
    if HAS_STARTED.swap(true, Relaxed) {
        return;
    }
    // SAFETY: this is the first time.
    if unsafe { process::attach() }.is_some() {
        signals::take_over();
    }
}

/// From now on, flushes and fences are traced. Until then, a process pays for nothing.
fn arm() {
    static IS_READY: AtomicBool = AtomicBool::new(false);
    static UNUSED: AtomicU64 = AtomicU64::new(0);
    if lock::channel().is_none() || IS_READY.load(Relaxed) {
        return;
    }
    keeping_errno(|| {
        let (functions, notifier) = (io::Originals::find(), Next::new(c"_dl_debug_state").find());
        let modules = raw::without_signals(loader::modules);
        let Some(mut tracer) = lock() else { return };
        if threads::have_started() {
            tracer.share();
        }
        tracer.at_length(|tracer| {
            if set_armed() {
                // SAFETY: the loader has just listed them, and `on_load` follows its changes.
                unsafe { tracer.update_modules(modules) };
                functions.hook(&mut tracer.code);
                // The loader calls that empty function for debuggers. Standing in for `dlopen` would
                // change where it looks for libraries.
                if let Some(notifier) = notifier {
                    // SAFETY: neither function takes or gives anything.
                    unsafe { tracer.code.hook(notifier, on_load as *const () as u64, &UNUSED) };
                }
            }
        });
        IS_READY.store(true, Relaxed);
    });
}

extern "C" fn on_load() {
    raw::without_signals(|| {
        let modules = loader::modules();
        if let Some(mut tracer) = lock().filter(|_| is_armed()) {
            // SAFETY: the loader has just listed them, and calls this again at its next change.
            tracer.at_length(|tracer| unsafe { tracer.update_modules(modules) });
        }
    });
}
