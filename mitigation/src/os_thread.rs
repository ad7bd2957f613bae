//! What the standard library does not tell of a thread, or do for it.
#![allow(unsafe_code)]

use std::io;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use nix::libc;
use nix::sys::signal::{SigSet, SigmaskHow, Signal};
use nix::time::ClockId;

/// A signal for the process then goes to one of the program's own threads, which expects it.
pub(crate) fn spawn_without_signals(
    name: &str,
    body: impl FnOnce() + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    let mut blocked = SigSet::all();
    // If a fault's signal is blocked, it ends the process without running the program's handler.
    blocked.remove(Signal::SIGBUS);
    blocked.remove(Signal::SIGSEGV);
    let former_mask = blocked.thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    let thread = thread::Builder::new().name(name.into()).spawn(body);
    former_mask.thread_set_mask()?;
    thread
}

/// The clock by which other threads can read the CPU time of this one.
pub(crate) fn own_cpu_clock() -> io::Result<ClockId> {
    let mut clock = 0;
    // SAFETY: the calling thread is alive, and `clock` can be written.
    let error = unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &mut clock) };
    if error != 0 {
        return Err(io::Error::from_raw_os_error(error));
    }
    Ok(ClockId::from_raw(clock))
}

/// It is 0 where a sandbox forbids the call.
pub(crate) fn cpu_ns(clock: ClockId) -> u64 {
    clock.now().map_or(0, |time| Duration::from(time).as_nanos() as u64)
}
