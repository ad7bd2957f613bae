//! One run of a command, from its start until its last process has ended.

use std::ffi::OsString;
use std::fs::File;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, ExitStatus};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::personality::{self, Persona};
use nix::sys::signal::Signal;
use pmbench_channel::{ASAN_SETTING, MAX_BYTES, PMDK_SETTINGS, VARIABLE};
use pmbench_host::process::{Child, Role, kill_with_descendants};
use pmbench_host::{interrupt, memory_file};
use pmbench_trace::Stack;

use crate::listener::Listener;
use crate::shared::SharedChannel;
use crate::{Code, Seen, Sink};

/// The ring holds several times what a program sends in this time.
const BUSY_POLL: Duration = Duration::from_micros(200);
const IDLE_POLL: Duration = Duration::from_millis(4);
const IDLE_AFTER: Duration = Duration::from_millis(200);
/// With less than this to do, a look would only take the cache line from the program.
const BATCH_BYTES: usize = 64 << 10;
/// For a program that gets the same Ctrl-C, and shuts down in good order.
const GRACE: Duration = Duration::from_millis(1500);
/// A process that starts another program does not show as running for a moment.
const EXEC_GAP: Duration = Duration::from_millis(30);
/// With it set, every instruction stays on the fault path.
const NEVER_PATCH: &str = "PMBENCH_NEVER_PATCH";

const FIXED_POOL_ADDRESS: (&str, &str) = ("PMEM_MMAP_HINT", "0x100000000000");

/// It serves any number of runs at once.
pub struct Tracer {
    _library: File,
    pub(crate) library_path: String,
    /// The library that fixes time and randomness, if that is wanted.
    derandom: Option<File>,
    code: Mutex<Code>,
}

pub struct Run<'a> {
    pub pool: &'a Path,
    pub detail: Detail,
    pub limit: Limit,
    /// It has the user's terminal. Else it gets a process group, all of which ends with it.
    pub is_in_foreground: bool,
    /// The caller's own reason to stop it, which ends it as an interrupt does.
    pub is_out_of_bounds: &'a dyn Fn() -> bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Detail {
    /// It only gets PMDK's settings.
    Untraced,
    Stores,
    /// And synchronization. A seed other than 0 pauses threads, so that they interleave differently.
    Reads {
        pauses: u64,
    },
}

#[derive(Clone, Copy)]
pub enum Limit {
    None,
    Total(Duration),
    /// Without any event.
    Idle(Duration),
}

pub struct Ended {
    pub ending: Ending,
    pub seen: Seen,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Ending {
    Success,
    Status(i32),
    /// With the signal's name.
    Killed(String),
    /// The command has succeeded, but this process of it was killed after it had accessed the file.
    ChildKilled(u32),
    /// Whether the command itself had ended, and left processes behind.
    TimedOut {
        has_exited: bool,
    },
    Interrupted,
    /// The tracer has stopped it.
    Untraceable {
        why: String,
        stack: Stack,
    },
}

fn unpack(library: &[u8]) -> Result<File> {
    memory_file::with_contents(library).context("cannot unpack the tracer")
}

impl Tracer {
    pub fn new() -> Result<Self> {
        let library = unpack(crate::LIBRARY)?;
        Ok(Self {
            library_path: memory_file::path(&library),
            _library: library,
            derandom: None,
            code: Mutex::default(),
        })
    }

    /// Its programs get the same calendar time and random numbers in every run. Says whether they get the
    /// same addresses too, which holds for those of the calling thread and of the threads that it starts.
    pub fn derandomized() -> Result<(Self, bool)> {
        let is_fixed = personality::get()
            .and_then(|now| personality::set(now | Persona::ADDR_NO_RANDOMIZE))
            .is_ok();
        Ok((Self { derandom: Some(unpack(crate::DERANDOM)?), ..Self::new()? }, is_fixed))
    }

