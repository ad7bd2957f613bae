//! The rules that need no comparison of states. `docs/reference/crash/rules.md` defines them.
//!
//! [`Heuristics`] hint at misuse in any trace, [`run`] judges one run of a program, and [`failure`]
//! judges what a recovery reads after a crash.
//!
//! # Invariants
//!
//! - No rule decides for itself when a store is persistent; all ask `pmbench-model`.
//! - Robustness compares values, and not stores. PSan bounds a crash by the stores that are read,
//!   and so can report a word that was set and cleared again. The least cut that gives the same
//!   values does not.

pub mod failure;
pub mod run;

#[cfg(test)]
mod agreement;
mod heuristics;
mod ranges;
#[cfg(test)]
mod testing;

use pmbench_trace::{Record, Stack};

pub use heuristics::{Heuristics, Match};

/// An event of a trace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Place {
    pub event: u64,
    pub stack: Stack,
}

impl From<&Record<'_>> for Place {
    fn from(record: &Record) -> Self {
        Self { event: record.number, stack: record.stack }
    }
}
