//! The rest of the machine, which may make the kernel write back at any time.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Context, Result};
use fastrand::Rng;
use nix::sys::statfs::{BTRFS_SUPER_MAGIC, fstatfs};
use pmbench_agent::MOUNT_POINT;
use pmbench_agent::program::{CallKind, FileCall, WriteBackPolicy};
use pmbench_trace::{Hypercall, Note};

use super::folder::MOUNTED;
use crate::{checkpoint, sys};

/// The neighbour acts after so many of an operation's changes to data, and as many to names. From
/// then on it acts ever more rarely, so that a long operation stays affordable.
const CALLS_IN_FULL: u32 = 24;
const OWN_FOLDER: &str = "/mnt/neighbour";

pub(super) struct WriteBackProvoker {
    neighbour: WriteBackPolicy,
    random: Rng,
    /// This operation's changes to data, and its changes to names.
    calls: [u32; 2],
    /// The file that is not written back, until the program syncs it.
    held_inode: Option<u64>,
    pub(super) actions: usize,
    pub(super) passed_over_calls: usize,
}

#[derive(Clone, Copy)]
enum Action {
    CommitMetadata,
    WriteBackAll,
    /// Only the file or the folder that the call has changed.
    WriteBackOne,
}

impl WriteBackProvoker {
    pub(super) fn new(neighbour: WriteBackPolicy) -> Self {
        let seed = if let WriteBackPolicy::Random { seed } = neighbour { seed } else { 0 };
        let random = Rng::with_seed(seed);
        Self {
            neighbour,
            random,
            calls: [0; 2],
            held_inode: None,
            actions: 0,
            passed_over_calls: 0,
        }
    }

    pub(super) fn begin_operation(&mut self) {
        self.calls = [0; 2];
    }

    /// The program's thread stands still meanwhile.
    pub(super) fn act_after(&mut self, call: &FileCall) -> Result<()> {
        let syncs_held = call.kind == CallKind::Sync && Some(call.file.inode) == self.held_inode;
        if syncs_held || call.kind == CallKind::SyncAll {
            self.held_inode = None;
        }
        if !call.kind.changes_data() && !call.kind.changes_names() {
            return Ok(());
        }
        let Some(action) = self.choose(call) else { return Ok(()) };
        let calls = &mut self.calls[usize::from(call.kind.changes_names())];
        *calls += 1;
        if self.random.u32(..*calls) >= CALLS_IN_FULL {
            self.passed_over_calls += 1;
            return Ok(());
        }
        self.actions += 1;
        // A crash within this write-back would test the file system. One after it tests the program.
        sys::hypercall(Hypercall::Note(Note::SkipBegin, 0));
        let done = match action {
            Action::CommitMetadata => commit_metadata(),
            Action::WriteBackAll => checkpoint::sync(),
            Action::WriteBackOne => write_back_one(call),
        };
        sys::hypercall(Hypercall::Note(Note::SkipEnd, 0));
        sys::hypercall(Hypercall::Note(Note::Step, 0));
        done
    }

    fn choose(&mut self, call: &FileCall) -> Option<Action> {
        match self.neighbour {
            WriteBackPolicy::Idle => None,
            WriteBackPolicy::CommitsMetadata => Some(Action::CommitMetadata),
            WriteBackPolicy::WritesBackAll => Some(Action::WriteBackAll),
            WriteBackPolicy::HoldsBackOldest => {
                if call.kind == CallKind::Write && !call.is_synchronous {
                    self.held_inode.get_or_insert(call.file.inode);
                }
                let overtakes = self.held_inode.is_some_and(|held| held != call.dirty_inode());
                overtakes.then_some(Action::WriteBackOne)
            }
            WriteBackPolicy::Random { .. } => {
                let actions =
                    [None, None, Some(Action::CommitMetadata), Some(Action::WriteBackOne)];
                self.random.choice(actions).flatten()
            }
        }
    }
}

/// A journal commits all its changes together, so another program's `fsync` commits these too.
pub(super) fn commit_metadata() -> Result<()> {
    let root = File::open(MOUNT_POINT)?;
    // There, an `fsync` logs only its own file.
    if fstatfs(&root)?.filesystem_type() == BTRFS_SUPER_MAGIC {
        return sys::commit_btrfs(&root).context("cannot commit the metadata");
    }
    // On a full file system, the `fsync` may then have nothing to do.
    let _ = fs::remove_dir(OWN_FOLDER).or_else(|_| fs::create_dir(OWN_FOLDER));
    root.sync_all().context("cannot commit the metadata")
}

fn write_back_one(call: &FileCall) -> Result<()> {
    let mut path = Path::new(MOUNTED).join(call.to.as_ref().unwrap_or(&call.path));
    if call.kind.changes_names() {
        path.pop();
    }
    // A file that has lost its name is of no use to any recovery.
    let Ok(file) = File::open(path) else { return Ok(()) };
    file.sync_all().context("cannot write a file back")
}
