//! A copy that one thread lends to another.
#![allow(unsafe_code)]

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::thread::{self, Thread};

use super::spin::SpinBudget;
use crate::Medium;

/// Its caller stays in [`lend`](Self::lend) until it is [served](Self::serve).
pub(super) struct CopyRequest {
    dst: *mut [u8],
    src: *const [u8],
    is_done: *const AtomicBool,
    caller: Thread,
    caller_spins: bool,
}

// SAFETY: the pointers stand for references that may be sent, and their owner
// leaves them alone until the request is served.
unsafe impl Send for CopyRequest {}

/// Ends the process if its scope unwinds.
struct AbortOnPanic;

impl Drop for AbortOnPanic {
    fn drop(&mut self) {
        std::process::abort();
    }
}

impl CopyRequest {
    /// Gives the request to `post`, and returns when it has been served.
    pub(super) fn lend(
        dst: &mut [u8],
        src: &[u8],
        spin: Option<&SpinBudget>,
        post: impl FnOnce(Self),
    ) {
        // A worker must not panic, or its caller would sleep for good.
        assert_eq!(dst.len(), src.len(), "source and destination differ in length");
        let is_done = AtomicBool::new(false);
        let caller = thread::current();
        // Leaving early would end the loans while a worker still has them.
        let guard = AbortOnPanic;
        post(Self { dst, src, is_done: &is_done, caller, caller_spins: spin.is_some() });
        if let Some(budget) = spin {
            budget.spin_until(|| is_done.load(Relaxed));
        }
        while !is_done.load(Acquire) {
            thread::park();
        }
        std::mem::forget(guard);
    }

    pub(super) fn caller_spins(&self) -> bool {
        self.caller_spins
    }

    pub(super) fn serve(self, medium: &Medium) {
        // SAFETY: the caller waits in `lend`, with all three borrowed, until it
        // sees the flag. Setting that is the last use of any of them.
        unsafe {
            medium.write(&mut *self.dst, &*self.src);
            (*self.is_done).store(true, Release);
        }
        // This is no system call unless the caller sleeps.
        self.caller.unpark();
    }
}
