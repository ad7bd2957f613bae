//! What an instruction does to memory, as far as the tracer cares.

use iced_x86::{Code, Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind, Register};
use pmbench_trace::{Fence, Flush};

/// The widest operand that the tracer carries out.
const MAX_BYTES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// It has no operand that could be PM.
    Nothing,
    Access(Access),
    Flush(Flush),
    Fence(Fence),
    Text(Text),
    /// Its addresses depend on more than its operand: a gather, a scatter, `maskmovdqu`,
    /// or a bit test by a register. The fault handler emulates it.
    Scattered,
    Untraceable,
}

/// To one explicit operand.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Access {
    pub bytes: u8,
    pub loads: bool,
    pub stores: bool,
    /// It may touch only some of the bytes.
    pub is_masked: bool,
    pub is_non_temporal: bool,
    pub is_locked: bool,
    /// It stores only if it sets the zero flag.
    pub is_conditional: bool,
    /// See [`pmbench_trace::Event::Read`].
    pub is_scan: bool,
}

/// A string instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Text {
    pub kind: TextKind,
    pub bytes: u8,
    pub repeat: Repeat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TextKind {
    Move,
    Store,
    Load,
    Compare,
    Scan,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Repeat {
    Once,
    WhileEqual,
    WhileUnequal,
}

impl Action {
    pub fn of(instruction: &Instruction, factory: &mut InstructionInfoFactory) -> Self {
        use Mnemonic::*;
        let operand =
            (0..instruction.op_count()).find(|&at| instruction.op_kind(at) == OpKind::Memory);
        let has_segment = matches!(instruction.segment_prefix(), Register::FS | Register::GS);
        let is_locked =
            instruction.has_lock_prefix() || (instruction.mnemonic() == Xchg && operand.is_some());
        match instruction.mnemonic() {
            Sfence => return Self::Fence(Fence::Sfence),
            Mfence => return Self::Fence(Fence::Mfence),
            // Compilers write a full fence as a locked instruction on the top of the stack.
            Or | Add
                if is_locked
                    && instruction.memory_base() == Register::RSP
                    && instruction.try_immediate(1).is_ok_and(|it| it == 0) =>
            {
                return Self::Fence(Fence::Locked);
            }
            _ if has_segment => return Self::Nothing,
            Clflush => return Self::Flush(Flush::Clflush),
            Clflushopt => return Self::Flush(Flush::Clflushopt),
            Clwb => return Self::Flush(Flush::Clwb),
            Maskmovdqu | Vmaskmovdqu => return Self::Scattered,
            Bt | Bts | Btr | Btc
                if operand.is_some() && instruction.op1_kind() == OpKind::Register =>
            {
                return Self::Scattered;
            }
            Movdir64b | Enqcmd | Clzero | Xlatb | Maskmovq => return Self::Untraceable,
            _ if instruction.is_vsib() => return Self::Scattered,
            _ if instruction.is_string_instruction() => return text(instruction),
            _ => {}
        }
        let Some(operand) = operand else { return Self::Nothing };
        let (loads, stores, is_masked) = match factory.info(instruction).op_access(operand) {
            OpAccess::Read => (true, false, false),
            OpAccess::CondRead => (true, false, true),
            OpAccess::Write => (false, true, false),
            OpAccess::CondWrite => (false, true, true),
            OpAccess::ReadWrite | OpAccess::ReadCondWrite => (true, true, false),
            _ => return Self::Nothing,
        };
        let has_mask = instruction.op_mask() != Register::None
            || matches!(instruction.mnemonic(), Vmaskmovps | Vmaskmovpd | Vpmaskmovd | Vpmaskmovq);
        let bytes = instruction.memory_size().size();
        if !(1..=MAX_BYTES).contains(&bytes) {
            return Self::Untraceable;
        }
        let is_masked = is_masked || has_mask;
        Self::Access(Access {
            bytes: bytes as u8,
            // A masked store keeps the other bytes without reading them.
            loads: loads && !(stores && is_masked),
            stores,
            is_masked,
            is_non_temporal: cached_twin(instruction.code()).is_some(),
            is_locked,
            is_conditional: matches!(instruction.mnemonic(), Cmpxchg | Cmpxchg8b | Cmpxchg16b),
            is_scan: loads && has_mask,
        })
    }

    /// Whether it orders flushes although its operand, if any, is not PM.
    pub(crate) fn is_barrier(self) -> bool {
        matches!(self, Self::Fence(_) | Self::Access(Access { is_locked: true, .. }))
    }
}

fn text(instruction: &Instruction) -> Action {
    use OpKind::{MemoryESRDI, MemorySegRSI, Register};
    let kind = match (instruction.op0_kind(), instruction.op1_kind()) {
        (MemoryESRDI, MemorySegRSI) => TextKind::Move,
        (MemorySegRSI, MemoryESRDI) => TextKind::Compare,
        // `ins` and `outs`.
        _ if [instruction.op0_register(), instruction.op1_register()]
            .contains(&iced_x86::Register::DX) =>
        {
            return Action::Untraceable;
        }
        (MemoryESRDI, Register) => TextKind::Store,
        (Register, MemorySegRSI) => TextKind::Load,
        (Register, MemoryESRDI) => TextKind::Scan,
        _ => return Action::Untraceable,
    };
    let repeat = match (instruction.has_repe_prefix(), instruction.has_repne_prefix()) {
        (true, _) => Repeat::WhileEqual,
        (_, true) => Repeat::WhileUnequal,
        _ => Repeat::Once,
    };
    Action::Text(Text { kind, bytes: instruction.memory_size().size() as u8, repeat })
}

/// For a non-temporal store, the one that stores the same through the cache.
pub(crate) fn cached_twin(code: Code) -> Option<Code> {
    use Code::*;
    Some(match code {
        Movnti_m32_r32 | Movdiri_m32_r32 => Mov_rm32_r32,
        Movnti_m64_r64 | Movdiri_m64_r64 => Mov_rm64_r64,
        Movntq_m64_mm => Movq_mmm64_mm,
        Movntss_m32_xmm => Movss_xmmm32_xmm,
        Movntsd_m64_xmm => Movsd_xmmm64_xmm,
        Movntdq_m128_xmm | Movntps_m128_xmm | Movntpd_m128_xmm => Movdqa_xmmm128_xmm,
        VEX_Vmovntdq_m128_xmm | VEX_Vmovntps_m128_xmm | VEX_Vmovntpd_m128_xmm => {
            VEX_Vmovdqa_xmmm128_xmm
        }
        VEX_Vmovntdq_m256_ymm | VEX_Vmovntps_m256_ymm | VEX_Vmovntpd_m256_ymm => {
            VEX_Vmovdqa_ymmm256_ymm
        }
        EVEX_Vmovntdq_m128_xmm | EVEX_Vmovntps_m128_xmm | EVEX_Vmovntpd_m128_xmm => {
            EVEX_Vmovdqa64_xmmm128_k1z_xmm
        }
        EVEX_Vmovntdq_m256_ymm | EVEX_Vmovntps_m256_ymm | EVEX_Vmovntpd_m256_ymm => {
            EVEX_Vmovdqa64_ymmm256_k1z_ymm
        }
        EVEX_Vmovntdq_m512_zmm | EVEX_Vmovntps_m512_zmm | EVEX_Vmovntpd_m512_zmm => {
            EVEX_Vmovdqa64_zmmm512_k1z_zmm
        }
        _ => return None,
    })
}
