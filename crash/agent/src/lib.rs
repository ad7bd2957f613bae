//! The messages between the host and the agent, which is the program that runs within a guest. The
//! agent itself is in `program/`.
//!
//! A request is a line of JSON on a serial port. The reply goes through the tracer plugin, since a
//! serial port costs a system call for each byte. The line [`REPLIED`] then follows on the port.
//!
//! # Invariants
//!
//! - The host and the agent come from one build, so the messages are not a stable format.
//! - The agent makes a plain `mount` itself. On an emulated CPU, starting a shell and `mount` takes
//!   twice as long as the rest of a recovery.
//! - A tested program's files keep their paths, below a root of their own. Its libraries, scripts
//!   and debugging information are then found as on the host, and cannot collide with the guest's
//!   files.

pub mod program;

mod steps;
mod tree;

use serde::{Deserialize, Serialize};

pub use steps::{Call, Step, WriteKind};
pub use tree::{Entry, Kind, Tree};

/// The file that holds the [`Setup`] in a guest.
pub const SETUP_FILE: &str = "/etc/agent.json";
/// The agent's line once the guest is up, and after each reply.
pub const REPLIED: &str = "{}";
pub const MOUNT_POINT: &str = "/mnt";
pub const PM: &str = "/dev/pmem0";
pub const DISK: &str = "/dev/nvme0n1";
/// The agent is these commands of a test too.
pub const COMMANDS: [&str; 2] = ["checkpoint", "durable"];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Setup {
    /// Four shell commands.
    pub format: String,
    pub mount: String,
    pub unmount: String,
    pub fsck: Option<String>,
    /// Whether an operation needs a sync to be durable.
    pub needs_sync: bool,
    pub devices: Vec<String>,
    /// The size of all devices together.
    pub capacity_bytes: u64,
    /// If a program is under test, and not the file system.
    pub program: Option<program::Program>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// The first request to a copy of the booted guest: it finds its disk.
    Attach,
    /// The reply's attachment is `/proc/kallsyms`.
    Symbols,
    Format,
    /// Makes files of many kinds, and lists them before and after a clean remount.
    Probe,
    Trace(Test),
    /// Mounts, reads the tree, and writes to it.
    Recover,
    /// Mounts and reads the tree, as one operation.
    TraceRecovery,
    /// Mounts, unmounts, and runs `fsck`.
    Fsck,
    Program(program::Request),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Test {
    Script(String),
    /// Its calls are known to be sound, so one that is refused is one that the file system lacks.
    BuiltInScript(String),
    Steps(Vec<Step>),
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Reply {
    pub error: Option<String>,
    /// The error is that the file system lacks a feature.
    pub is_unsupported: bool,
    /// Something may still hold the devices, so the guest must not be used again.
    pub is_spoilt: bool,
    pub tree: Tree,
    /// For [`Request::Probe`]: the tree before the remount.
    pub earlier_tree: Tree,
    pub boundaries: Vec<Boundary>,
    pub program: program::Reply,
    /// Bytes that would be slow to send as JSON.
    #[serde(skip)]
    pub attachments: Vec<Vec<u8>>,
}

impl Reply {
    /// A line of JSON, and then the attachments.
    pub fn to_bytes(&self) -> serde_json::Result<Vec<u8>> {
        let lengths = Vec::from_iter(self.attachments.iter().map(Vec::len));
        let mut bytes = serde_json::to_vec(&(self, lengths))?;
        bytes.push(b'\n');
        self.attachments.iter().for_each(|attachment| bytes.extend(attachment));
        Ok(bytes)
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let line_end = bytes.iter().position(|&byte| byte == b'\n')?;
        let (mut reply, lengths): (Self, Vec<usize>) =
            serde_json::from_slice(&bytes[..line_end]).ok()?;
        let mut rest = &bytes[line_end + 1..];
        for length in lengths {
            reply.attachments.push(rest.split_off(..length)?.into());
        }
        Some(reply)
    }
}

/// A checkpoint, or the end of a test.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Boundary {
    /// What the operation before it has made durable.
    pub durable: Durable,
    /// As the running system shows it.
    pub tree: Tree,
    /// Of the operation after it.
    pub label: String,
    pub may_tear: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Durable {
    All,
    Files(Vec<Claim>),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Claim {
    pub inode: u64,
    /// As after `fdatasync`.
    pub is_data_only: bool,
}
