//! The state of each thread, at a fixed offset from `fs` so that trampolines can name it.

use std::arch::{asm, global_asm};
use std::cell::Cell;

use super::mappings::Piece;
use super::memory::Target;

/// It starts as zeroes.
#[repr(C, align(64))]
pub(crate) struct Thread {
    pub(crate) operand: Operand,
    /// Its number in the trace, and in the kernel; 0 until it has taken the lock.
    pub(crate) number: Cell<u32>,
    pub(crate) id: Cell<u32>,
    pub(super) hold: Cell<Hold>,
    /// Signals that are blocked until it lets go of the lock.
    pub(crate) deferred: Cell<u64>,
    /// Since its last fence.
    pub(crate) has_flushed: Cell<bool>,
    pub(crate) has_streamed: Cell<bool>,
    /// How many transactions it is within, and whether the outermost has yet to commit or abort.
    pub(crate) tx_depth: Cell<u32>,
    pub(crate) is_tx_open: Cell<bool>,
    /// The pool of the outermost one.
    pub(crate) tx_pool: Cell<u64>,
    /// The last block that it has tried again, after a trap that was gone by then.
    pub(crate) retried_block: Cell<u64>,
}

/// That of the instruction which a trampoline is about. A signal handler must leave it as it was.
#[repr(C)]
#[derive(Clone)]
pub(crate) struct Operand {
    pub(crate) buffers: [[Cell<u64>; 8]; 2],
    pub(super) address: Cell<u64>,
    /// None unless the address is PM.
    pub(super) piece: Cell<Option<&'static Piece>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Hold {
    Nothing,
    /// It is about to take the lock.
    Waiting,
    AsBiasedOwner,
    Lock,
}

global_asm!(
    ".section .tbss, \"awT\", @nobits",
    ".balign 64",
    ".globl pmbench_thread",
    ".hidden pmbench_thread",
    "pmbench_thread: .zero {}",
    ".text",
    const size_of::<Thread>(),
);

/// From `fs`.
#[inline(always)]
pub(crate) fn offset() -> i64 {
    let offset;
    // SAFETY: it reads a word that the loader has set.
    unsafe {
        asm!("mov {}, [rip + pmbench_thread@GOTTPOFF]", out(reg) offset, options(pure, nomem, nostack))
    };
    offset
}

/// It lives as long as the thread, which the reference cannot leave.
#[inline(always)]
pub(crate) fn current() -> &'static Thread {
    let base: u64;
    // SAFETY: the word at `fs` is its own address, and zeroes are a `Thread`.
    unsafe {
        asm!("mov {}, fs:[0]", out(reg) base, options(pure, nomem, nostack));
        &*(base.wrapping_add_signed(offset()) as *const Thread)
    }
}

impl Thread {
    /// Whether it holds the lock, or is about to.
    pub(crate) fn is_within_tracer(&self) -> bool {
        self.hold.get() != Hold::Nothing
    }
}

impl Operand {
    #[inline(always)]
    pub(crate) fn address(&self) -> u64 {
        self.address.get()
    }

    #[inline(always)]
    pub(crate) fn piece(&self) -> Option<&'static Piece> {
        self.piece.get()
    }

    /// What the instruction runs on. A masked store runs on both buffers.
    #[inline(always)]
    pub(crate) fn buffer(&self, number: usize) -> Target<'_> {
        Target::of_cells(&self.buffers[number])
    }

    /// Runs a signal handler, which may pass through trampolines of its own.
    pub(crate) fn keep_across(&self, handler: impl FnOnce()) {
        let before = self.clone();
        handler();
        let words = self.buffers.as_flattened().iter().zip(before.buffers.as_flattened());
        words.for_each(|(word, before)| word.set(before.get()));
        self.address.set(before.address.get());
        self.piece.set(before.piece.get());
    }
}
