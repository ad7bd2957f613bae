//! The kernel's call stacks, kept from its calls and returns.
//!
//! That needs neither frame pointers nor unwind tables. Each task and each
//! interrupt level has a stack of its own, so the address of a return
//! address says whose it is, and a switch of tasks needs no further care.
//!
//! An interrupt or an exception can come at any instruction, and starts on the
//! stack that it interrupts. Its frames must all be gone when that code goes on.

use pmbench_trace::Stack;
use rustc_hash::FxHashMap;

/// A task's stack has 16 KiB, and is aligned to that. Such a piece of memory is a window.
const WINDOW_SHIFT: u32 = 14;
/// Two stacks have at least a guard page between them, and no frame is that large.
const GUARD_BYTES: u64 = 4096;

#[derive(Default)]
pub(crate) struct Shadow {
    /// The window in which the running stack starts, which names that stack.
    current: u64,
    /// The frames of the running stack, the innermost last.
    frames: Vec<Frame>,
    others: FxHashMap<u64, Vec<Frame>>,
    /// The stack for interrupts is aligned only to a page, so it can grow into a second window.
    stack_of_window: FxHashMap<u64, u64>,
}

struct Frame {
    slot: Slot,
    call: u64,
    /// In the open trace, once an event has needed it.
    stack: Option<Stack>,
}

/// The word of a stack that a call has written, or that a return has read.
#[derive(Clone, Copy)]
pub(crate) struct Slot {
    pub(crate) address: u64,
    pub(crate) return_address: u64,
}

impl Shadow {
    /// The instruction at `call` has filled `slot`.
    pub(crate) fn call(&mut self, slot: Slot, call: u64) {
        self.follow_into_next_window(slot.address);
        self.drop_frames_up_to(slot.address);
        self.frames.push(Frame { slot, call, stack: None });
    }

    /// A return has taken its address from `slot`.
    pub(crate) fn return_through(&mut self, slot: Slot) {
        let has_left_a_frame = self.drop_frames_up_to(slot.address);
        if !has_left_a_frame {
            // A function may move its return address. Linux does that at the start of
            // each interrupt and exception, to save the registers in its place.
            self.frames.pop_if(|frame| frame.slot.return_address == slot.return_address);
        }
    }

    /// An interrupt or an exception has ended, and the kernel goes on with this stack pointer.
    pub(crate) fn resume(&mut self, stack_pointer: u64) {
        self.drop_frames_up_to(stack_pointer - 1);
    }

    /// Switches to the stack of `address`, and drops its frames there and deeper.
    /// Returns whether there were any.
    fn drop_frames_up_to(&mut self, address: u64) -> bool {
        self.switch_to_window(address >> WINDOW_SHIFT);
        let depth = self.frames.len();
        while self.frames.pop_if(|frame| frame.slot.address <= address).is_some() {}
        self.frames.len() < depth
    }

    fn switch_to_window(&mut self, window: u64) {
        if window == self.current {
            return;
        }
        let stack = self.stack_of_window.get(&window).copied().unwrap_or(window);
        if stack == self.current {
            return;
        }
        let its_frames = self.others.remove(&stack).unwrap_or_default();
        let left_frames = std::mem::replace(&mut self.frames, its_frames);
        self.others.insert(self.current, left_frames);
        self.current = stack;
    }

    /// Notes it if a call at `address` continues the running stack in the window below.
    fn follow_into_next_window(&mut self, address: u64) {
        let Some(innermost) = self.frames.last() else { return };
        let window = address >> WINDOW_SHIFT;
        let is_in_same_window = window == innermost.slot.address >> WINDOW_SHIFT;
        let is_just_below = innermost.slot.address.wrapping_sub(address) < GUARD_BYTES;
        if is_just_below && !is_in_same_window {
            self.stack_of_window.insert(window, self.current);
        }
    }

    /// Tells tasks and interrupt levels apart.
    pub(crate) fn context(&self) -> u64 {
        self.current
    }

    pub(crate) fn callers(&mut self, mut frame: impl FnMut(Stack, u64) -> Stack) -> Stack {
        let known = self.frames.iter().rposition(|frame| frame.stack.is_some()).unwrap_or(0);
        self.frames[known..].iter_mut().fold(Stack::NONE, |caller, Frame { call, stack, .. }| {
            *stack.get_or_insert_with(|| frame(caller, *call))
        })
    }

    /// For a new trace, which numbers its stacks anew.
    pub(crate) fn forget_stacks(&mut self) {
        let all = self.others.values_mut().flatten().chain(&mut self.frames);
        all.for_each(|frame| frame.stack = None);
    }
}

#[cfg(test)]
mod tests;
