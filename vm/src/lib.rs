//! QEMU guests with persistent memory and NVMe: a guest with two NUMA nodes that runs a script, and
//! a [`Testbed`] for crash tests.
//!
//! # Invariants
//!
//! - A guest has only an initramfs and two serial ports: no network, no shared folder, and no
//!   device of the host. That asks the least of a research kernel, and the guest cannot reach the
//!   host.
//! - In a rehearsal, the guest runs the same pmbench binary and mirrors its result folder to the
//!   host, which draws the report.

mod archive;
mod guest;
mod imports;
mod kernel;
mod machine;
mod modules;
mod process;
mod programs;
mod session;
mod software;
mod testbed;

pub use guest::{Accelerator, Device, DeviceKind, Guest, Module};
pub use imports::Imports;
pub use kernel::{Built, Kernel};
pub use process::{Plugin, qemu_version};
pub use session::{Ended, Listener, complaint};
pub use software::Software;
pub use testbed::{BootSpec, Media, NoReply, Snapshot, Testbed, data_ranges};
