//! What the host and the agent in a guest say to each other: one line of JSON each way.
//! Both come from one build, so this is no stable format.

mod steps;
mod tree;

use serde::{Deserialize, Serialize};

pub use steps::{Call, Step, WriteKind};
pub use tree::{Entry, Kind, Tree};

/// The file that holds the [`Setup`] in a guest.
pub const SETUP_FILE: &str = "/etc/agent.json";
pub const MOUNT_POINT: &str = "/mnt";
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
    /// No more of a file is read.
    pub capacity_bytes: u64,
    /// Whether the guest traces tests. Else it recovers images.
    pub traces_tests: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    Format,
    Trace(Test),
    Recover,
    Symbols(Vec<u64>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Test {
    Script(String),
    Steps(Vec<Step>),
}

/// The agent sends an empty one when it is ready.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Reply {
    pub error: Option<String>,
    /// The error is that the file system lacks a feature.
    pub is_unsupported: bool,
    /// Something may still hold the devices, so the guest must not be used again.
    pub is_spoilt: bool,
    pub tree: Tree,
    pub boundaries: Vec<Boundary>,
    /// The function, the offset in it, and the module.
    pub symbols: Vec<Option<(String, u64, String)>>,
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
