//! What the native tracer works out about machine code: what an instruction does, where a jump
//! fits, the code that the jump leads to, and how to unwind. The head of `pmbench-preload` explains
//! the method.
//!
//! # Invariants
//!
//! - Every function is pure: it takes and gives bytes, and touches no running code.
//! - The crate has no `unsafe`, but needs the same audit, since the tracer runs what it assembles.

mod action;
mod blocks;
mod function;
mod trampoline;
mod unwind;

pub use action::{Access, Action, Repeat, Text, TextKind};
pub use blocks::{Block, block_starts};
pub use function::{
    Function, JUMP_BYTES, REQUEST_END_BYTES, decode, flush_candidates, hides_flush, request_ends,
    silent_sites,
};
pub use trampoline::{Hooks, Plan, Trampoline};
pub use unwind::{Frames, Step};

/// `hlt`. Like each of [`TRAPS`], it raises SIGSEGV in user mode.
pub const TRAP: u8 = 0xf4;
/// The privileged instructions of one byte. The distance of a patch's jump is made
/// of these, so whatever enters the patch in its middle traps, and can be sent on.
pub const TRAPS: [u8; 11] = [TRAP, 0xfa, 0xfb, 0xec, 0xed, 0xee, 0xef, 0x6c, 0x6d, 0x6e, 0x6f];

#[cfg(test)]
mod tests;
