//! Writes to persistent memory (PM) without overloading it.
//!
//! A few threads saturate a PM device. Further threads only stall on it, which costs CPU time and
//! then bandwidth. Give each device one [`Writer`], and share it among all threads that write
//! there. Its [`Strategy`] lets the threads beyond a limit sleep.
//!
//! ```
//! use pmbench_mitigation::{Strategy, Writer};
//!
//! let writer = Writer::new(Strategy::Adaptive)?;
//! let mut memory = vec![0; 4096]; // in a real program, a mapping of PM
//! std::thread::scope(|scope| {
//!     for part in memory.chunks_mut(1024) {
//!         scope.spawn(|| writer.write(part, &[7; 1024]));
//!     }
//! });
//! assert!(memory.iter().all(|&byte| byte == 7));
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! A [`Copier`] is the durable copy alone, and a [`Medium`] can emulate Optane on a machine without
//! PM. [`ring`] is a log in PM with the same kind of limit. The methods follow Lukas Werling,
//! *Efficient and Correct Persistent Memory File Systems*, chapters 3 and 5.
//!
//! # Invariants
//!
//! - A write to PM is durable when it returns, under every strategy.
//! - The crate depends on no other crate of pmbench, and a program that was written against a
//!   release keeps working.
//! - The search of [`Strategy::Adaptive`] is a pure function of integers. Threads, clocks and
//!   workers stay outside it, so seeded tests can play it against hundreds of devices. The kernel
//!   module has a copy in C, and a test checks that both make the same decisions.

#![warn(missing_docs)]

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
