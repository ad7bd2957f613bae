//! Tells a child of `fork` from its parent. The child has none of the parent's other threads,
//! so a worker would never answer, and a permit never come back.
#![allow(unsafe_code)]

use std::sync::Once;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use nix::libc;

static FORKS: AtomicU64 = AtomicU64::new(0);

/// The process in which it was made.
pub(crate) struct Process {
    forks: u64,
}

impl Process {
    pub(crate) fn current() -> Self {
        extern "C" fn count_fork() {
            FORKS.fetch_add(1, Relaxed);
        }
        static WATCH: Once = Once::new();
        // SAFETY: the handler only changes an atomic, which a child may do.
        WATCH.call_once(|| unsafe {
            libc::pthread_atfork(None, None, Some(count_fork));
        });
        Self { forks: FORKS.load(Relaxed) }
    }

    #[inline]
    pub(crate) fn is_current(&self) -> bool {
        self.forks == FORKS.load(Relaxed)
    }
}
