//! Builds trampolines, and leads the program's code to them.
//!
//! All jumps of a module have one distance, which is made of traps. They lead into a shadow
//! of its code, from where a second jump goes to the trampoline.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Release;

use iced_x86::{Encoder, Instruction, InstructionInfoFactory, Register};
use pmbench_rewrite::{Action, Function, JUMP_BYTES, Plan, TRAP, TRAPS, Trampoline};
use rustc_hash::FxHashMap;

use super::module::Module;
use crate::hooks::Site;
use crate::sys::entry;
use crate::sys::executable::{self, Arena};
use crate::sys::raw::PAGE_BYTES;

const ARENA_BYTES: u64 = 1 << 20;
/// No trampoline is longer.
const ROOM_BYTES: u64 = 16 << 10;
/// An arena this close to a module's shadow reaches the module too.
const NEAR_BYTES: u64 = 128 << 20;

pub(super) struct TrampolineBuilder {
    pub(super) factory: InstructionInfoFactory,
    pub(super) is_detailed: bool,
    /// See [`Trampoline::copies`].
    pub(super) copies: FxHashMap<u64, u64>,
    encoder: Encoder,
    /// Each with the first address that is unused.
    arenas: Vec<(Arena, u64)>,
}

impl TrampolineBuilder {
    pub(super) fn new() -> Self {
        let (factory, encoder) = (InstructionInfoFactory::new(), Encoder::new(64));
        Self {
            factory,
            is_detailed: false,
            copies: FxHashMap::default(),
            encoder,
            arenas: Vec::new(),
        }
    }

    /// Gives the stand-in of the instruction at `address`, if there is room for a jump.
    pub(super) fn patch(&mut self, module: &mut Module, address: u64) -> Option<u64> {
        let (is_detailed, has_locks) = (self.is_detailed, !module.is_system);
        // Without optimization, most operands are variables below `rbp`.
        let is_traced = |it: &Instruction, action: Action| {
            it.memory_base() != Register::RBP && action.is_traced(it, is_detailed, has_locks)
        };
        let trampoline = self.move_out(module, address, is_traced)?;
        let &(_, start) = trampoline.starts.first()?;
        // SAFETY: the trampoline does what the moved instructions did.
        unsafe { connect(module, &trampoline, start) }?;
        trampoline.starts.iter().find(|start| start.0 == address).map(|start| start.1)
    }

    /// # Safety
    /// As for [`Code::hook`](super::Code::hook).
    pub(super) unsafe fn hook(
        &mut self,
        module: &mut Module,
        address: u64,
        replacement: u64,
        original: &AtomicU64,
    ) -> Option<()> {
        let trampoline = self.move_out(module, address, |_, _| false)?;
        let &(_, start) = trampoline.starts.first().filter(|start| start.0 == address)?;
        original.store(start, Release);
        let arena = self.arena(Some(start))?;
        let to = self.arenas[arena].1;
        self.place(arena, &Trampoline::jump(to, replacement))?;
        // SAFETY: that jumps to the replacement, at the start of the function.
        unsafe { connect(module, &trampoline, to) }
    }

    /// For an instruction that stays on the fault path.
    pub(super) fn detour(&mut self, module: &mut Module, alone: &Function) -> Option<u64> {
        let near = shadow(module).map(|(_, shadow)| shadow.start());
        let &(address, to) = self.build(alone, 0..1, near, Some(module))?.starts.first()?;
        module.detours.insert(address, to);
        Some(to)
    }

    /// For an instruction of no module.
    pub(super) fn build_alone(&mut self, alone: &Function) -> Option<u64> {
        Some(self.build(alone, 0..1, None, None)?.starts.first()?.1)
    }

    fn move_out(
        &mut self,
        module: &mut Module,
        address: u64,
        is_traced: impl Fn(&Instruction, Action) -> bool,
    ) -> Option<Trampoline> {
        let (start, near) = (module.function_at(address)?, shadow(module)?.1.start());
        let function = module.functions.get(&start)?;
        let is_free = |address| !module.covered.contains(&address);
        let moved =
            function.window(function.index_of(address)?, &mut self.factory, is_free, is_traced)?;
        let exit = function.instruction(moved.end - 1).next_ip();
        let trampoline = self.build(function, moved, Some(near), Some(module))?;
        module.functions.get_mut(&start)?.add_entry(exit);
        Some(trampoline)
    }

