//! Carries out the instructions that have more than one address.

use std::cell::Cell;

use iced_x86::{Instruction, Mnemonic, OpKind, Register};
use pmbench_rewrite::{Repeat, Text, TextKind};

use crate::sys::context::Context;
use crate::sys::entry::Registers;
use crate::sys::lock::lock;
use crate::sys::mappings::{ALL, STORABLE};
use crate::sys::memory::{self, Source, Target};
use crate::sys::unwind::Origin;
use crate::tracer::Tracer;

const CARRY_FLAG: u64 = 1;
const ZERO_FLAG: u64 = 1 << 6;
const DIRECTION_FLAG: u64 = 1 << 10;
const ARITHMETIC_FLAGS: u64 = 0x8d5;
const CHUNK_WORDS: usize = 32;

impl Tracer {
    /// Loads up to a word.
    fn get(&mut self, source: Source, origin: &Origin) -> u64 {
        let value = [Cell::new(0)];
        self.load_any(source, Target::of_cells(&value), origin);
        value[0].get()
    }

    /// Stores up to a word.
    fn put(&mut self, target: Target, value: u64, origin: &Origin) {
        self.store_any(target, Source::of_words(&[value]), false, origin);
    }
}

/// False if it has nothing to do with PM, and must run itself.
///
/// # Safety
/// The thread is at that string instruction, with these registers.
#[inline(never)]
pub(crate) unsafe fn text(text: Text, registers: &mut Registers, origin: &Origin) -> bool {
    let (size, is_backward) = (u64::from(text.bytes), registers.flags & DIRECTION_FLAG != 0);
    let (reads_rsi, uses_rdi) =
        (!matches!(text.kind, TextKind::Store | TextKind::Scan), text.kind != TextKind::Load);
    let compares = matches!(text.kind, TextKind::Compare | TextKind::Scan);
    let mut left = if text.repeat == Repeat::Once { 1 } else { registers.rcx };
    let reach = if compares { size } else { left.saturating_mul(size) };
    let touches = |start: u64| {
        ALL.overlaps(if is_backward { (start + size).saturating_sub(reach) } else { start }, reach)
    };
    if !(reads_rsi && touches(registers.rsi) || uses_rdi && touches(registers.rdi)) {
        return false;
    }
    let chunk = [const { Cell::new(0u64) }; CHUNK_WORDS];
    let buffer = Target::of_cells(&chunk);
    while left > 0 {
        // It is let go between chunks, so that signals and other threads get their turn.
        let Some(mut tracer) = lock() else { return false };
        let Registers { rsi, rdi, rax, .. } = *registers;
        // A move reads what it has just written if the target is a little ahead.
        let ahead = if text.kind == TextKind::Move { rdi.wrapping_sub(rsi) } else { u64::MAX };
        let is_bulk = !is_backward && matches!(text.kind, TextKind::Move | TextKind::Store);
        let count =
            if is_bulk { left.min(ahead.min(8 * CHUNK_WORDS as u64) / size).max(1) } else { 1 };
        let bytes = count * size;
        // SAFETY: each kind of instruction uses only those that it accesses in its next `count` rounds.
        let (at_rsi, at_rdi, target) =
            unsafe { (Source::new(rsi, bytes), Source::new(rdi, bytes), Target::new(rdi, bytes)) };
        match text.kind {
            TextKind::Move => tracer.load_any(at_rsi, buffer, origin),
            TextKind::Store => (0..count).for_each(|at| buffer.part(at * size, size).set(rax)),
            TextKind::Load if size < 4 => {
                registers.rax = rax >> (8 * size) << (8 * size) | tracer.get(at_rsi, origin);
            }
            TextKind::Load => registers.rax = tracer.get(at_rsi, origin),
            TextKind::Compare | TextKind::Scan => {
                let first = if reads_rsi { tracer.get(at_rsi, origin) } else { rax };
                let flags = memory::flags_of_comparison(first, tracer.get(at_rdi, origin), size);
                registers.flags = registers.flags & !ARITHMETIC_FLAGS | flags & ARITHMETIC_FLAGS;
            }
        }
        if matches!(text.kind, TextKind::Move | TextKind::Store) {
            tracer.store_any(target, buffer.source(), false, origin);
        }
        let advance = if is_backward { size.wrapping_neg() } else { bytes };
        registers.rsi = rsi.wrapping_add(if reads_rsi { advance } else { 0 });
        registers.rdi = rdi.wrapping_add(if uses_rdi { advance } else { 0 });
        left -= count;
        if text.repeat != Repeat::Once {
            registers.rcx = left;
        }
        if compares && (registers.flags & ZERO_FLAG != 0) != (text.repeat == Repeat::WhileEqual) {
            break;
        }
    }
    true
}

