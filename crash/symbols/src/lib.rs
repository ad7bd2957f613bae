//! Names the function, file and line of an address. [`DebugInfo`] does so for one ELF file, and
//! [`KernelDebugInfo`] for a running kernel, whose code comes from several files. [`Kallsyms`] has
//! the names that the kernel gives its own functions.
//!
//! # Invariants
//!
//! - Missing names never stop a test. A file that cannot be read is logged, and names nothing.

mod debug_info;
mod elf;
mod kernel;
mod segments;
#[cfg(test)]
mod tests;

pub use debug_info::DebugInfo;
pub use kernel::KernelDebugInfo;
pub use pmbench_trace::Kallsyms;
