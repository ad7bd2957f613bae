//! Turns a trace into findings. The tester has a [`Subject`] recover the crash images of each
//! operation, and checks the states against the operation's [`Promise`]. The search strategies, the
//! verdicts and the explanation of a finding are here.
//!
//! # Invariants
//!
//! - This crate knows nothing of guests, file systems or programs.
//! - Whatever a search leaves out is counted in the test's coverage.

pub mod inspect;
pub mod stored;

mod blame;
mod breach;
mod checked;
mod clock;
mod explore;
mod judge;
mod options;
mod order;
mod point;
mod subject;

pub use checked::{Checked, Examined};
pub use clock::Clock;
pub use judge::{Test, check};
pub use options::{Options, Strategy};
pub use subject::{Isolation, Outcome, Progress, Promise, Recovery, Subject, Work};

#[cfg(test)]
mod tests;
