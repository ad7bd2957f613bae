//! Writes code: into memory of the tracer's own, and over the program's while other threads run it.

use std::ops::Range;

use pmbench_rewrite::TRAP;

use super::{memory, raw};

/// Memory that can be written and run.
pub(crate) struct Arena(pub(crate) Range<u64>);

impl Arena {
    pub(crate) fn new(address: Option<u64>, bytes: u64) -> Option<Self> {
        let start = raw::fresh_memory(
            address,
            bytes,
            libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC,
        )?;
        Some(Self(start..start + bytes))
    }

    /// Nothing runs there yet. False if it does not fit.
    pub(crate) fn write(&self, address: u64, code: &[u8]) -> bool {
        let fits = self.0.start <= address && address + code.len() as u64 <= self.0.end;
        if fits {
            memory::copy(address, code.as_ptr() as u64, code.len());
        }
        fits
    }
}

/// Whether [`replace`] can work.
pub(crate) fn prepare() -> bool {
    raw::barrier(libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED_SYNC_CORE)
}

pub(crate) fn set_trap(instruction: u64) {
    memory::store(instruction, 1, TRAP.into());
}

/// Puts `jump` over the instructions at `starts`. At each step, a thread at any of them
/// runs the old instruction, the jump, or a trap.
pub(crate) fn replace(starts: &[u64], jump: [u8; 5]) {
    let synchronize = || raw::barrier(libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED_SYNC_CORE);
    starts.iter().copied().for_each(set_trap);
    synchronize();
    (1..).zip(&jump[1..]).for_each(|(at, &byte)| memory::store(starts[0] + at, 1, byte.into()));
    synchronize();
    memory::store(starts[0], 1, jump[0].into());
}
