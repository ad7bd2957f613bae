//! The functions of the running kernel and of its modules, and what its stacks say.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use pmbench_symbols::Kallsyms;

use crate::KERNEL;

const HIDDEN: &str = "/proc/kallsyms shows no addresses, so the kernel's functions share one row; \
                      run as root with `sysctl kernel.kptr_restrict=1`, or set that to 0";

pub(crate) struct Kernel {
    /// Where proc is mounted.
    proc: PathBuf,
    symbols: Kallsyms,
    /// As they were when `symbols` was read.
    modules: Vec<Module>,
}

#[derive(PartialEq)]
struct Module {
    name: String,
    addresses: Range<u64>,
}

/// The functions whose presence on a stack says for whom the CPU works. The names differ
/// between versions, and with what the compiler inlines.
#[derive(Default)]
pub(crate) struct Landmarks {
    soft_interrupt: Vec<Range<u64>>,
    workqueue: Vec<Range<u64>>,
}

impl Kernel {
    pub(crate) fn read(proc: &Path) -> Self {
        let modules = read_modules(proc);
        let text = fs::read(proc.join("kallsyms")).unwrap_or_default();
        Self {
            proc: proc.into(),
            symbols: Kallsyms::parse(&String::from_utf8_lossy(&text)),
            modules,
        }
    }

    /// Mounting a file system may have loaded its module.
    pub(crate) fn refresh(&mut self) {
        if read_modules(&self.proc) != self.modules {
            log::info!("the kernel's modules have changed; reading its symbols again");
            *self = Self::read(&self.proc);
        }
    }

    pub(crate) fn problem(&self) -> Option<&'static str> {
        self.symbols.is_empty().then_some(HIDDEN)
    }

    /// The function, and its module or else `kernel`.
    pub(crate) fn function_at(&self, address: u64) -> Option<(String, String)> {
        let (function, _, module) = self.symbols.find(address)?;
        if module.is_empty() {
            return Some((function, KERNEL.into()));
        }
        // Code that has no symbols, or has been unloaded, may follow a module's last function.
        let listed = self.modules.iter().find(|listed| listed.name == module);
        listed
            .is_none_or(|listed| listed.addresses.contains(&address))
            .then_some((function, module))
    }

    pub(crate) fn landmarks(&self) -> Landmarks {
        let code_of = |names: [&str; 2]| names.map(|name| self.symbols.code_of(name)).concat();
        Landmarks {
            soft_interrupt: code_of(["handle_softirqs", "__do_softirq"]),
            workqueue: code_of(["process_one_work", "process_scheduled_works"]),
        }
    }
}

fn read_modules(proc: &Path) -> Vec<Module> {
    // `xfs 1949696 1 - Live 0xffffffffc0400000`
    let parse = |line: &str| {
        let fields = Vec::from_iter(line.split_whitespace());
        let &[name, bytes, _users, _dependents, _state, start, ..] = &fields[..] else {
            return None;
        };
        let start = u64::from_str_radix(start.strip_prefix("0x")?, 16).ok()?;
        Some(Module {
            name: name.into(),
            addresses: start..start.checked_add(bytes.parse().ok()?)?,
        })
    };
    fs::read_to_string(proc.join("modules")).unwrap_or_default().lines().filter_map(parse).collect()
}

impl Landmarks {
    pub(crate) fn are_known(&self) -> bool {
        !self.soft_interrupt.is_empty()
    }

    pub(crate) fn is_in_soft_interrupt(&self, stack: &[u64]) -> bool {
        stack.iter().any(|address| covers(&self.soft_interrupt, address))
    }

    /// An address in the function that a workqueue has called.
    pub(crate) fn work_item(&self, stack: &[u64]) -> Option<u64> {
        let caller = stack.iter().position(|address| covers(&self.workqueue, address))?;
        stack[..caller].last().copied()
    }
}

fn covers(code: &[Range<u64>], address: &u64) -> bool {
    code.iter().any(|range| range.contains(address))
}
