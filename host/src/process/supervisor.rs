//! Ends what pmbench leaves running, also when pmbench itself is killed.

use std::io::{self, Read};
use std::os::unix::process::CommandExt;
use std::process::{self, Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Mutex, Once, OnceLock, PoisonError, RwLock};

use nix::sys::prctl;
use nix::sys::signal::SigSet;

use super::Role;
use super::family::{Family, Mark};
use crate::interrupt;

/// The hidden command under which the binary must call [`watchdog_main`].
pub const WATCHDOG_COMMAND: &str = "__watchdog";

/// The mark of this process, while it has a [`Supervisor`].
static MARK: OnceLock<Mark> = OnceLock::new();
/// Nothing else is started while this process wears the mark of one command.
static SPAWNING: RwLock<()> = RwLock::new(());
static WATCHDOG: Mutex<Option<process::Child>> = Mutex::new(None);
static HAS_RUN_TESTS: AtomicBool = AtomicBool::new(false);

/// `main` keeps one. After an interrupt, or after the commands of a test, dropping it ends
/// every process that is left. Otherwise a daemon that a user's command has started stays.
pub struct Supervisor(());

impl Supervisor {
    pub fn start() -> Self {
        let mark = Mark::random();
        match mark.put_on() {
            Ok(()) => drop(MARK.set(mark)),
            Err(error) => log::info!(
                "cannot raise `ulimit -x` ({error}), so a process that leaves its parent is not found"
            ),
        }
        Self(())
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        let watchdog = WATCHDOG.lock().unwrap_or_else(PoisonError::into_inner).take();
        if interrupt::is_requested() || HAS_RUN_TESTS.load(SeqCst) || std::thread::panicking() {
            Family { root: None, mark: MARK.get().copied() }.kill();
        }
        if let Some(mut watchdog) = watchdog {
            let _ = watchdog.kill();
            let _ = watchdog.wait();
        }
    }
}

/// The mark that covers those of all our commands.
pub(super) fn own_mark() -> Option<Mark> {
    MARK.get().copied()
}

/// Starts a process, and returns the mark that tells its descendants from all others, if it has one.
pub(super) fn spawn(
    command: &mut Command,
    role: Role,
) -> io::Result<(process::Child, Option<Mark>)> {
    static COMMANDS: AtomicU64 = AtomicU64::new(0);
    start_watchdog();
    HAS_RUN_TESTS.fetch_or(role == Role::Test, SeqCst);
    match MARK.get() {
        // Tests start by the hundred, side by side, and must not wait for each other.
        Some(ours) if role != Role::Test => {
            let _alone = SPAWNING.write().unwrap_or_else(PoisonError::into_inner);
            let mark = ours.for_command(COMMANDS.fetch_add(1, SeqCst));
            mark.put_on()?;
            let child = command.spawn();
            ours.put_on()?;
            Ok((child?, Some(mark)))
        }
        _ => {
            let _among_others = SPAWNING.read().unwrap_or_else(PoisonError::into_inner);
            Ok((command.spawn()?, None))
        }
    }
}

/// Starts the watchdog once, and only under a [`Supervisor`].
pub(crate) fn start_watchdog() {
    static STARTED: Once = Once::new();
    let Some(Mark(mark)) = MARK.get() else { return };
    STARTED.call_once(|| {
        // Its name and its group are not ours, so that what kills us by either spares it.
        let mut command = Command::new("/proc/self/exe");
        command.arg0("pm-watchdog").args([WATCHDOG_COMMAND, &mark.to_string()]).process_group(0);
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).current_dir("/");
        match command.spawn() {
            Ok(child) => *WATCHDOG.lock().unwrap_or_else(PoisonError::into_inner) = Some(child),
            Err(error) => log::info!("cannot start the watchdog: {error}"),
        }
    });
}

/// Sleeps until pmbench is gone, which closes the pipe, and then kills all that has its mark.
pub fn watchdog_main(mark: u64) -> ! {
    let _ = prctl::set_name(c"pm-watchdog");
    // A signal to the whole session or job must leave the clean-up to pmbench.
    let _ = SigSet::all().thread_block();
    let _ = io::stdin().read_to_end(&mut Vec::new());
    // Any other process may have an ordinary limit, but none a mark that it did not inherit.
    if Mark(mark).is_random() {
        Family { root: None, mark: Some(Mark(mark)) }.kill();
    }
    process::exit(0)
}
