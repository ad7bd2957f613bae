//! The code that stands in for moved instructions.
//!
//! An access first has its address checked. If that is PM, the instruction runs on a
//! buffer of its thread, with every register as it was. The tracer fills the buffer
//! before a load, and copies it to PM after a store.

use std::ops::Range;

use iced_x86::{Code, Encoder, Instruction, InstructionInfoFactory, OpKind, Register};

use crate::action::cached_twin;
use crate::function::falls_through;
use crate::{Access, Action, Function};

/// `lea rsp, [rsp - 128]` and `push rcx`. Leaf functions keep data in those 128 bytes.
const SAVE: [u8; 6] = [0x48, 0x8d, 0x64, 0x24, 0x80, 0x51];
const SAVED_BYTES: u64 = 136;
/// `pop rcx` and `lea rsp, [rsp + 128]`.
const RESTORE: [u8; 9] = [0x59, 0x48, 0x8d, 0xa4, 0x24, 0x80, 0, 0, 0];
const JRCXZ: u8 = 0xe3;
const JUMP_SHORT: u8 = 0xeb;

/// The tracer's routines. Each takes `rcx`, and keeps all other registers and the flags.
#[derive(Clone, Copy)]
pub struct Hooks {
    /// They take an address, and leave 0 unless it is PM that may be so accessed.
    pub check_load: u64,
    pub check_store: u64,
    /// They take a site. For a string instruction, `before` leaves 0 if it has not carried it out.
    pub before: u64,
    pub after: u64,
    /// Two buffers of 64 bytes, as an offset from `fs`.
    pub buffers: i32,
}

pub struct Plan<'a> {
    pub function: &'a Function,
    pub moved: Range<usize>,
    /// Where the trampoline is to be.
    pub address: u64,
    pub hooks: Hooks,
    /// Loads too, and what locked instructions synchronize.
    pub is_detailed: bool,
    /// Whether locked instructions on other memory are traced.
    pub has_locks: bool,
    /// Gives what the hooks are to get for the instruction at an address.
    pub site: &'a mut dyn FnMut(u64, Action) -> u64,
    /// Gives the address to jump to in place of one that a patch has covered.
    pub resolve: &'a dyn Fn(u64) -> u64,
}

#[derive(Default)]
pub struct Trampoline {
    pub code: Vec<u8>,
    /// For each moved instruction: its address, and where its stand-in starts.
    pub starts: Vec<(u64, u64)>,
    /// Where a copy of an instruction runs with the program's registers, and the original's address.
    pub copies: Vec<(u64, u64)>,
}

struct Builder<'a, 'b> {
    plan: &'a mut Plan<'b>,
    encoder: &'a mut Encoder,
    done: Trampoline,
}

impl Action {
    /// Whether a trampoline does more than run the instruction.
    pub fn is_traced(self, instruction: &Instruction, is_detailed: bool, has_locks: bool) -> bool {
        let is_static = matches!(instruction.memory_base(), Register::RSP | Register::RIP);
        match self {
            Self::Access(access) if access.is_locked && has_locks => true,
            Self::Access(access) => !is_static && (access.stores || is_detailed),
            Self::Flush(_) | Self::Text(_) => true,
            Self::Fence(kind) => has_locks || kind != pmbench_trace::Fence::Locked,
            _ => false,
        }
    }
}

impl Plan<'_> {
    /// None if an instruction cannot be encoded at its new address.
    pub fn build(
        &mut self,
        encoder: &mut Encoder,
        factory: &mut InstructionInfoFactory,
    ) -> Option<Trampoline> {
        let (function, moved) = (self.function, self.moved.clone());
        let mut builder = Builder { plan: self, encoder, done: Trampoline::default() };
        for instruction in moved.clone().map(|at| function.instruction(at)) {
            builder.done.starts.push((instruction.ip(), builder.here()));
            builder.stand_in(instruction, Action::of(instruction, factory))?;
        }
        let last = function.instruction(moved.end - 1);
        if falls_through(last) {
            builder.jump(builder.target(last.next_ip()));
        }
        Some(builder.done)
    }
}

