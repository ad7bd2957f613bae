//! What every part of pmbench needs of the machine that it runs on: signals, child processes, CPU
//! sets, files in memory, and system calls behind safe types.
//!
//! # Invariants
//!
//! - A signal that asks pmbench to stop is noted in one flag, [`interrupt`]. Whatever waits or
//!   computes for long checks that flag, and fails. The error unwinds through the clean-up, and
//!   `main` turns it into the exit status.
//! - Every program is started by [`process`], so that none outlives a pmbench that was interrupted
//!   or killed. A watchdog waits for a pipe from pmbench to close, which covers SIGKILL.
//! - Descendants are known by a mark, a random value of `RLIMIT_LOCKS`, which Linux ignores. A
//!   daemon leaves its parent, its group and its session, and may rewrite its environment, but it
//!   keeps its resource limits. A cgroup would need rights, and a keeper process for each child
//!   would double the cost of a start.

pub mod interrupt;
pub mod memory_file;
pub mod process;

mod cpus;
mod memory;
mod programs;
#[allow(unsafe_code)]
mod sys;

pub use cpus::{Cpus, usable_cpu_count};
pub use memory::{available_memory, available_on_node};
pub use programs::find_program;
pub use sys::{SharedWords, is_dax, open_event, redirect_event};
