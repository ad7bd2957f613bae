//! A fuzzer after PMFuzz (Liu et al., ASPLOS 2021), for anything that changes a persistent image.
//!
//! A [`Fuzzer`] runs the loop, and keeps what it learns in a [`Campaign`]. The caller supplies an
//! [`Executor`], which runs, traces and crashes an input, and may have a grammar to mutate by. The
//! caller's [`Triage`] says which findings are the same, and which to minimize.
//!
//! # Invariants
//!
//! - This crate knows nothing of what it runs, and never looks into a finding.
//! - Each worker has its own executor, so that an executor can keep a guest or a server alive.
//! - The corpus' files only grow, so a campaign resumes after a SIGKILL.
//!
//! The fuzzer does not use LibAFL, whose executors, corpora and schedulers assume that a case is
//! only an input. Here a case is an input and a node in a tree of images. LibAFL's byte mutations
//! alone would cost 33 packages.

mod campaign;
mod corpus;
mod coverage;
mod delta;
mod executor;
mod explorer;
mod fuzzer;
mod guess;
mod havoc;
mod minimize;
mod mutate;
mod queue;
mod schedule;
mod worker;

pub use campaign::{Campaign, Concern, Counts, Found, Tested, Triage};
pub use corpus::{Case, Corpus, CrashPoint, ImageId, Input, ROOT, Step};
pub use coverage::{Feature, Path, Priority};
pub use executor::{
    Block, Completed, Constant, Ending, Executor, FailurePoint, Pause, Purpose, Run, TestFinding,
    TestReport, Trace, Wanted,
};
pub use fuzzer::{Fuzzer, Limits, Options};
pub use worker::shows_again;