    pub fn code(&self) -> MutexGuard<'_, Code> {
        self.code.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn run(&self, command: &mut Command, run: &Run, sink: &mut impl Sink) -> Result<Ended> {
        let channel = self.prepare(command, run)?;
        let role = if run.is_in_foreground { Role::Foreground } else { Role::Test };
        let mut child = Child::spawn(command, role)
            .with_context(|| format!("cannot start {}", command.get_program().display()))?;
        let (mut listener, mut buffer) = (Listener::new(self, sink), Vec::new());
        let mut receive = |listener: &mut Listener<_>| {
            channel.receive(&mut buffer, |batch| batch.try_for_each(|it| listener.hear(it)))
        };
        let (start, mut status, mut asked_to_stop) = (Instant::now(), None, None);
        let (mut last_event, mut last_running) = (start, start);
        let must_stop = || interrupt::is_requested() || (run.is_out_of_bounds)();
        let cut_short = loop {
            let (bytes, now) = (receive(&mut listener)?, Instant::now());
            last_event = if bytes > 0 { now } else { last_event };
            if bytes < BATCH_BYTES {
                status = child.try_wait()?;
                // Each process has a shared lock on the channel for as long as it has that mapped.
                if status.is_none() || channel.file.try_lock().is_err() {
                    last_running = now;
                } else if channel.file.unlock().is_ok()
                    && (!run.is_in_foreground
                        || listener.seen.programs.is_empty()
                        || now > last_running + EXEC_GAP)
                {
                    break None;
                }
                std::thread::sleep(if now < last_event + IDLE_AFTER {
                    BUSY_POLL
                } else {
                    IDLE_POLL
                });
            }
            let is_late = match run.limit {
                Limit::None => false,
                Limit::Total(limit) => now > start + limit,
                Limit::Idle(limit) => now > last_event + limit,
            };
            if is_late || listener.seen.fatal.is_some() {
                break Some(Ending::TimedOut { has_exited: status.is_some() });
            }
            if must_stop() {
                if !run.is_in_foreground {
                    break Some(Ending::Interrupted);
                }
                // Its events are still received meanwhile, or it could not go on.
                let asked = *asked_to_stop.get_or_insert_with(|| {
                    child.ask_to_stop();
                    now
                });
                if now >= asked + GRACE {
                    break Some(Ending::Interrupted);
                }
            }
        };
        let main = child.id();
        if cut_short.is_some() {
            listener.seen.entered.iter().for_each(|&process| kill_with_descendants(process));
            child.kill();
        }
        drop(child);
        receive(&mut listener)?;
        let mut seen = listener.seen;
        let untraceable = seen.fatal.take().map(|(why, stack)| Ending::Untraceable { why, stack });
        let ending = untraceable.or(cut_short).unwrap_or_else(|| match status {
            Some(status) if !status.success() => {
                if must_stop() {
                    Ending::Interrupted
                } else {
                    Ending::of(status)
                }
            }
            _ => seen
                .entered
                .iter()
                .find(|&&process| process != main)
                .map_or(Ending::Success, |&it| Ending::ChildKilled(it)),
        });
        Ok(Ended { ending, seen })
    }

    fn prepare(&self, command: &mut Command, run: &Run) -> Result<SharedChannel> {
        let (channel, pool) = (SharedChannel::new()?, std::path::absolute(run.pool)?);
        ensure!(
            pool.as_os_str().len() < MAX_BYTES,
            "the path of {} is too long",
            run.pool.display()
        );
        let settings = &channel.settings;
        settings.set_pool(pool.as_os_str().as_encoded_bytes());
        settings.reader.store(std::process::id(), Relaxed);
        settings.never_patches.store(std::env::var_os(NEVER_PATCH).is_some(), Relaxed);
        if let Detail::Reads { pauses } = run.detail {
            settings.is_detailed.store(true, Relaxed);
            settings.pauses.store(pauses, Relaxed);
        }
        let is_traced = run.detail != Detail::Untraced;
        let libraries = is_traced
            .then(|| self.library_path.clone())
            .into_iter()
            .chain(self.derandom.iter().map(memory_file::path));
        let libraries = Vec::from_iter(libraries).join(":");
        if !libraries.is_empty() {
            for (name, ours) in [("LD_PRELOAD", &*libraries), ASAN_SETTING] {
                let users =
                    std::env::var_os(name).into_iter().flat_map(|value| [":".into(), value]);
                command.env(name, OsString::from_iter([ours.into()].into_iter().chain(users)));
            }
        }
        command.envs(is_traced.then(|| (VARIABLE, memory_file::path(&channel.file))));
        command.envs(self.derandom.iter().map(|_| FIXED_POOL_ADDRESS));
        command.envs(PMDK_SETTINGS);
        Ok(channel)
    }
}

impl Ending {
    fn of(status: ExitStatus) -> Self {
        status.signal().map_or(Self::Status(status.code().unwrap_or(-1)), Self::by_signal)
    }

    fn by_signal(number: i32) -> Self {
        Self::Killed(
            Signal::try_from(number)
                .map_or_else(|_| format!("signal {number}"), |signal| signal.to_string()),
        )
    }

    /// A shell exits with 128 and the number of the signal that has killed its command.
    pub fn behind_shell(self) -> Self {
        match self {
            Self::Status(status @ 129..160) => Self::by_signal(status - 128),
            other => other,
        }
    }
}
