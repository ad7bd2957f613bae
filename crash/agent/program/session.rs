//! The agent's answers.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Error, Result, bail, ensure};
use nix::errno::Errno;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use nix::mount::{MsFlags, mount, umount};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use pmbench_agent::{MOUNT_POINT, Reply, Request, Setup, Test, Tree};
use pmbench_trace::{Hypercall, Kallsyms, Mark};

use crate::checkpoint::{self, VIEW};
use crate::{calls, clock, dump, exercise, sys};

const OUTPUT: &str = "/run/output";
const SCRIPT: &str = "/run/test";
const SHOWN_LINES: usize = 6;

pub(crate) struct Session {
    setup: Setup,
    symbols: Kallsyms,
}

impl Session {
    pub(crate) fn open(setup: Setup) -> Result<Self> {
        [MOUNT_POINT, VIEW].into_iter().try_for_each(fs::create_dir_all)?;
        for device in &setup.devices {
            let mut waits = (0..600).map(|_| std::thread::sleep(Duration::from_millis(50)));
            while File::open(device).is_err() {
                waits.next().with_context(|| {
                    format!("the guest has no {device}; its kernel needs X86_PMEM_LEGACY and BLK_DEV_PMEM for PM, and BLK_DEV_NVME for a disk")
                })?;
            }
        }
        let kallsyms = setup.traces_tests.then(|| fs::read_to_string("/proc/kallsyms").ok());
        let symbols = Kallsyms::parse(&kallsyms.flatten().unwrap_or_default());
        sys::hypercall(Hypercall::Arm);
        // The tracer learns the disk's queues by seeing them made.
        let reset = "/sys/class/nvme/nvme0/reset_controller";
        if setup.traces_tests && Path::new(reset).exists() {
            fs::write(reset, "1").context("cannot reset the NVMe controller")?;
        }
        Ok(Self { setup, symbols })
    }

    pub(crate) fn handle(&self, request: Request) -> Reply {
        let mut reply = Reply::default();
        let result = match request {
            Request::Format => self.format(),
            Request::Trace(test) => traced(|| {
                let result = self.test(&test, &mut reply);
                self.unmount_after(result)
            }),
            Request::Recover => traced(|| {
                let result = self.recover(&mut reply);
                self.unmount_after(result).and_then(|()| self.fsck())
            }),
            Request::Symbols(addresses) => {
                reply.symbols = addresses.into_iter().map(|at| self.symbols.find(at)).collect();
                return reply;
            }
        };
        reply.is_spoilt = is_mounted() || self.release_devices().is_err();
        reply.is_unsupported = result.as_ref().is_err_and(is_unsupported);
        reply.error = result.err().map(|error| format!("{error:#}"));
        reply
    }

    fn format(&self) -> Result<()> {
        clock::begin_operation(-1)?;
        shell(&["-ec", &self.setup.format], "/").context("`format` failed")?;
        ensure!(!is_mounted(), "`format` has left {MOUNT_POINT} mounted; end it with an unmount");
        Ok(())
    }

    /// Also after a mount that failed, which may have set up a device first.
    fn unmount_after(&self, result: Result<()>) -> Result<()> {
        if result.is_err() {
            sys::hypercall(Hypercall::Mark(Mark::Failure));
        }
        let _ = umount(VIEW);
        result.and(shell(&["-c", &self.setup.unmount], "/").context("`unmount` failed"))
    }

    fn mount(&self) -> Result<()> {
        shell(&["-ec", &self.setup.mount], "/").context("`mount` failed")?;
        ensure!(is_mounted(), "`mount` has mounted nothing at {MOUNT_POINT}");
        Ok(())
    }

    fn test(&self, test: &Test, reply: &mut Reply) -> Result<()> {
        checkpoint::reset()?;
        clock::begin_operation(0)?;
        self.mount()?;
        for flags in
            [MsFlags::empty(), MsFlags::MS_REMOUNT | MsFlags::MS_RDONLY | MsFlags::MS_NOATIME]
        {
            mount(Some(MOUNT_POINT), VIEW, None::<&str>, MsFlags::MS_BIND | flags, None::<&str>)?;
        }
        match test {
            Test::Script(text) => {
                fs::write(SCRIPT, text)?;
                shell(&["-e", SCRIPT], MOUNT_POINT)?;
                checkpoint::pass(&self.setup, None)?;
            }
            Test::Steps(steps) => calls::run(&self.setup, steps)?,
        }
        reply.boundaries = checkpoint::boundaries()?;
        Ok(())
    }

    fn recover(&self, reply: &mut Reply) -> Result<()> {
        clock::begin_recovery()?;
        self.mount()?;
        let entries = dump::entries(Path::new(MOUNT_POINT), self.setup.capacity_bytes)?;
        reply.tree = Tree(entries.iter().map(|(_, entry)| entry.clone()).collect());
        exercise::run(&entries, self.setup.capacity_bytes)
    }

    fn fsck(&self) -> Result<()> {
        let Some(fsck) = &self.setup.fsck else { return Ok(()) };
        shell(&["-ec", fsck], "/").context("`fsck` failed")
    }

    /// Makes sure that nothing holds a device, and that none of its data stays cached.
    fn release_devices(&self) -> Result<()> {
        self.setup.devices.iter().try_for_each(|path| {
            let device = File::options().read(true).custom_flags(nix::libc::O_EXCL).open(path)?;
            Ok(posix_fadvise(device, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?)
        })
    }
}

/// The trace goes on through the unmount, so that the host can hold it against the media.
fn traced(action: impl FnOnce() -> Result<()>) -> Result<()> {
    sys::hypercall(Hypercall::Mark(Mark::Start));
    let result = action();
    sys::hypercall(Hypercall::End);
    result
}

fn is_mounted() -> bool {
    let device = |path| fs::metadata(path).ok().map(|status| status.dev());
    device(MOUNT_POINT) != device("/")
}

fn is_unsupported(error: &Error) -> bool {
    let code = error.downcast_ref::<std::io::Error>().and_then(std::io::Error::raw_os_error);
    code.map(Errno::from_raw).or(error.downcast_ref().copied()) == Some(Errno::EOPNOTSUPP)
}

/// The output goes to a file, since a daemon would keep a pipe open.
fn shell(arguments: &[&str], folder: &str) -> Result<()> {
    let (output, mut command) = (File::create(OUTPUT)?, Command::new("/bin/sh"));
    command.args(arguments).current_dir(folder).process_group(0);
    let mut child =
        command.stdin(Stdio::null()).stderr(output.try_clone()?).stdout(output).spawn()?;
    let status = child.wait()?;
    if folder == MOUNT_POINT {
        // What a test has left running would keep the file system busy.
        let _ = killpg(Pid::from_raw(child.id() as i32), Signal::SIGKILL);
    }
    if status.success() {
        return Ok(());
    }
    let output = String::from_utf8_lossy(&fs::read(OUTPUT)?).into_owned();
    let lines = Vec::from_iter(output.lines().filter(|line| !line.trim().is_empty()));
    match lines[lines.len().saturating_sub(SHOWN_LINES)..].join("; ") {
        text if text.is_empty() => bail!("{status}"),
        text => bail!("{text:.1000}"),
    }
}
