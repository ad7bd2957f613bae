//! Crash tests of unmodified programs. [`check`] checks one run against the rules. [`App`] crashes
//! a program, and has its recovery read what is left. [`Fuzz`] makes inputs for both.
//! [`OnFileSystem`] takes the test of an [`App`] into a guest, for programs with ordinary files.
//!
//! # Invariants
//!
//! - Natively, no model guesses what a file system does. Where a verdict would depend on an
//!   ordinary file or an unsynced name, the test gives no verdict, and names the file. A recovery
//!   of the image after the change shows whether the file matters.
//! - `crash app` compares every trace with the program's files, and confirms each broken promise by
//!   a second recovery, without a fork server.
//! - A worker's folder goes from one crash image to the next by the pages that differ, or that the
//!   recovery has written. The folder is compared with its image at growing intervals. Once a
//!   program has changed it unseen, it is written anew for each image.
//! - A server's operations end at its answers. The tracer notes each receive and send on a socket,
//!   so it needs to know no protocol.
//! - In a guest, a program is judged by the devices, and only explained by its system calls. So a
//!   call that ptrace misses cannot hide a fault. The reference states come from copies of the
//!   program's files in the same run, since no crash image has the page cache, and a second run may
//!   differ.
//! - In a guest, write-back is provoked and not modelled. One run shows one order, and an idle
//!   kernel has the kindest order. So another process syncs between the program's calls, and every
//!   crash image is still one that this file system has made.

mod app;
mod breaches;
mod check;
mod ending;
mod folder;
mod ledger;
mod other_files;
mod places;
mod suppress;

use pmbench_report::Report;

pub use app::{
    App, Counts, Fuzz, Limits, OnFileSystem, ReplayedCase, is_test_file, merge, replay,
    replay_case, standing, try_tracer,
};
pub use check::{Check, check};
pub use folder::stored_report;
pub use pmbench_tester::Progress;
pub use suppress::Baseline;

pub struct Concluded {
    pub report: Report,
    /// Why nothing could be judged, if so. The report says it too.
    pub obstacle: Option<String>,
}