impl Trampoline {
    /// A jump from `from`, however far it goes.
    pub fn jump(from: u64, to: u64) -> Vec<u8> {
        match i32::try_from(to.wrapping_sub(from + 5) as i64) {
            Ok(distance) => [&[0xe9][..], &distance.to_le_bytes()].concat(),
            Err(_) => [&[0xff, 0x25, 0, 0, 0, 0][..], &to.to_le_bytes()].concat(),
        }
    }
}

impl Builder<'_, '_> {
    fn here(&self) -> u64 {
        self.plan.address + self.done.code.len() as u64
    }

    fn put(&mut self, bytes: &[u8]) {
        self.done.code.extend_from_slice(bytes);
    }

    fn stand_in(&mut self, instruction: &Instruction, action: Action) -> Option<()> {
        let Plan { hooks, is_detailed, has_locks, function, .. } = *self.plan;
        // On its own, it has faulted, whatever its operand looks like.
        let has_faulted = self.plan.moved.len() == 1
            && matches!(action, Action::Access(_))
            && instruction.memory_base() == Register::RIP;
        if !action.is_traced(instruction, is_detailed, has_locks) && !has_faulted {
            return self.copy(instruction);
        }
        let action = match action {
            Action::Access(access) => {
                let is_scan = access.is_scan || (function.scans && access.bytes >= 16);
                Action::Access(Access { is_scan, ..access })
            }
            other => other,
        };
        let site = (self.plan.site)(instruction.ip(), action);
        if let Action::Fence(_) = action {
            self.copy(instruction)?;
            self.call_saved(hooks.after, site);
            return Some(());
        }
        self.put(&SAVE);
        let access = if let Action::Access(access) = action { Some(access) } else { None };
        if let Action::Text(_) = action {
            self.call_with(hooks.before, site);
        } else {
            self.load_address(instruction)?;
            self.call(if access.is_some_and(|it| it.stores) {
                hooks.check_store
            } else {
                hooks.check_load
            });
        }
        let miss = self.skip(JRCXZ);
        match access {
            Some(access) => self.on_buffer(instruction, access, site)?,
            None => {
                if let Action::Flush(_) = action {
                    self.call_with(hooks.after, site);
                }
                self.put(&RESTORE);
            }
        }
        let done = self.skip(JUMP_SHORT);
        self.land(miss)?;
        let synchronizes = has_locks && access.is_some_and(|access| access.is_locked);
        if synchronizes && is_detailed {
            self.call_with(hooks.before, site);
        }
        self.put(&RESTORE);
        self.copy(instruction)?;
        if synchronizes {
            self.call_saved(hooks.after, site);
        }
        self.land(done)
    }

    fn on_buffer(&mut self, instruction: &Instruction, access: Access, site: u64) -> Option<()> {
        let hooks = self.plan.hooks;
        if access.loads || access.is_masked {
            self.call_with(hooks.before, site);
        }
        self.put(&RESTORE);
        let mut twin = *instruction;
        twin.set_code(cached_twin(twin.code()).unwrap_or(twin.code()));
        twin.set_has_lock_prefix(false);
        twin.set_segment_prefix(Register::FS);
        twin.set_memory_base(Register::None);
        twin.set_memory_index(Register::None);
        twin.set_memory_index_scale(1);
        twin.set_memory_displ_size(8);
        // The buffers start out different, so they agree in just the bytes that a masked store writes.
        for buffer in 0..if access.stores && access.is_masked { 2 } else { 1 } {
            twin.set_memory_displacement64(i64::from(hooks.buffers + 64 * buffer) as u64);
            self.done.copies.push((self.here(), instruction.ip()));
            self.encode_moved(twin)?;
        }
        if access.stores {
            self.call_saved(hooks.after, site);
        }
        Some(())
    }

