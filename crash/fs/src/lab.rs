//! The warm guests that recover crash images.

use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use anyhow::Result;
use pmbench_agent::{Request, Tree};
use pmbench_model::{CrashImage, LineSet};
use pmbench_tester::{Isolation, Outcome, Recovery, Subject};
use pmbench_trace::{Event, Reader, Span, Symbol};

use crate::config::Config;
use crate::guest::{Answer, Factory, Guest, Role};
use crate::{Progress, Show, media};

/// Then a guest is replaced, so that what a file system leaks cannot add up.
const IMAGES_PER_GUEST: usize = 2000;
/// Code that a file system calls to store, and is not to blame for when it does.
const DRIVERS: [&str; 6] = ["nd_pmem", "libnvdimm", "dax", "nvme", "nvme_core", "dm_mod"];
const HELPERS: [&str; 12] = [
    "memcpy",
    "memset",
    "memmove",
    "copy_",
    "copyin",
    "clear_",
    "rep_",
    "flushcache",
    "clflush",
    "wb_cache",
    "clean_cache",
    "strcpy",
];

pub(crate) struct Lab<'a> {
    config: &'a Config,
    factory: Factory,
    show: Show<'a>,
    /// Each with the number of images that it has seen.
    idle: Mutex<Vec<(Guest, usize)>>,
}

/// The lab as one test uses it.
pub(crate) struct Recoverer<'a> {
    pub(crate) lab: &'a Lab<'a>,
    pub(crate) compares_times: bool,
}

impl<'a> Lab<'a> {
    pub(crate) fn new(config: &'a Config, folder: &Path, show: Show<'a>) -> Result<Self> {
        Ok(Self {
            config,
            factory: Factory::new(config, folder, Role::Recovering)?,
            show,
            idle: Mutex::default(),
        })
    }

    /// Boots a guest before it is needed. If that fails, it will again then.
    pub(crate) fn warm_up(&self) {
        if let Ok(guest) = self.boot() {
            self.idle().push((guest, 0));
        }
    }

    fn boot(&self) -> Result<Guest> {
        let start = Instant::now();
        self.factory.boot().inspect(|_| (self.show)(Progress::Booted { took: start.elapsed() }))
    }

    fn idle(&self) -> MutexGuard<'_, Vec<(Guest, usize)>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn recover(&self, image: &CrashImage, isolation: Isolation) -> Result<Recovery<Tree>> {
        let is_clean = isolation == Isolation::Clean || self.config.has_clean_guests;
        let waiting = if is_clean { None } else { self.idle().pop() };
        let (mut guest, seen) = waiting.map_or_else(|| self.boot().map(|guest| (guest, 0)), Ok)?;
        let start = Instant::now();
        media::load(&guest.testbed, self.config.sizes, image)?;
        let answer = guest.ask(&Request::Recover, self.config.timeout)?;
        let has_reads = answer.reply.is_ok() && self.config.options.strategy.needs_reads();
        let reads = has_reads.then(|| lines_read(&guest)).transpose()?;
        if answer.leaves_guest_usable() && !is_clean && seen + 1 < IMAGES_PER_GUEST {
            self.idle().push((guest, seen + 1));
        } else if !answer.leaves_guest_usable() {
            log::info!("guest {} is replaced, since a recovery has spoilt it", guest.testbed.id());
        }
        let Answer { reply, log, logged_error } = answer;
        let outcome = match reply {
            Err(how) => Outcome::Crash(how),
            Ok(reply) => match (reply.error, logged_error) {
                (None, None) => Outcome::State(reply.tree),
                (Some(error), None) => Outcome::Error(error),
                (None, Some(logged)) => Outcome::Error(format!("the kernel logged: {logged}")),
                (Some(error), Some(logged)) => {
                    Outcome::Error(format!("{error}; the kernel logged: {logged}"))
                }
            },
        };
        (self.show)(Progress::Recovered { took: start.elapsed() });
        Ok(Recovery { outcome, reads, log })
    }
}

fn lines_read(guest: &Guest) -> Result<LineSet> {
    let (mut trace, mut lines) = (Reader::open(&guest.testbed.trace())?, LineSet::default());
    while let Some(record) = trace.read()? {
        if let Event::Read { address, bytes, .. } = record.event {
            lines.insert(Span::new(address, bytes));
        }
    }
    Ok(lines)
}

pub(crate) fn without_times(mut tree: Tree) -> Tree {
    tree.0.iter_mut().for_each(|entry| entry.times = None);
    tree
}

impl Subject for Recoverer<'_> {
    type State = Tree;

    fn recover(&self, image: &CrashImage, isolation: Isolation) -> Result<Recovery<Tree>> {
        let mut recovery = self.lab.recover(image, isolation)?;
        if let (Outcome::State(tree), false) = (&mut recovery.outcome, self.compares_times) {
            *tree = without_times(std::mem::take(tree));
        }
        Ok(recovery)
    }

    fn own_frame<'a>(&self, stack: &'a [Symbol]) -> Option<&'a Symbol> {
        // What was inlined from the kernel's headers is not the file system's either.
        let frames = || {
            stack
                .iter()
                .filter(|it| !it.file.contains("/include/") && !DRIVERS.contains(&&*it.module))
        };
        let is_no_helper =
            |symbol: &&Symbol| !HELPERS.iter().any(|part| symbol.function.contains(part));
        frames()
            .find(|symbol| !symbol.module.is_empty())
            .or(frames().find(is_no_helper))
            .or(stack.first())
    }
}
