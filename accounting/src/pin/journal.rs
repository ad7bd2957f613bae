//! A file for each pinned thread, written before it is pinned. It outlives a SIGKILL but not a
//! reboot, and keeps two accountants from taking each other's pin for the original.

use std::fs::{self, DirBuilder};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use nix::unistd::geteuid;
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use super::thread::{Identity, ticks};
use crate::{Cpus, Task};

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Pin {
    accountant: Identity,
    pub(super) thread: Identity,
    pub(super) process: Option<Identity>,
    /// In [`ticks`].
    pub(super) since: u64,
    pub(super) original: Cpus,
    pub(super) pinned: Cpus,
}

impl Pin {
    pub(super) fn new(
        accountant: Identity,
        thread: Identity,
        original: Cpus,
        pinned: Cpus,
    ) -> Self {
        let process = Identity::of(Task { pid: thread.pid, tid: thread.pid });
        Self { accountant, thread, process, since: ticks(), original, pinned }
    }

    /// What a cpuset leaves of the pin.
    pub(super) fn narrowed(&self) -> Vec<usize> {
        self.pinned
            .numbers()
            .iter()
            .copied()
            .filter(|cpu| self.original.numbers().contains(cpu))
            .collect()
    }
}

pub(super) struct Journal(PathBuf);

impl Journal {
    fn path() -> PathBuf {
        let base = std::env::var_os("PMBENCH_RUNTIME_DIR").map_or("/dev/shm".into(), PathBuf::from);
        // A number means another thread in another namespace.
        let namespace = fs::metadata("/proc/self/ns/pid").map_or(0, |found| found.ino());
        base.join(format!("pmbench-pins-{}-{namespace}", geteuid()))
    }

    /// Only if nobody else could have written it.
    pub(super) fn existing() -> Option<Self> {
        let found = fs::symlink_metadata(Self::path()).ok()?;
        (found.is_dir() && found.uid() == geteuid().as_raw() && found.mode() & 0o022 == 0)
            .then(|| Self(Self::path()))
    }

    pub(super) fn create() -> Result<Self> {
        let _ = DirBuilder::new().mode(0o700).create(Self::path());
        Self::existing().with_context(|| {
            format!(
                "cannot note affinities in {}, which must be a folder of yours alone; set \
                 PMBENCH_RUNTIME_DIR to a folder that you can write to",
                Self::path().display()
            )
        })
    }

    fn file(&self, thread: Identity) -> PathBuf {
        self.0.join(format!("{}-{}.json", thread.tid, thread.started))
    }

    pub(super) fn add(&self, pin: &Pin) -> Result<()> {
        let written = NamedTempFile::new_in(&self.0).and_then(|mut file| {
            file.write_all(&serde_json::to_vec(pin)?)?;
            Ok(file.persist_noclobber(self.file(pin.thread))?)
        });
        match written {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                bail!("another `pmbench account` has pinned it")
            }
            written => written
                .map(drop)
                .with_context(|| format!("cannot note its affinity in {}", self.0.display())),
        }
    }

    pub(super) fn has(&self, thread: Identity) -> bool {
        self.file(thread).exists()
    }

    pub(super) fn remove(&self, pin: &Pin) {
        let _ = fs::remove_file(self.file(pin.thread));
    }

    pub(super) fn abandoned(&self) -> Vec<Pin> {
        let files = fs::read_dir(&self.0).into_iter().flatten().flatten();
        let pins = files
            .filter_map(|entry| serde_json::from_slice::<Pin>(&fs::read(entry.path()).ok()?).ok());
        pins.filter(|pin| !pin.accountant.is_alive()).collect()
    }
}
