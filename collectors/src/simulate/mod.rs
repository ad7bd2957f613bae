//! Plays each device in its real protocol, for rehearsals and tests. Whatever
//! is read from one is marked as simulated.

mod http;
mod ipmctl;
mod model;
mod pdu;
mod powenetics;
mod rapl;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

pub use ipmctl::ipmctl;
pub use model::Model;
pub use pdu::{Login, pdu};
pub use powenetics::powenetics;
pub use rapl::rapl;

/// Plays until it is dropped.
pub struct Simulator {
    /// The device, URL or folder to read it at.
    pub address: String,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Simulator {
    /// Calls `step` again and again, with `pause` between.
    fn start(address: String, pause: Duration, mut step: impl FnMut() + Send + 'static) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let thread = std::thread::spawn(move || {
            while !stopped.load(Relaxed) {
                step();
                std::thread::sleep(pause);
            }
        });
        Self { address, stop, thread: Some(thread) }
    }
}

impl Drop for Simulator {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}