/// Carries out an instruction of [`pmbench_rewrite::Action::Scattered`].
///
/// # Safety
/// The thread of `context` has faulted at that instruction.
pub(crate) unsafe fn scattered(
    tracer: &mut Tracer,
    instruction: &Instruction,
    context: &mut Context,
    origin: &Origin,
) -> Option<()> {
    match instruction.mnemonic() {
        Mnemonic::Maskmovdqu | Mnemonic::Vmaskmovdqu => {
            let (data, mask) = (instruction.op1_register(), instruction.op2_register());
            for at in (0..16).filter(|&at| context.element(mask, at, 1) >= 0x80) {
                let (address, byte) =
                    (context.general(Register::RDI) + at as u64, context.element(data, at, 1));
                // SAFETY: the instruction stores to that byte.
                let target = unsafe { Target::new(address, 1) };
                tracer.store_any(target, Source::of_words(&[byte]), true, origin);
            }
        }
        // SAFETY: the caller's.
        _ if instruction.is_vsib() => unsafe {
            gather_or_scatter(tracer, instruction, context, origin)?
        },
        // SAFETY: the caller's, and no other instruction has that action.
        _ => unsafe { test_bit(tracer, instruction, context, origin)? },
    }
    // SAFETY: the instruction is done.
    unsafe { context.set(libc::REG_RIP, instruction.next_ip()) };
    Some(())
}

fn address(instruction: &Instruction, context: &Context, element: usize) -> Option<u64> {
    let operand =
        (0..instruction.op_count()).find(|&at| instruction.op_kind(at) == OpKind::Memory)?;
    instruction.virtual_address(operand, element, |register, index, bytes| match register {
        _ if register.is_segment_register() => Some(0),
        _ if register.is_gpr() => Some(context.general(register)),
        _ => Some(context.element(register, index, bytes)),
    })
}

/// # Safety
/// As for [`scattered`], and the instruction is `bt` or one of its kin.
unsafe fn test_bit(
    tracer: &mut Tracer,
    instruction: &Instruction,
    context: &mut Context,
    origin: &Origin,
) -> Option<()> {
    let bytes = instruction.memory_size().size();
    let (bits, unused) = (8 * bytes as i64, 64 - 8 * bytes);
    let number = (context.general(instruction.op1_register()) as i64) << unused >> unused;
    let address = address(instruction, context, 0)?
        .wrapping_add_signed(number.div_euclid(bits) * bytes as i64);
    if instruction.has_lock_prefix() {
        tracer.fence_if_wanted(origin);
    }
    // SAFETY: the instruction loads these bytes, and `bt`, which does not store, uses only the source.
    let (source, target) =
        unsafe { (Source::new(address, bytes as u64), Target::new(address, bytes as u64)) };
    let (before, bit) = (tracer.get(source, origin), 1 << number.rem_euclid(bits));
    match instruction.mnemonic() {
        Mnemonic::Bts => tracer.put(target, before | bit, origin),
        Mnemonic::Btr => tracer.put(target, before & !bit, origin),
        Mnemonic::Btc => tracer.put(target, before ^ bit, origin),
        _ => {}
    }
    let flags = context.get(libc::REG_EFL) & !CARRY_FLAG | u64::from(before & bit != 0);
    // SAFETY: the instruction sets the carry so.
    unsafe { context.set(libc::REG_EFL, flags) };
    Some(())
}

/// The CPU may have done some elements before the fault, and has then cleared their mask.
///
/// # Safety
/// As for [`scattered`], and the instruction is a gather or a scatter.
unsafe fn gather_or_scatter(
    tracer: &mut Tracer,
    instruction: &Instruction,
    context: &mut Context,
    origin: &Origin,
) -> Option<()> {
    let is_scatter = instruction.op0_kind() == OpKind::Memory;
    let data = if is_scatter { instruction.op1_register() } else { instruction.op0_register() };
    let mask = Some(instruction.op_mask())
        .filter(|mask| mask.is_k())
        .unwrap_or(instruction.op2_register());
    let (bytes, index_bytes) =
        (instruction.memory_size().size(), if instruction.is_vsib64() { 8 } else { 4 });
    let count = (data.size() / bytes).min(instruction.memory_index().size() / index_bytes);
    for at in 0..count {
        let is_active = match mask.is_k() {
            true => context.element(mask, 0, 8) >> at & 1 == 1,
            false => context.element(mask, at, bytes) >> (8 * bytes - 1) == 1,
        };
        let address = address(instruction, context, at)?;
        if is_active && is_scatter {
            // What the program may not write is its own fault to take.
            if STORABLE.find(address).is_none() && ALL.find(address).is_some() {
                return None;
            }
            // SAFETY: the instruction stores that element there.
            let target = unsafe { Target::new(address, bytes as u64) };
            tracer.put(target, context.element(data, at, bytes), origin);
        } else if is_active {
            // SAFETY: the instruction loads that element from there.
            unsafe {
                let value = tracer.get(Source::new(address, bytes as u64), origin);
                context.set_element(data, at, bytes, value);
            }
        }
    }
    let width = if std::is_x86_feature_detected!("avx512f") { 64 } else { 32 };
    let unused_words = if is_scatter { 0..0 } else { count * bytes / 8..width / 8 };
    let mask_words = if mask.is_k() { 0..1 } else { 0..width / 8 };
    // SAFETY: the instruction clears the rest of its register, and its mask.
    unsafe {
        unused_words.for_each(|at| context.set_element(data, at, 8, 0));
        mask_words.for_each(|at| context.set_element(mask, at, 8, 0));
    }
    Some(())
}
