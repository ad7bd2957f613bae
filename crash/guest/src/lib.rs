//! The guests in which a real file system is traced and recovered, for the tests of file systems
//! and of programs. A [`GuestPool`] boots one guest, and works with copies of it. An [`Examiner`]
//! has the tester check a trace, and then crashes some of the recoveries in turn.
//!
//! # Invariants
//!
//! - Each trace is compared with the guest's devices, which shows any store that the tracer missed.
//! - A finding is confirmed in a clean guest. A time-out counts only if a clean guest times out
//!   too.
//!
//! # Why it is built this way
//!
//! **One guest boots, and its copies are reused.** Booting several guests side by side is slow
//! where CPUs share a core, and confirming a finding would cost a boot. So the guest boots without
//! the plugin, QEMU saves its devices, and the host copies its memory. QEMU cannot save an NVMe
//! controller, so each copy has its disk plugged in. A new copy has to translate all its code
//! again, so between two crash images only the devices' contents are replaced.
//!
//! **pmbench asks QEMU for its plugin interface.** QEMU checks a plugin's declared version before
//! it calls the plugin, and QEMU's version number does not tell which interface it takes. So
//! pmbench loads the plugin once without a guest, and the plugin then declares the version that
//! fits.

mod built_in;
mod config;
mod examine;
mod field;
mod guest;
mod lab;
mod media;
mod qemu;
mod times;
mod tracer;

pub use built_in::{built_in_config, read_config};
pub use config::{Config, is_config, promise_name};
pub use examine::{Evidence, Examiner};
pub use field::Field;
pub use guest::ProgramFiles;
pub use lab::GuestPool;
pub use qemu::TracingQemu;
pub use times::Times;
pub use tracer::{Traced, Tracer, read_trace};
