//! Call stacks, at a few nanoseconds a frame.
//!
//! The return addresses seen so far form trees, from the innermost outwards. A node knows
//! how to find the next one, so a known stack takes no look at the unwind tables.

use std::sync::atomic::Ordering::Relaxed;

use pmbench_channel::{Kind, Message};
use pmbench_rewrite::Step;
use rustc_hash::FxHashMap;

use crate::sys::memory::Source;
use crate::sys::unwind::Origin;
use crate::tracer::Tracer;

const MAX_FRAMES: usize = 48;

#[derive(Default)]
pub(crate) struct Stacks {
    /// Node 0 stands for none.
    nodes: Vec<Node>,
    /// By the first return address.
    roots: FxHashMap<u64, u32>,
    steps: FxHashMap<u64, Step>,
    /// Of the stacks that were sent, by their instruction and their outermost node.
    numbers: FxHashMap<(u64, u32), u32>,
}

#[derive(Clone, Copy, Default)]
struct Node {
    address: u64,
    step: Step,
    first_caller: u32,
    sibling: u32,
    callee: u32,
}

impl Stacks {
    /// Some code is unloaded, and other code may take its place.
    pub(crate) fn forget(&mut self) {
        *self = Self::default();
    }

    /// From that node inwards.
    fn chain(&self, outermost: u32) -> impl Iterator<Item = &Node> {
        let node = |at: u32| self.nodes.get(at as usize).filter(|_| at != 0);
        std::iter::successors(node(outermost), move |it| node(it.callee))
    }
}

impl Tracer {
    /// Its number. A new one is sent first.
    #[inline(always)]
    pub(crate) fn stack(&mut self, origin: &Origin) -> u32 {
        let step = origin.remembered_step();
        let step = step.unwrap_or_else(|| self.stacks.steps.get(&origin.address()).copied());
        // SAFETY: both places have only steps from the tables, by their instruction.
        let outermost = step.and_then(|step| unsafe { self.walk::<false>(step, origin) });
        let known = outermost
            .and_then(|outermost| self.stacks.numbers.get(&(origin.address(), outermost)).copied());
        known.unwrap_or_else(|| self.at_length(|tracer| tracer.define(origin)))
    }

    /// Gives the outermost node. None for a new one, unless the trees may grow.
    ///
    /// # Safety
    /// The unwind tables give `step` for the origin's instruction.
    #[inline(always)]
    unsafe fn walk<const GROWS: bool>(&mut self, step: Step, origin: &Origin) -> Option<u32> {
        let mut frame = origin.frame();
        // SAFETY: an origin's frame is live, and the step is the caller's.
        let Some(first) = (unsafe { frame.unwind(step) }) else { return Some(0) };
        let mut at = self
            .stacks
            .roots
            .get(&first)
            .copied()
            .or_else(|| GROWS.then(|| self.add_node(0, first)))?;
        loop {
            let Node { step, first_caller: mut caller, .. } = self.stacks.nodes[at as usize];
            // SAFETY: this node is that of the last return address, and has the step for it.
            let Some(address) = (unsafe { frame.unwind(step) }) else { return Some(at) };
            while caller != 0 && self.stacks.nodes[caller as usize].address != address {
                caller = self.stacks.nodes[caller as usize].sibling;
            }
            at = if caller == 0 { GROWS.then(|| self.add_node(at, address))? } else { caller };
        }
    }

    fn step(&mut self, instruction: u64) -> Step {
        *self.stacks.steps.entry(instruction).or_insert_with(|| self.code.step(instruction))
    }

    fn add_node(&mut self, callee: u32, address: u64) -> u32 {
        let is_deep = self.stacks.chain(callee).count() >= MAX_FRAMES;
        let (step, stacks) = (
            if is_deep { Step::default() } else { self.step(call_before(address)) },
            &mut self.stacks,
        );
        stacks.nodes.resize(stacks.nodes.len().max(1), Node::default());
        let new = stacks.nodes.len() as u32;
        let sibling = std::mem::replace(&mut stacks.nodes[callee as usize].first_caller, new);
        stacks.nodes.push(Node { address, step, first_caller: 0, sibling, callee });
        stacks.roots.extend((callee == 0).then_some((address, new)));
        new
    }

    fn define(&mut self, origin: &Origin) -> u32 {
        let step = self.step(origin.address());
        // SAFETY: that step is from the tables.
        let outermost = unsafe {
            origin.remember_step(step);
            self.walk::<true>(step, origin)
        };
        let key = (origin.address(), outermost.unwrap_or(0));
        if let Some(&known) = self.stacks.numbers.get(&key) {
            return known;
        }
        let number = self.channel.lock.definitions.fetch_add(1, Relaxed) + 1;
        self.stacks.numbers.insert(key, number);
        let calls = Vec::from_iter(
            self.stacks
                .chain(key.1)
                .map(|node| call_before(node.address))
                .chain([origin.address()]),
        );
        let frames = Vec::from_iter(calls.into_iter().rev().map(|address| self.frame(address)));
        let message = Message { stack: number, ..Message::new(Kind::Stack, 0) };
        self.send_seldom(message, Source::of_words(&frames));
        number
    }
}

/// A return address may be the first of another line or function.
fn call_before(address: u64) -> u64 {
    address.wrapping_sub(1)
}
