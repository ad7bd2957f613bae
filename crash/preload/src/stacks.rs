//! Call stacks, at a few nanoseconds a frame.
//!
//! The return addresses seen so far form trees, from the innermost outwards. A node knows
//! how to find the next one, so a known stack takes no look at the unwind tables.
//! Programs repeat themselves, so the stack that followed the last one before is tried first.

use std::sync::atomic::Ordering::Relaxed;

use pmbench_channel::{Kind, Message};
use pmbench_rewrite::Step;
use rustc_hash::FxHashMap;

use crate::fork::{self, Discovery};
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
    sent: Vec<Sent>,
    /// Their indices, by their instruction and their outermost node.
    indices: FxHashMap<(u64, u32), usize>,
    /// The index of the last event's stack.
    last: usize,
}

/// A stack that pmbench knows.
struct Sent {
    number: u32,
    instruction: u64,
    first_step: Step,
    /// Each return address, from the innermost outwards, with the step to the next.
    returns: Box<[(u64, Step)]>,
    /// The index of the stack that has last followed it.
    follower: usize,
}

impl Sent {
    #[inline(always)]
    fn is_stack_of(&self, origin: &Origin) -> bool {
        if self.instruction != origin.address() {
            return false;
        }
        let (mut frame, mut step) = (origin.frame(), self.first_step);
        for &(address, next_step) in &self.returns {
            // SAFETY: an origin's frame is live, and the step is for the address that has just matched.
            if unsafe { frame.unwind(step) } != Some(address) {
                return false;
            }
            step = next_step;
        }
        // SAFETY: as above.
        unsafe { frame.unwind(step) }.is_none()
    }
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

    /// The node of a return address that follows `callee`, which is 0 for the first one.
    fn caller(&self, callee: u32, address: u64) -> Option<u32> {
        if callee == 0 {
            return self.roots.get(&address).copied();
        }
        let first = self.nodes[callee as usize].first_caller;
        let callers =
            std::iter::successors(Some(first), |&at| Some(self.nodes[at as usize].sibling));
        callers.take_while(|&at| at != 0).find(|&at| self.nodes[at as usize].address == address)
    }

    /// Gives its index.
    fn add_sent(&mut self, number: u32, key: (u64, u32), first_step: Step) -> usize {
        let (instruction, outermost) = key;
        let mut returns = Box::from_iter(self.chain(outermost).map(|it| (it.address, it.step)));
        returns.reverse();
        let index = self.sent.len();
        self.sent.push(Sent { number, instruction, first_step, returns, follower: index });
        self.indices.insert(key, index);
        index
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
        let Stacks { sent, last, .. } = &mut self.stacks;
        if let Some(&Sent { follower, .. }) = sent.get(*last)
            && sent[follower].is_stack_of(origin)
        {
            *last = follower;
            return sent[follower].number;
        }
        self.unexpected_stack(origin)
    }

    #[inline(never)]
    fn unexpected_stack(&mut self, origin: &Origin) -> u32 {
        let step = origin.remembered_step().or_else(|| self.known_step(origin));
        // SAFETY: both places have only steps from the tables, by their instruction.
        let outermost = step.and_then(|step| unsafe { self.walk::<false>(step, origin) });
        let known = outermost
            .and_then(|outermost| self.stacks.indices.get(&(origin.address(), outermost)).copied());
        let index = known.unwrap_or_else(|| self.at_length(|tracer| tracer.define(origin)));
        let before = std::mem::replace(&mut self.stacks.last, index);
        self.stacks.sent[before].follower = index;
        self.stacks.sent[index].number
    }

    #[inline(never)]
    fn known_step(&self, origin: &Origin) -> Option<Step> {
        let step = self.stacks.steps.get(&origin.address()).copied()?;
        // SAFETY: that step is from the tables.
        unsafe { origin.remember_step(step) };
        Some(step)
    }

    /// Takes over a stack that a copy of this process has sent. Its addresses are those of its
    /// instruction and then the return addresses.
    pub(crate) fn learn_stack(&mut self, number: u32, addresses: &[u64]) {
        let Some((&instruction, returns)) = addresses.split_first() else { return };
        // A library that was loaded later may not be there the next time.
        if !addresses.iter().all(|&address| self.code.has(address)) {
            return;
        }
        let first_step = self.step(instruction);
        let mut at = 0;
        for &address in returns {
            at = self.stacks.caller(at, address).unwrap_or_else(|| self.add_node(at, address));
        }
        if !self.stacks.indices.contains_key(&(instruction, at)) {
            self.stacks.add_sent(number, (instruction, at), first_step);
        }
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

    /// Gives its index among those that were sent.
    fn define(&mut self, origin: &Origin) -> usize {
        let step = self.step(origin.address());
        // SAFETY: that step is from the tables.
        let outermost = unsafe { self.walk::<true>(step, origin) };
        let key = (origin.address(), outermost.unwrap_or(0));
        if let Some(&known) = self.stacks.indices.get(&key) {
            return known;
        }
        let number = self.channel.lock.definitions.fetch_add(1, Relaxed) + 1;
        let returns = self.stacks.chain(key.1).map(|node| node.address);
        let mut addresses = Vec::from_iter(returns.chain([origin.address()]));
        addresses.reverse();
        let calls = addresses[1..].iter().copied().map(call_before);
        let frames =
            Vec::from_iter([origin.address()].into_iter().chain(calls).map(|it| self.frame(it)));
        let message = Message { stack: number, ..Message::new(Kind::Stack, 0) };
        self.send_seldom(message, Source::of_words(&frames));
        fork::teach(Discovery::Stack { number, addresses: &addresses });
        self.stacks.add_sent(number, key, step)
    }
}

/// A return address may be the first of another line or function.
fn call_before(address: u64) -> u64 {
    address.wrapping_sub(1)
}
