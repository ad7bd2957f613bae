//! What becomes of a SIGSEGV.

use libc::{REG_ERR, REG_RIP};

use crate::code::Route;
use crate::emulate;
use crate::sys::context::Context;
use crate::sys::lock::{Guard, lock};
use crate::sys::mappings::{LOADABLE, STORABLE};
use crate::sys::unwind::Origin;
use crate::tracer::{Tracer, is_armed};

const WAS_WRITE: u64 = 2;
const WAS_FETCH: u64 = 16;

/// `address` is that of a page fault. False if the fault is the program's own.
///
/// # Safety
/// The thread of `context` has faulted, and this is its handler.
pub(crate) unsafe fn handle(context: &mut Context, address: Option<u64>) -> bool {
    let error = context.get(REG_ERR);
    let table = if error & WAS_WRITE == 0 { &LOADABLE } else { &STORABLE };
    let is_pm =
        error & WAS_FETCH == 0 && address.is_some_and(|address| table.find(address).is_some());
    let Some(mut tracer) = lock().filter(|_| is_armed()) else {
        // SAFETY: the caller's.
        unsafe { leave_tracer(context) };
        return false;
    };
    // SAFETY: the caller's.
    tracer.at_length(|tracer| unsafe { route(tracer, context, is_pm) })
}

/// # Safety
/// As for [`handle`].
unsafe fn route(tracer: &mut Tracer, context: &mut Context, is_pm: bool) -> bool {
    let faulted = context.get(REG_RIP);
    let original = tracer.code.original(faulted);
    // SAFETY: the thread is at that instruction, or at its copy, which has the same frame.
    let origin = unsafe { Origin::new(original, context.frame(), None) };
    // SAFETY: the instruction has just faulted.
    let untraceable = match unsafe { tracer.code.route(faulted, is_pm, tracer.channel) } {
        Route::To(trampoline) => {
            // SAFETY: the trampoline does what the instruction does.
            unsafe { context.set(REG_RIP, trampoline) };
            return true;
        }
        Route::NotOurs => {
            // SAFETY: it is the same instruction.
            unsafe { context.set(REG_RIP, original) };
            return false;
        }
        Route::Emulate(instruction) => {
            // SAFETY: that instruction has faulted.
            if unsafe { emulate::scattered(tracer, &instruction, context, &origin) }.is_some() {
                return true;
            }
            instruction
        }
        Route::Untraceable(instruction) => instruction,
    };
    let name = format!("{:?}", untraceable.mnemonic()).to_lowercase();
    let why = format!(
        "it accesses the file with the instruction `{name}`, which cannot be traced; copy through a buffer there"
    );
    tracer.stop(&why, Some(&origin))
}

/// Before the program's handler runs for a fault. It may never return, so the lock is let go,
/// and it sees the instruction at its original address.
///
/// # Safety
/// As for [`handle`]. If the fault was within the tracer, the program's handler does not return there.
pub(crate) unsafe fn leave_tracer(context: &mut Context) {
    // SAFETY: the fault has cut short the code that had the guard.
    let held = unsafe { Guard::resume() };
    if let Some(tracer) = held.or_else(|| is_armed().then(lock)?) {
        // SAFETY: it is the same instruction.
        unsafe { context.set(REG_RIP, tracer.code.original(context.get(REG_RIP))) };
    }
}
