//! Names the function, file and line of an address. [`DebugInfo`] does so for one ELF file,
//! and [`KernelDebugInfo`] for a running kernel, whose code comes from several.
//! [`Kallsyms`] has the names that the kernel gives its own functions.
//!
//! Missing names never stop a test, so what cannot be read is logged and names nothing.

mod debug_info;
mod elf;
mod kernel;
mod segments;
#[cfg(test)]
mod tests;

pub use debug_info::DebugInfo;
pub use kernel::KernelDebugInfo;
pub use pmbench_trace::Kallsyms;
