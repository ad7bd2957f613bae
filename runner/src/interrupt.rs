//! Turns Ctrl-C and its kin into an error that unwinds through the clean-up.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};

use anyhow::{Result, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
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
