//! The kernel's call stacks, kept from its calls and returns.
//!
//! That needs neither frame pointers nor unwind tables. Each task and each
//! interrupt level has an aligned stack of its own, so the address of a return
//! address says whose it is, and a switch of tasks needs no further care.

use pmbench_trace::Stack;
use rustc_hash::FxHashMap;

/// Kernel stacks have 16 KiB.
const STACK_SHIFT: u32 = 14;

#[derive(Default)]
pub(crate) struct Shadow {
    current: u64,
    frames: Vec<Frame>,
    others: FxHashMap<u64, Vec<Frame>>,
}

struct Frame {
    slot: u64,
    call: u64,
    /// In the open trace, once an event has needed it.
    stack: Option<Stack>,
}

impl Shadow {
    /// The instruction at `call` has put its return address at `slot`.
    pub(crate) fn call(&mut self, slot: u64, call: u64) {
        self.leave(slot);
        self.frames.push(Frame { slot, call, stack: None });
    }

    /// Drops the frame of `slot`, and deeper ones that never returned.
    pub(crate) fn leave(&mut self, slot: u64) {
        if slot >> STACK_SHIFT != self.current {
            let frames = self.others.remove(&(slot >> STACK_SHIFT)).unwrap_or_default();
            self.others.insert(self.current, std::mem::replace(&mut self.frames, frames));
            self.current = slot >> STACK_SHIFT;
        }
        while self.frames.pop_if(|frame| frame.slot <= slot).is_some() {}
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
mod tests {
    use super::*;

    fn calls(shadow: &mut Shadow) -> Vec<u64> {
        let mut calls = Vec::new();
        shadow.callers(|caller, call| {
            calls.push(call);
            caller
        });
        shadow.forget_stacks();
        calls
    }

    #[test]
    fn each_task_keeps_its_own_frames() {
        let mut shadow = Shadow::default();
        for (slot, call) in [(0x7f00, 1), (0x7e00, 2), (0x7d00, 3), (0xbf00, 7)] {
            shadow.call(slot, call);
        }
        assert_eq!(calls(&mut shadow), [7]);
        shadow.leave(0x7d00);
        assert_eq!(calls(&mut shadow), [1, 2]);
        shadow.call(0x7f00, 4);
        assert_eq!(calls(&mut shadow), [4]);
    }
}
