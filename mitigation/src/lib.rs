//! Writes to persistent memory without overloading it.
//!
//! A few threads saturate a PM device. More only stall on it, which costs CPU
//! time and then bandwidth. Give each device one [`Writer`], and share it among
//! all threads that write there: those beyond its limit sleep.
//!
//! ```
//! use pmbench_mitigation::{Strategy, Writer};
//!
//! let writer = Writer::new(Strategy::Adaptive)?;
//! let mut memory = vec![0; 4096]; // a mapping of PM, in earnest
//! std::thread::scope(|scope| {
//!     for part in memory.chunks_mut(1024) {
//!         scope.spawn(|| writer.write(part, &[7; 1024]));
//!     }
//! });
//! assert!(memory.iter().all(|&byte| byte == 7));
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! [`ring`] is a log in PM with the same kind of limit. Both follow Lukas Werling,
//! *Efficient and Correct Persistent Memory File Systems*, chapters 3 and 5.

#[cfg(not(target_arch = "x86_64"))]
compile_error!("pmbench needs x86-64: it uses that architecture's flush instructions");

pub mod ring;

mod adaptive;
mod copy;
mod cpu;
mod medium;
mod node;
mod optane;
mod os_thread;
mod semaphore;
mod workqueue;
mod writer;

pub use copy::Copier;
pub use cpu::{Isa, Store, Unsupported};
pub use medium::Medium;
pub use optane::{Curve, Distance};
pub use writer::{Strategy, Writer, WriterBuilder};