    fn load_address(&mut self, instruction: &Instruction) -> Option<()> {
        let (base, displacement) = (instruction.memory_base(), instruction.memory_displacement64());
        if matches!(base, Register::RIP | Register::None)
            && instruction.memory_index() == Register::None
        {
            self.set_rcx(displacement);
            return Some(());
        }
        let mut lea = Instruction::default();
        lea.set_code(Code::Lea_r64_m);
        lea.set_op0_register(Register::RCX);
        lea.set_op1_kind(OpKind::Memory);
        lea.set_memory_base(base);
        lea.set_memory_index(instruction.memory_index());
        lea.set_memory_index_scale(instruction.memory_index_scale());
        lea.set_memory_displacement64(displacement.wrapping_add(if base == Register::RSP {
            SAVED_BYTES
        } else {
            0
        }));
        lea.set_memory_displ_size(if base == Register::None {
            instruction.memory_displ_size()
        } else {
            1
        });
        self.encode(&lea)
    }

    fn copy(&mut self, instruction: &Instruction) -> Option<()> {
        self.done.copies.push((self.here(), instruction.ip()));
        let is_call = instruction.is_call_near() || instruction.is_call_near_indirect();
        if is_call
            || instruction.is_ip_rel_memory_operand()
            || instruction.near_branch_target() != 0
        {
            return self.encode_moved(*instruction);
        }
        self.put(self.plan.function.bytes_of(instruction));
        Some(())
    }

    fn encode_moved(&mut self, mut instruction: Instruction) -> Option<()> {
        if instruction.is_call_near() || instruction.is_call_near_indirect() {
            // The callee returns to the original code, so unwinders never meet a trampoline.
            self.put(&[0xff, 0x35, 2, 0, 0, 0, JUMP_SHORT, 8]);
            self.put(&instruction.next_ip().to_le_bytes());
            instruction.set_code(if instruction.is_call_near() {
                Code::Jmp_rel32_64
            } else {
                Code::Jmp_rm64
            });
        }
        if instruction.near_branch_target() != 0 {
            instruction.as_near_branch();
            instruction.set_near_branch64(self.target(instruction.near_branch_target()));
        }
        self.encode(&instruction)
    }

    fn target(&self, address: u64) -> u64 {
        let own = self.done.starts.iter().find(|(original, _)| *original == address);
        own.map_or_else(|| (self.plan.resolve)(address), |&(_, start)| start)
    }

    fn encode(&mut self, instruction: &Instruction) -> Option<()> {
        let encoded = self.encoder.encode(instruction, self.here());
        let bytes = self.encoder.take_buffer();
        self.put(&bytes);
        encoded.ok().map(drop)
    }

    fn set_rcx(&mut self, value: u64) {
        self.put(&[0x48, 0xb9]);
        self.put(&value.to_le_bytes());
    }

    fn call(&mut self, routine: u64) {
        match i32::try_from(routine.wrapping_sub(self.here() + 5) as i64) {
            Ok(distance) => self.put(&[&[0xe8][..], &distance.to_le_bytes()].concat()),
            Err(_) => self.put(
                &[&[0xff, 0x15, 2, 0, 0, 0, JUMP_SHORT, 8][..], &routine.to_le_bytes()].concat(),
            ),
        }
    }

    fn call_with(&mut self, routine: u64, site: u64) {
        self.set_rcx(site);
        self.call(routine);
    }

    fn call_saved(&mut self, routine: u64, site: u64) {
        self.put(&SAVE);
        self.call_with(routine, site);
        self.put(&RESTORE);
    }

    fn jump(&mut self, to: u64) {
        self.put(&Trampoline::jump(self.here(), to));
    }

    /// A short jump forward, to where [`Self::land`] is called.
    fn skip(&mut self, opcode: u8) -> usize {
        self.put(&[opcode, 0]);
        self.done.code.len()
    }

    fn land(&mut self, from: usize) -> Option<()> {
        self.done.code[from - 1] = i8::try_from(self.done.code.len() - from).ok()? as u8;
        Some(())
    }
}
