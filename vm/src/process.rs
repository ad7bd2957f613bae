//! QEMU's process, which never outlives ours.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, Sender};

use anyhow::{Context, Result, ensure};
use nix::sys::prctl;
use nix::sys::signal::Signal;
use nix::unistd::{getpid, getppid};

use crate::{Guest, find_program};

const QEMU: &str = "qemu-system-x86_64";

/// The program gets `signal` when the thread that starts it ends, even by SIGKILL.
pub fn end_with_us(command: &mut Command, signal: Signal) -> &mut Command {
    let parent = getpid();
    let tie = move || {
        prctl::set_pdeathsig(signal)?;
        if getppid() == parent { Ok(()) } else { Err(nix::Error::ESRCH.into()) }
    };
    #[allow(unsafe_code)]
    // SAFETY: between fork and exec, the closure makes two system calls and allocates nothing.
    unsafe {
        command.pre_exec(tie)
    }
}

fn command() -> Result<Command> {
    let qemu = find_program(QEMU);
    qemu.map(Command::new)
        .with_context(|| format!("{QEMU} is missing; run `pmbench setup`, or install QEMU 10"))
}

/// QEMU's version, if its plugins can read registers and stored values.
pub fn qemu_for_tracing() -> Result<String> {
    let output =
        command()?.arg("--version").output().with_context(|| format!("cannot run {QEMU}"))?;
    let text = String::from_utf8_lossy(&output.stdout);
    let version = text
        .split_whitespace()
        .skip_while(|&word| word != "version")
        .nth(1)
        .unwrap_or("of an unknown version");
    let major = version.split('.').next().and_then(|major| major.parse::<u32>().ok());
    ensure!(
        major >= Some(10),
        "{QEMU} is QEMU {version}, and tracing needs 10.0 or later; run `pmbench setup`, which takes it from Debian's backports, or put a newer one first in PATH"
    );
    Ok(version.into())
}

/// Dropping it ends QEMU.
pub(crate) struct Process {
    pub(crate) child: Child,
    /// Of the guest's second serial port, whose input is the child's too.
    pub(crate) lines: Receiver<String>,
    /// Keeps the thread that started it.
    _parent: Sender<()>,
}

impl Process {
    /// `prepare` adds the machine and its first serial port. `append` is for the kernel.
    pub(crate) fn start(
        guest: &Guest,
        append: &str,
        errors: File,
        prepare: impl FnOnce(&mut Command),
    ) -> Result<Self> {
        let mut command = command()?;
        let image = guest.kernel.image.canonicalize();
        let image = image
            .with_context(|| format!("cannot read the kernel {}", guest.kernel.image.display()))?;
        prepare(&mut command);
        command.args("-nodefaults -no-user-config -display none -no-reboot".split(' '));
        command.args("-chardev stdio,id=out,signal=off -serial chardev:out".split(' '));
        // Warnings go to the console too, and a panic ends QEMU.
        let line =
            format!("console=ttyS0 loglevel=5 panic=-1 oops=panic {append} {}", guest.append);
        command.arg("-kernel").arg(image).args(["-append", line.trim_end()]);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(errors).process_group(0);
        let ((started, child), (sender, lines)) = (mpsc::channel(), mpsc::channel());
        let (_parent, dropped) = mpsc::channel();
        // The thread that reads lives as long as QEMU, unlike the one that asks for a guest.
        std::thread::Builder::new().spawn(move || {
            let mut child = end_with_us(&mut command, Signal::SIGKILL).spawn();
            let output = child.as_mut().ok().and_then(|child| child.stdout.take());
            started.send(child).ok()?;
            for line in BufReader::new(output?).split(b'\n').map_while(Result::ok) {
                sender.send(String::from_utf8_lossy(&line).into_owned()).ok()?;
            }
            // QEMU closes its output before it exits, and must not be killed in between.
            drop(sender);
            dropped.recv().ok()
        })?;
        Ok(Self {
            child: child.recv()?.with_context(|| format!("cannot start {QEMU}"))?,
            lines,
            _parent,
        })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
