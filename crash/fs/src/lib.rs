//! `pmbench crash fs`: the tests of a file system (built-in, scripted, generated and fuzzed), its
//! promises, and their result folder. The method follows Suvi (Werling, 2026): one guest traces
//! each test, and other guests recover its crash images.
//!
//! # Invariants
//!
//! - A recovered state is also compared with what the running system showed. Counting states alone
//!   would pass a file system that stores nothing.
//! - Each test is stored when it ends, so that a resume or a merge needs only the result folder.

mod campaign;
mod checker;
mod folder;
mod fuzz;
mod merge;
mod promise;
mod recoverer;
mod replay;
mod report;
mod suite;

use pmbench_crash_guest::Times;
use pmbench_report::TestResult;

pub use campaign::{Campaign, Request};
pub use fuzz::Fuzz;
pub use merge::{merge, standing};
pub use replay::replay;
pub use report::stored_report;
pub use suite::Ace;

/// Called from several threads.
pub type Show<'a> = &'a (dyn Fn(Progress) + Sync);

pub enum Progress<'a> {
    Started {
        done: usize,
        total: usize,
        /// Says so if this resume, or an earlier one, has changed a version.
        version_changes: Option<String>,
    },
    /// A further crash image has been recovered.
    Recovered,
    Finished {
        done: usize,
        total: usize,
        result: &'a TestResult,
    },
    /// From time to time, with `--fuzz`.
    Fuzzed(&'a pmbench_fuzz::Counts),
    Ended(Times),
}
