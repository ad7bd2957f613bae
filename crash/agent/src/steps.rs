//! A test as system calls. Paths are relative to the mount point.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Step {
    Checkpoint {
        label: String,
        may_tear: bool,
    },
    /// The operation promises only what its own calls make durable.
    Unsynced,
    /// `text` is the call as the user wrote it.
    Call {
        text: String,
        path: String,
        call: Call,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Call {
    Open {
        flags: i32,
        mode: u32,
    },
    Close,
    Mkdir {
        mode: u32,
    },
    Mknod {
        mode: u32,
        device: u64,
    },
    Write {
        offset: u64,
        bytes: u64,
        fill: u8,
        kind: WriteKind,
    },
    Fallocate {
        mode: i32,
        offset: i64,
        bytes: i64,
    },
    Truncate {
        bytes: i64,
    },
    Link {
        to: String,
    },
    Symlink {
        to: String,
    },
    Rename {
        to: String,
    },
    Unlink,
    Rmdir,
    /// Whichever of the two fits.
    Remove,
    SetXattr,
    RemoveXattr,
    Fsync {
        is_data_only: bool,
    },
    Sync,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum WriteKind {
    Plain,
    Direct,
    /// Through a shared mapping, and then `msync`.
    Mapped,
}
