//! Turns Ctrl-C and its kin into an error that unwinds through the clean-up.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use anyhow::{Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use signal_hook::consts::{
    SIGALRM, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGXCPU, SIGXFSZ,
};
use signal_hook::flag;

static SIGNAL: LazyLock<Arc<AtomicUsize>> = LazyLock::new(Arc::default);

/// From now on, SIGINT, SIGTERM and SIGHUP are noted instead of fatal.
pub fn install() -> io::Result<()> {
    // Under nohup, a hang-up must stay ignored.
    let status = procfs::process::Process::myself().and_then(|process| process.status());
    let nohup = status.is_ok_and(|status| status.sigign >> (SIGHUP - 1) & 1 == 1);
    for signal in [SIGINT, SIGTERM].into_iter().chain((!nohup).then_some(SIGHUP)) {
        flag::register_usize(signal, SIGNAL.clone(), signal as usize)?;
    }
    survive_file_size_limit()
}

/// The same for every signal that users send and that would be fatal.
pub fn install_all() -> io::Result<()> {
    for signal in [SIGQUIT, SIGUSR1, SIGUSR2, SIGALRM, SIGXCPU] {
        flag::register_usize(signal, SIGNAL.clone(), signal as usize)?;
    }
    install()
}

/// Ends a user's command, which may have had our signal already. `has_ended` waits that long for it.
pub fn stop_command(pid: u32, mut has_ended: impl FnMut(Duration) -> bool) {
    let ours = signal().and_then(|signal| Signal::try_from(i32::from(signal)).ok());
    for (patience, signal) in [(500, ours.unwrap_or(Signal::SIGTERM)), (5000, Signal::SIGKILL)] {
        if !has_ended(Duration::from_millis(patience)) {
            let _ = kill(Pid::from_raw(pid as i32), signal);
        }
    }
}

/// Makes a write past `ulimit -f` an error instead of the process's death.
pub(crate) fn survive_file_size_limit() -> io::Result<()> {
    flag::register(SIGXFSZ, Arc::default()).map(drop)
}

/// The signal that asked the sweep to end, if one did.
pub fn signal() -> Option<u8> {
    Some(SIGNAL.load(SeqCst) as u8).filter(|&signal| signal != 0)
}

pub(crate) fn check() -> Result<()> {
    ensure!(signal().is_none(), "interrupted");
    Ok(())
}
