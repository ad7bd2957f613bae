//! Ties another program's life to ours.

use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;

/// The program gets SIGTERM if this process dies, even by SIGKILL.
pub(crate) fn end_with_us(command: &mut Command) -> &mut Command {
    // SAFETY: between fork and exec, the closure makes one system call and allocates nothing.
    unsafe { command.pre_exec(|| Ok(set_pdeathsig(Signal::SIGTERM)?)) }
}
