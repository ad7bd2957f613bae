//! Call stacks, at a few nanoseconds a frame.
//!
//! The stacks seen so far form a tree from the innermost frame outwards. A node knows
//! how to find its return address, so a known stack takes no look at the unwind tables.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use pmbench_channel::{Kind, Message};
use pmbench_rewrite::Step;
use rustc_hash::FxHashMap;

use crate::sys::{entry, memory};
use crate::tracer::Tracer;

const MAX_FRAMES: usize = 48;
/// A larger frame means that the tables are wrong.
const MAX_FRAME_BYTES: u64 = 1 << 28;

/// An instruction, and the registers that lead to its callers.
pub(crate) struct Origin<'a> {
    pub(crate) address: u64,
    pub(crate) rsp: u64,
    pub(crate) rbp: u64,
    /// Remembers the instruction's node; 0 at first.
    pub(crate) root: Option<&'a Cell<u32>>,
}

#[derive(Default)]
pub(crate) struct Stacks {
    /// Node 0 stands for none.
    nodes: Vec<Node>,
    roots: FxHashMap<u64, u32>,
    /// Each node's callee.
    callees: Vec<u32>,
    steps: FxHashMap<u64, Step>,
}

#[derive(Clone, Copy, Default)]
struct Node {
    /// The instruction of a root, and else a return address.
    address: u64,
    step: Step,
    first_caller: u32,
    sibling: u32,
    /// Of the stack that ends here, once it has been sent.
    number: u32,
}

impl Origin<'_> {
    /// Within a function of the tracer that the program has called.
    #[inline(always)]
    pub(crate) fn here() -> Self {
        let [address, rsp, rbp] = entry::here();
        Self { address, rsp, rbp, root: None }
    }
}

impl Stacks {
    /// Their code is unloaded.
    pub(crate) fn forget(&mut self, is_gone: impl Fn(u64) -> bool) {
        self.nodes
            .iter_mut()
            .filter(|node| is_gone(node.address))
            .for_each(|node| node.address = 1);
        self.roots.retain(|&address, _| !is_gone(address));
        self.steps.clear();
    }

    fn frames(&self, outermost: u32) -> impl Iterator<Item = u32> {
        std::iter::successors(Some(outermost), |&at| Some(self.callees[at as usize]))
            .take_while(|&at| at != 0)
    }
}

impl Tracer {
    /// Its number. A new one is sent first.
    #[inline(always)]
    pub(crate) fn stack(&mut self, origin: &Origin) -> u32 {
        let mut at = origin
            .root
            .map(Cell::get)
            .filter(|&root| root != 0)
            .unwrap_or_else(|| self.root(origin));
        let (mut rsp, mut rbp) = (origin.rsp, origin.rbp);
        loop {
            let Node { step, first_caller, number, .. } = self.stacks.nodes[at as usize];
            let mut above =
                if step.is_from_rbp { rbp } else { rsp }.wrapping_add_signed(step.distance.into());
            if step.is_indirect {
                (above, rbp) = (memory::load(above, 8), memory::load(rbp, 8));
            }
            if step.distance == 0 || above.wrapping_sub(rsp) > MAX_FRAME_BYTES {
                return if number == 0 {
                    self.at_length(|tracer| tracer.define(at))
                } else {
                    number
                };
            }
            if step.saved_rbp != 0 {
                rbp = memory::load(above.wrapping_add_signed(step.saved_rbp.into()), 8);
            }
            rsp = above;
            let (address, mut caller) = (memory::load(above - 8, 8), first_caller);
            while caller != 0 && self.stacks.nodes[caller as usize].address != address {
                caller = self.stacks.nodes[caller as usize].sibling;
            }
            at = if caller == 0 {
                self.at_length(|tracer| tracer.add_node(at, address))
            } else {
                caller
            };
        }
    }

    #[inline(never)]
    fn root(&mut self, origin: &Origin) -> u32 {
        let known = self.stacks.roots.get(&origin.address).copied();
        let root = known.unwrap_or_else(|| {
            self.at_length(|tracer| {
                let root = tracer.add_node(0, origin.address);
                *tracer.stacks.roots.entry(origin.address).or_insert(root)
            })
        });
        origin.root.inspect(|known| known.set(root));
        root
    }

    fn add_node(&mut self, callee: u32, address: u64) -> u32 {
        let Self { stacks, code, .. } = self;
        if stacks.nodes.is_empty() {
            (stacks.nodes, stacks.callees) = (vec![Node::default()], vec![0]);
        }
        let (new, instruction) = (stacks.nodes.len() as u32, instruction_of(address, callee));
        let step = *stacks.steps.entry(instruction).or_insert_with(|| code.step(instruction));
        let step = if stacks.frames(callee).count() < MAX_FRAMES { step } else { Step::default() };
        let sibling = std::mem::replace(&mut stacks.nodes[callee as usize].first_caller, new);
        stacks.nodes.push(Node { address, step, sibling, ..Node::default() });
        stacks.callees.push(callee);
        new
    }

    fn define(&mut self, outermost: u32) -> u32 {
        let number = self.channel.lock.definitions.fetch_add(1, Relaxed) + 1;
        self.stacks.nodes[outermost as usize].number = number;
        let instructions = Vec::from_iter(self.stacks.frames(outermost).map(|at| {
            instruction_of(self.stacks.nodes[at as usize].address, self.stacks.callees[at as usize])
        }));
        let frames =
            Vec::from_iter(instructions.into_iter().rev().map(|address| self.frame(address)));
        self.send_with(Message { stack: number, ..Message::new(Kind::Stack, 0) }, &frames);
        number
    }
}

/// A return address may be the first of another line or function.
fn instruction_of(address: u64, callee: u32) -> u64 {
    address.wrapping_sub((callee != 0).into())
}
