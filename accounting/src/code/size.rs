//! How many bytes one sampled instruction stands for.
//!
//! PEBS counts a flush as a store, and favours whatever follows a slow instruction. So where a run
//! of code stores and flushes through one pointer, a sample on any of those instructions counts as
//! their mean. That is right however the samples fall among them.

use iced_x86::{Instruction, InstructionInfoFactory, Mnemonic, OpKind, Register};

use super::{Operand, Role, Window, changes, operands};

/// Each is `None` where the instruction does not say.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Sizes {
    pub(crate) loaded: Option<f64>,
    pub(crate) stored: Option<f64>,
    /// `stored`, evened out with the flushes around it.
    pub(crate) per_store_or_flush: Option<f64>,
}

impl Sizes {
    /// The bytes of code that are needed on either side. PMDK's longest loop has about 700.
    pub(crate) const REACH: u64 = 1024;

    pub(crate) fn of(window: &Window, is_exact: bool) -> Option<Self> {
        // An access is no branch, so the instruction before is the one that ran before.
        let at = if is_exact { window.at } else { window.at.checked_sub(1)? };
        let mut factory = InstructionInfoFactory::new();
        let own = operands(&window.instructions[at], &mut factory);
        let size = |role: Role| {
            let found = own.iter().find(|operand| [role, Role::Update].contains(&operand.role));
            found.map_or(Some(0.0), |operand| (operand.bytes > 0).then_some(operand.bytes as f64))
        };
        let stored = size(Role::Store);
        let per_store_or_flush = stored.map(|own| mean(window, at, &mut factory).unwrap_or(own));
        (!own.is_empty()).then_some(Self { loaded: size(Role::Load), stored, per_store_or_flush })
    }
}

/// Over the stores and flushes of the block that share a pointer with `at`, if any is a flush.
fn mean(window: &Window, at: usize, factory: &mut InstructionInfoFactory) -> Option<f64> {
    let is_counted =
        |operand: &Operand| matches!(operand.role, Role::Store | Role::Update | Role::Flush);
    // For each register, a number for the pointer that it derives from.
    let mut origins: [usize; 16] = std::array::from_fn(|register| register);
    let origin = |origins: &[usize; 16], register: Register| {
        register.is_gpr64().then(|| origins[register.number()])
    };
    let mut events = Vec::new();
    for place in window.block(at) {
        let instruction = &window.instructions[place];
        let counted = operands(instruction, factory).into_iter().filter(is_counted);
        events.extend(counted.map(|operand| (place, origin(&origins, operand.base), operand)));
        let inherited = origin(&origins, parent(instruction));
        for used in factory.info(instruction).used_registers() {
            if used.register().is_gpr() && changes(used.access()) {
                origins[used.register().full_register().number()] = inherited.unwrap_or(16 + place);
            }
        }
    }
    let pointer = events.iter().find(|(place, ..)| *place == at)?.1?;
    let group = Vec::from_iter(
        events.iter().filter(|(_, origin, _)| *origin == Some(pointer)).map(|(.., it)| it),
    );
    let bytes: u64 = group.iter().map(|operand| operand.bytes).sum();
    group
        .iter()
        .any(|operand| operand.role == Role::Flush)
        .then(|| bytes as f64 / group.len() as f64)
}

/// The register whose pointer an instruction copies or moves on.
fn parent(instruction: &Instruction) -> Register {
    use Mnemonic::*;
    match instruction.mnemonic() {
        Lea => instruction.memory_base(),
        Mov if instruction.op1_kind() == OpKind::Register => instruction.op1_register(),
        Add | Sub | Inc | Dec | And | Or => instruction.op0_register(),
        _ => Register::None,
    }
}
