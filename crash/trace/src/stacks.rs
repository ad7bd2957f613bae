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

#[derive(Clone, Debug, Default)]
pub struct Stacks {
    /// The caller and the address of each stack from 1 on.
    pub(crate) frames: Vec<(Stack, u64)>,
    /// The innermost first, where functions were inlined.
    pub(crate) symbols: FxHashMap<u64, Vec<Symbol>>,
}

impl Stack {
    pub const NONE: Self = Self(0);
}

impl Stacks {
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