    fn build(
        &mut self,
        function: &Function,
        moved: Range<usize>,
        near: Option<u64>,
        module: Option<&Module>,
    ) -> Option<Trampoline> {
        let arena = self.arena(near)?;
        let detour = |address| module?.detours.get(&address).copied();
        let is_of_pmdk =
            module.is_some_and(|module| module.loaded.file_name().starts_with(b"libpmem"));
        let mut plan = Plan {
            function,
            moved,
            address: self.arenas[arena].1,
            hooks: entry::hooks(),
            is_detailed: self.is_detailed,
            has_locks: module.is_none_or(|module| !module.is_system),
            site: &mut |address, action| {
                std::ptr::from_mut(Box::leak(Box::new(Site::new(address, action, is_of_pmdk))))
                    as u64
            },
            resolve: &|address| detour(address).unwrap_or(address),
        };
        let trampoline = plan.build(&mut self.encoder, &mut self.factory)?;
        self.place(arena, &trampoline.code)?;
        self.copies.extend(trampoline.copies.iter().copied());
        Some(trampoline)
    }

    fn place(&mut self, arena: usize, code: &[u8]) -> Option<()> {
        let (arena, unused) = &mut self.arenas[arena];
        // SAFETY: nothing leads to the unused part of an arena.
        let fits = unsafe { arena.write(*unused, code) };
        fits.then(|| *unused += (code.len() as u64).next_multiple_of(16))
    }

    /// The index of one with room.
    fn arena(&mut self, near: Option<u64>) -> Option<usize> {
        let fits = |(arena, unused): &(Arena, u64)| {
            unused + ROOM_BYTES <= arena.end()
                && near.is_none_or(|near| near.abs_diff(*unused) <= NEAR_BYTES)
        };
        self.arenas.iter().position(fits).or_else(|| {
            let arena = match near {
                None => Arena::new(None, ARENA_BYTES)?,
                // From afar, so that it is not where the shadows of other modules will be.
                Some(near) => (1..NEAR_BYTES / ARENA_BYTES / 2).rev().find_map(|steps| {
                    Arena::new(
                        Some((near - near % PAGE_BYTES).checked_sub(steps * ARENA_BYTES)?),
                        ARENA_BYTES,
                    )
                })?,
            };
            let start = arena.start();
            self.arenas.push((arena, start));
            Some(self.arenas.len() - 1)
        })
    }
}

fn shadow(module: &mut Module) -> Option<&(i32, Arena)> {
    if module.shadow.is_none() {
        let start = module.loaded.code().map(|code| code.start).min()?;
        let end = module.loaded.code().map(|code| code.end).max()? + 2 * JUMP_BYTES;
        let mut distances = TRAPS
            .iter()
            .flat_map(|&third| TRAPS.map(|top| i32::from_le_bytes([TRAP, TRAP, third, top])));
        module.shadow = distances.find_map(|distance| {
            let (start, end) = (
                start.checked_add_signed(distance.into())?,
                end.checked_add_signed(distance.into())?,
            );
            let start = start - start % PAGE_BYTES;
            Some((distance, Arena::new(Some(start), (end - start).next_multiple_of(PAGE_BYTES))?))
        });
    }
    module.shadow.as_ref()
}

/// Puts a jump over the first of the moved instructions, which ends up at `to`.
///
/// # Safety
/// The trampoline was built of this module, and the code at `to` can stand in for its instructions.
unsafe fn connect(module: &mut Module, trampoline: &Trampoline, to: u64) -> Option<()> {
    let &(start, _) = trampoline.starts.first()?;
    let (distance, shadow) = module.shadow.as_ref()?;
    let (slot, [a, b, c, d]) =
        ((start + JUMP_BYTES).wrapping_add_signed((*distance).into()), distance.to_le_bytes());
    let second = Trampoline::jump(slot, to);
    // SAFETY: only the jump below leads to that slot.
    let is_placed = second.len() as u64 == JUMP_BYTES && unsafe { shadow.write(slot, &second) };
    if !is_placed || !module.unseal(start, JUMP_BYTES) {
        return None;
    }
    let covered =
        Vec::from_iter(trampoline.starts.iter().copied().filter(|it| it.0 < start + JUMP_BYTES));
    module.detours.extend(covered.iter().copied().chain([(start, to)]));
    let starts = Vec::from_iter(covered.into_iter().map(|it| it.0));
    // SAFETY: the code is writable, each covered instruction has a detour, and the slot leads to `to`.
    unsafe { executable::replace(&starts, [0xe9, a, b, c, d]) };
    module.covered.extend(starts);
    Some(())
}
