//! Runs a script in a QEMU guest with two NUMA nodes, persistent memory and NVMe.
//!
//! The guest has only an initramfs: no network, no shared folder, and no device
//! of the host. So any kernel with a serial port will do.

mod archive;
mod guest;
mod kernel;
mod machine;
mod programs;
mod session;

pub use guest::{Accelerator, Device, DeviceKind, Guest, Module};
pub use kernel::{Built, Kernel};
pub use programs::find_program;
pub use session::{Ended, Listener};
