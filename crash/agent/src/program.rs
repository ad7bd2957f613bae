//! A program under test, and what the agent sees of it.
//!
//! Its commands run with [`ROOT`] as their root, where each file of the host has the path that it
//! has on the host. The other paths here are those that the commands see.

use std::time::Duration;

pub use pmbench_trace::CallKind;
use serde::{Deserialize, Serialize};

pub const ROOT: &str = "/host";
/// What `{dir}` stands for.
pub const DIR: &str = "/pmbench/dir";
pub const SOCKET: &str = "/pmbench/run/socket";
pub const PORT: u16 = 17_000;
/// The commands of busybox, for those that the test has not brought along.
pub const SPARE_PROGRAMS: &str = "/pmbench/bin";
pub const MAX_OUTPUT_BYTES: u64 = 16 << 20;

/// The commands have their placeholders filled in.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Program {
    /// Where the commands run.
    pub folder: String,
    pub environment: Vec<(String, String)>,
    pub setup: Vec<String>,
    pub run: Vec<String>,
    pub recover: String,
    pub then: Vec<String>,
    pub server: Option<Server>,
    /// The limit of each command.
    pub timeout: Duration,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Server {
    pub start: String,
    pub ready: Option<String>,
    /// What starts it for the setup, if that needs a server.
    pub create: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    SetUp,
    /// Traces the start of the server and each command as an operation, and then the kernel's
    /// write-back as a last one. The agent keeps a copy of the folder after each.
    Run(WriteBackPolicy),
    /// Writes one of those copies to the empty file system.
    Restore(usize),
    Recover,
    /// The recovery, and the kernel's write-back after it, as one operation.
    TraceRecovery(WriteBackPolicy),
    /// Lists the folder, and then the files that the recovery reads.
    Inspect,
    Hash(Vec<Extent>),
}

/// What the rest of the machine does to the file system after the program's calls. A kernel is free
/// to do any of it at any time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum WriteBackPolicy {
    Idle,
    /// Names and sizes are committed, and data stays in the page cache.
    CommitsMetadata,
    WritesBackAll,
    /// Each change is written back, but for those to the file that has been dirty longest.
    HoldsBackOldest,
    Random {
        seed: u64,
    },
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Reply {
    /// The start of the server, if there is one, and then each command that has run. The reply has
    /// two attachments for each: its standard output and its standard error.
    pub endings: Vec<Ending>,
    /// Whether the folder was empty when the recovery began.
    pub was_empty: bool,
    /// In the order in which they began. The trace has their numbers.
    pub calls: Vec<FileCall>,
    /// Each frame is a file and an address in it.
    pub stacks: Vec<Vec<(String, u64)>>,
    /// A digest of each copy of the folder, from the one before the first operation.
    pub copies: Vec<u64>,
    pub neighbour_actions: usize,
    /// The calls after which the neighbour has not acted, since their operation had too many.
    pub passed_over_calls: usize,
    /// The files outside the folder that the program has synced.
    pub synced_outside: Vec<String>,
    pub listing: Vec<Listed>,
    pub read_files: Vec<String>,
    pub mapped_files: Vec<String>,
    /// For each extent; None if the file does not have all of it.
    pub hashes: Vec<Option<u64>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ending {
    Status(i32),
    Signal(i32),
    TimedOut,
    /// It has printed more than [`MAX_OUTPUT_BYTES`].
    Flooded,
    /// A server has ended with status 0 before it was ready.
    LeftTheForeground,
    /// A server is not ready in time. The log is that of the last try of `ready`, if any.
    NotReady,
    /// The log is the server's.
    LostItsServer(Box<Ending>),
}

/// A system call that changes or syncs something in the folder. Paths start there.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct FileCall {
    pub kind: CallKind,
    pub path: String,
    /// The new name of a rename or a link.
    pub to: Option<String>,
    pub file: Identity,
    /// The inode of the folder whose names it changes.
    pub folder: u64,
    pub offset: u64,
    /// How much it writes, or the size that it sets.
    pub bytes: u64,
    /// The hash of what it writes, if that is known.
    pub hash: Option<u64>,
    /// It is a write to a file that was opened with `O_SYNC` or `O_DSYNC`.
    pub is_synchronous: bool,
    /// False if it has failed, or has never returned.
    pub has_worked: bool,
    /// Its place in [`Reply::stacks`].
    pub stack: usize,
    /// The file name of the program that makes it.
    pub program: String,
}

/// A file system may give the number of a removed file to the next one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Identity {
    pub inode: u64,
    pub birth: Option<Duration>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listed {
    pub path: String,
    pub file: Identity,
    pub bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Extent {
    pub path: String,
    pub offset: u64,
    pub bytes: u64,
}

impl Ending {
    pub const SUCCESS: Self = Self::Status(0);
}

impl Reply {
    pub fn has_timed_out(&self) -> bool {
        self.endings.iter().any(|ending| matches!(ending, Ending::TimedOut | Ending::NotReady))
    }
}

impl FileCall {
    /// The inode that an `fsync` must be called on to make this change durable.
    pub fn dirty_inode(&self) -> u64 {
        if self.kind.changes_names() { self.folder } else { self.file.inode }
    }
}
