//! Call stacks, as a tree of frames, and the names of their addresses.

use std::fmt::{self, Display};

use rustc_hash::FxHashMap;

/// A frame with all its callers. The innermost frame of an event is its program counter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stack(pub(crate) u32);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Symbol {
    pub function: String,
    /// From the start of the function.
    pub offset: u64,
    /// The kernel module or the library; empty for the main program.
    pub module: String,
    /// Empty, and `line` 0, without debugging information.
    pub file: String,
    pub line: u32,
}

/// Whose an access is, by its stack.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Owner {
    /// It may go through libraries, such as with `memcpy` or `pmemobj_persist`.
    #[default]
    Program,
    /// The program's code, called by libpmemobj: a constructor is no part of a transaction.
    Callback,
    /// PMDK keeps its own data, with checksums and with parts that are volatile on purpose.
    Library,
}

#[derive(Clone, Debug, Default)]
pub struct Stacks {
    /// The caller and the address of each stack from 1 on.
    pub(crate) frames: Vec<(Stack, u64)>,
    /// The innermost first, where functions were inlined.
    pub(crate) symbols: FxHashMap<u64, Vec<Symbol>>,
}

impl Stack {
    pub const NONE: Self = Self(0);

    /// Stacks are numbered without gaps.
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

impl Stacks {
    /// The stack of `address` when `caller` has called its function. It is new, even if an equal one exists.
    pub fn push(&mut self, caller: Stack, address: u64) -> Stack {
        self.frames.push((caller, address));
        Stack(self.frames.len() as u32)
    }

    /// From the innermost outwards.
    pub fn addresses(&self, stack: Stack) -> impl Iterator<Item = u64> {
        let frame = |stack: Stack| self.frames.get((stack.0 as usize).checked_sub(1)?);
        std::iter::successors(frame(stack), move |(caller, _)| frame(*caller))
            .map(|&(_, address)| address)
    }

    /// From the innermost outwards. An address without a name stands for its function.
    pub fn symbols(&self, stack: Stack) -> Vec<Symbol> {
        let named = |address| {
            let unnamed =
                || vec![Symbol { function: format!("{address:#x}"), ..Symbol::default() }];
            self.symbols.get(&address).cloned().unwrap_or_else(unnamed)
        };
        self.addresses(stack).flat_map(named).collect()
    }

    /// Each once, in order.
    pub fn all_addresses(&self) -> Vec<u64> {
        let mut all = Vec::from_iter(self.frames.iter().map(|&(_, address)| address));
        all.sort_unstable();
        all.dedup();
        all
    }

    pub fn is_named(&self, address: u64) -> bool {
        self.symbols.contains_key(&address)
    }

    /// A further symbol of an address is the function that the earlier one was inlined into.
    pub fn name(&mut self, address: u64, symbol: Symbol) {
        self.symbols.entry(address).or_default().push(symbol);
    }
}

impl Display for Symbol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.function)?;
        if self.offset != 0 {
            write!(f, "+{:#x}", self.offset)?;
        }
        if !self.module.is_empty() {
            write!(f, " [{}]", self.module)?;
        }
        if !self.file.is_empty() {
            write!(f, " at {}:{}", self.file, self.line)?;
        }
        Ok(())
    }
}
