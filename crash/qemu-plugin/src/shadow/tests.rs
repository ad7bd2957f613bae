//! The shadow against a simulated CPU, which knows its true frames.

use fastrand::Rng;

use super::*;

const TASK_TOP: u64 = 0x10_0000;
/// One page above the edge of a window.
const INTERRUPT_TOP: u64 = 0x20_1000;
const EXCEPTION_TOP: u64 = 0x30_0000;
/// What the CPU pushes for an interrupt, and then Linux.
const HARDWARE_FRAME_BYTES: u64 = 48;
const REGISTER_BYTES: u64 = 120;

struct Cpu {
    shadow: Shadow,
    random: Rng,
    stack_pointer: u64,
    /// The calls that are open on the running stack.
    true_calls: Vec<u64>,
    /// Each call has an address of its own.
    last_call: u64,
    free_stacks: Vec<u64>,
    interrupts: u32,
}

impl Cpu {
    fn new(seed: u64) -> Self {
        Self {
            shadow: Shadow::default(),
            random: Rng::with_seed(seed),
            stack_pointer: TASK_TOP,
            true_calls: Vec::new(),
            last_call: 0,
            free_stacks: vec![EXCEPTION_TOP, INTERRUPT_TOP],
            interrupts: 0,
        }
    }

    /// Returns the return address.
    fn call(&mut self) -> u64 {
        self.last_call += 16;
        self.stack_pointer -= 8;
        let return_address = self.last_call + 5;
        self.shadow.call(Slot { address: self.stack_pointer, return_address }, self.last_call);
        self.true_calls.push(self.last_call);
        return_address
    }

    fn ret(&mut self, return_address: u64) {
        self.shadow.return_through(Slot { address: self.stack_pointer, return_address });
        self.stack_pointer += 8;
        self.true_calls.pop();
    }

    fn store(&mut self) {
        assert_eq!(calls(&mut self.shadow), self.true_calls);
    }

    /// Calls a function that makes its frame in steps, between which it stores and is interrupted.
    fn run_function(&mut self, depth: u32) {
        let return_address = self.call();
        let entry_pointer = self.stack_pointer;
        for _ in 0..self.random.u32(..6) {
            match self.random.u32(..4) {
                0 => self.stack_pointer -= 8 * self.random.u64(..100),
                1 if depth > 0 => self.run_function(depth - 1),
                2 if depth > 0 => self.interrupt(depth - 1),
                _ => {}
            }
            self.store();
        }
        self.stack_pointer = entry_pointer;
        self.ret(return_address);
    }

    fn interrupt(&mut self, depth: u32) {
        self.interrupts += 1;
        let interrupted_pointer = self.stack_pointer;
        let interrupted_calls = self.true_calls.clone();
        let other_stack = if self.random.bool() { self.free_stacks.pop() } else { None };
        if let Some(top) = other_stack {
            self.stack_pointer = top;
            self.true_calls.clear();
        }
        self.stack_pointer -= HARDWARE_FRAME_BYTES;

        // The function that saves the registers puts its return address below them.
        let return_address = self.call();
        self.stack_pointer -= REGISTER_BYTES;
        self.ret(return_address);

        self.run_function(depth);
        if self.random.bool() {
            // A last function ends the interrupt, and never returns.
            self.call();
        }
        self.shadow.resume(interrupted_pointer);
        self.stack_pointer = interrupted_pointer;
        self.true_calls = interrupted_calls;
        self.free_stacks.extend(other_stack);
    }
}

fn calls(shadow: &mut Shadow) -> Vec<u64> {
    let mut calls = Vec::new();
    shadow.callers(|caller, call| {
        calls.push(call);
        caller
    });
    shadow.forget_stacks();
    calls
}

fn slot(address: u64) -> Slot {
    Slot { address, return_address: address + 1 }
}

#[test]
fn each_store_has_its_true_frames_wherever_interrupts_come() {
    let mut interrupts = 0;
    for seed in 0..500 {
        let mut cpu = Cpu::new(seed);
        cpu.run_function(8);
        assert_eq!(calls(&mut cpu.shadow), [0; 0]);
        interrupts += cpu.interrupts;
    }
    assert!(interrupts > 1000, "{interrupts}");
}

#[test]
fn each_task_keeps_its_own_frames() {
    let mut shadow = Shadow::default();
    for (address, call) in [(0x7f00, 1), (0x7e00, 2), (0x7d00, 3), (0xbf00, 7)] {
        shadow.call(slot(address), call);
    }
    assert_eq!(calls(&mut shadow), [7]);
    shadow.return_through(slot(0x7d00));
    assert_eq!(calls(&mut shadow), [1, 2]);
    shadow.call(slot(0x7f00), 4);
    assert_eq!(calls(&mut shadow), [4]);
}

#[test]
fn a_stack_keeps_its_frames_across_the_edge_of_a_window() {
    let mut shadow = Shadow::default();
    for (address, call) in [(0x8100, 1), (0x7f00, 2), (0x7e00, 3)] {
        shadow.call(slot(address), call);
    }
    assert_eq!(calls(&mut shadow), [1, 2, 3]);
    shadow.resume(0x8100);
    assert_eq!(calls(&mut shadow), [1]);
}

#[test]
fn a_return_that_no_call_has_prepared_leaves_the_frames() {
    let mut shadow = Shadow::default();
    shadow.call(slot(0x7f00), 1);
    shadow.return_through(slot(0x7e00));
    assert_eq!(calls(&mut shadow), [1]);
}
