//! What the machine code around a sample says, as pure functions.

mod nearby;
mod size;
mod window;

use iced_x86::{Instruction, InstructionInfoFactory, Mnemonic, OpAccess, Register};

pub(crate) use nearby::Nearby;
pub(crate) use size::Sizes;
pub(crate) use window::Window;

/// A memory operand.
#[derive(Clone, Copy, Debug)]
struct Operand {
    base: Register,
    index: Register,
    scale: u64,
    displacement: u64,
    /// 0 where the instruction does not say.
    bytes: u64,
    role: Role,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Role {
    Load,
    Store,
    /// A load and a store.
    Update,
    Flush,
    Prefetch {
        to_write: bool,
    },
}

fn changes(access: OpAccess) -> bool {
    !matches!(access, OpAccess::None | OpAccess::Read | OpAccess::CondRead | OpAccess::NoMemAccess)
}

fn operands(instruction: &Instruction, factory: &mut InstructionInfoFactory) -> Vec<Operand> {
    use Mnemonic::*;
    let hint = match instruction.mnemonic() {
        Clflush | Clflushopt | Clwb => Some(Role::Flush),
        Prefetchw => Some(Role::Prefetch { to_write: true }),
        Prefetchnta | Prefetcht0 | Prefetcht1 | Prefetcht2 => {
            Some(Role::Prefetch { to_write: false })
        }
        _ => None,
    };
    if let Some(role) = hint {
        return vec![Operand {
            base: instruction.memory_base(),
            index: instruction.memory_index(),
            scale: instruction.memory_index_scale().into(),
            displacement: instruction.memory_displacement64(),
            bytes: 0,
            role,
        }];
    }
    let used = factory.info(instruction).used_memory().iter().map(|memory| Operand {
        base: memory.base(),
        index: memory.index(),
        scale: memory.scale().into(),
        displacement: memory.displacement(),
        bytes: memory.memory_size().size() as u64,
        role: match memory.access() {
            OpAccess::Write | OpAccess::CondWrite => Role::Store,
            access if changes(access) => Role::Update,
            _ => Role::Load,
        },
    });
    used.collect()
}
