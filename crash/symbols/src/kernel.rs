//! Files, lines and inlined functions for the symbols that a running kernel reports.

use std::collections::HashMap;
use std::path::PathBuf;

use pmbench_trace::Symbol;

use crate::DebugInfo;

pub struct KernelDebugInfo {
    /// By the name of the module, which is empty for the kernel itself.
    modules: HashMap<String, Module>,
}

/// The kernel loads code at other addresses than its files have, so functions are found by name.
struct Module {
    info: DebugInfo,
    /// Static functions may share a name.
    starts_by_name: HashMap<String, Vec<u64>>,
}

impl KernelDebugInfo {
    /// `files` are modules, and at most one vmlinux.
    pub fn load(files: &[PathBuf]) -> Self {
        let mut modules = HashMap::new();
        for path in files {
            let info = DebugInfo::load(path);
            // A file that could not be read has no name either, and must not pass for the kernel.
            if info.functions.is_empty() {
                continue;
            }
            let mut starts_by_name = HashMap::<_, Vec<_>>::new();
            for function in &info.functions {
                starts_by_name.entry(function.name.clone()).or_default().push(function.start);
            }
            let name = info.module_name.clone().unwrap_or_default();
            modules.insert(name, Module { info, starts_by_name });
        }
        Self { modules }
    }

    /// The functions that are inlined at a symbol, innermost first, and then the symbol itself.
    /// A symbol that is unknown, or that could be one of several functions, stays as it is.
    pub fn expand(&self, symbol: Symbol) -> Vec<Symbol> {
        let Some(module) = self.modules.get(&symbol.module) else { return vec![symbol] };
        let starts = module.starts_by_name.get(&symbol.function).into_iter().flatten();
        let mut candidates: Vec<_> = starts
            .map(|start| module.info.symbols_with_lines(start.wrapping_add(symbol.offset)))
            .filter(|frames| !frames.is_empty())
            .collect();
        candidates.dedup();
        let Ok([mut frames]) = <[_; 1]>::try_from(candidates) else { return vec![symbol] };
        for frame in &mut frames {
            frame.module = symbol.module.clone();
        }
        if let Some(outermost) = frames.last_mut() {
            outermost.offset = symbol.offset;
        }
        frames
    }
}
