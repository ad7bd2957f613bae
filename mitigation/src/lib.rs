//! Routines that copy to persistent memory, chosen for the CPU at run time.
//!
//! ```
//! use pmbench_mitigation::{Copier, Isa, Store};
//!
//! let copier = Copier::new(Store::NonTemporal, Isa::best())?;
//! let mut memory = [0; 256];
//! copier.write(&mut memory[3..8], b"hello");
//! assert_eq!(&memory[3..8], b"hello");
//! # Ok::<(), pmbench_mitigation::Unsupported>(())
//! ```

#[cfg(not(target_arch = "x86_64"))]
compile_error!("pmbench needs x86-64: it uses that architecture's flush instructions");

mod copy;
mod cpu;

pub use copy::Copier;
pub use cpu::{Isa, Store, Unsupported};
