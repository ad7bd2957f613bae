//! The life cycle of a result folder, for every command that has one: claiming, finding, resuming
//! and merging it. What a folder holds is up to the crate that writes it.
//!
//! # Invariants
//!
//! - No result is overwritten. A command writes only to a [`Folder`], which it holds alone, and
//!   which was empty or is being resumed. Making a folder is atomic, and a lock covers a folder
//!   that exists. The lock is on a file, since NFS cannot lock a folder across hosts.
//! - Results of different set-ups never meet: a resume and a merge go through the same comparison.

mod files;
mod find;
mod folder;
mod kind;
mod merge;
mod stored;
mod unsaved;

pub use files::{read_json, write_json};
pub use find::find_to_resume;
pub use folder::Folder;
pub use kind::Kind;
pub use merge::{check_alike, check_shards, mismatch};
pub use stored::{Header, Stored, read_sweep};
pub use unsaved::Unsaved;

/// The time in UTC, as manifests have it.
pub fn now() -> String {
    jiff::Timestamp::now().strftime("%Y-%m-%dT%H:%M:%SZ").to_string()
}
