//! Which memory a thread was waiting for when the timer struck.
//!
//! An interrupt comes once the slow instruction has retired, together with a few after it. So the
//! operands of the last instructions count, with the registers as they are now.

use iced_x86::{InstructionInfoFactory, Mnemonic, Register};
use pmbench_perf::Registers;

use super::{Operand, Role, Window, operands};

/// As many as retire at once.
const RETIRED: usize = 8;

#[derive(Debug)]
pub(crate) struct Nearby {
    /// Those that write come first.
    operands: Vec<Operand>,
    is_fence: bool,
}

fn writes(operand: &Operand) -> bool {
    !matches!(operand.role, Role::Load | Role::Prefetch { to_write: false })
}

impl Nearby {
    /// The bytes of code that are needed on either side.
    pub(crate) const REACH: u64 = 256;

    pub(crate) fn of(window: &Window) -> Self {
        let places = [window.at].into_iter().chain(window.preceding().take(RETIRED));
        let instructions = Vec::from_iter(places.map(|at| &window.instructions[at]));
        let mut factory = InstructionInfoFactory::new();
        let all = instructions.iter().flat_map(|it| operands(it, &mut factory));
        let mut operands = Vec::from_iter(all.filter(|operand| operand.base != Register::RSP));
        operands.sort_by_key(|operand| !writes(operand));
        let is_fence = instructions
            .iter()
            .any(|it| matches!(it.mnemonic(), Mnemonic::Sfence | Mnemonic::Mfence));
        Self { operands, is_fence }
    }

    /// The first address that `device_at` knows, and whether it is written.
    pub(crate) fn find<T>(
        &self,
        registers: &Registers,
        device_at: impl Fn(u64) -> Option<T>,
    ) -> Option<(T, bool)> {
        let value = |register: Register| {
            if register.is_gpr() { registers[register.full_register().number()] } else { 0 }
        };
        // A pointer that has moved on stands just behind what it wrote.
        let near = |address: u64| device_at(address).or_else(|| device_at(address.wrapping_sub(1)));
        let named = self.operands.iter().find_map(|operand| {
            let base = value(operand.base);
            let offset =
                value(operand.index).wrapping_mul(operand.scale).wrapping_add(operand.displacement);
            // The index may be overwritten by now.
            Some((
                device_at(base.wrapping_add(offset)).or_else(|| device_at(base))?,
                writes(operand),
            ))
        });
        // A fence names no address, and waits for earlier stores.
        let fenced = || {
            registers
                .iter()
                .filter(|_| self.is_fence)
                .find_map(|&address| Some((near(address)?, true)))
        };
        named.or_else(fenced)
    }
}
