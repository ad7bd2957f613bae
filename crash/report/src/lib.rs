//! What crash tests have found, and the reports on it: for the terminal, for scripts, for a browser
//! and for CI.
//!
//! # Invariants
//!
//! - A [`Finding`] is data: a [`Rule`], places, and [`Details`]. Merging, suppressing and replaying
//!   go by that data.
//! - A finding's sentences are made only when it is shown or stored, and nothing decides by them.
//!   So a message can be reworded without a change in behaviour. Files keep the sentences too, for
//!   scripts and for older releases.
//! - A summary names everything that was left unchecked.

mod cause;
mod diff;
mod finding;
mod format;
mod report;
mod result;
mod rule;
mod summary;
#[cfg(test)]
mod tests;
mod wording;

pub use diff::diff;
pub use finding::details::{
    BadRead, BrokenPromise, Damage, Details, FileChange, FileUsage, ReadFault, Window,
};
pub use finding::place::{Frame, Location, Related, Role};
pub use finding::story::{Advice, Call, Fate, Story, WriteBack};
pub use finding::{Finding, LaterCrash, LossReason, Lost, Step, TestCase};
pub use format::terminal::explain;
pub use report::{Kind, Report};
pub use result::{Coverage, Operation, Sampled, StateText, Status, TestResult, Verdict};
pub use rule::{Rule, Severity};
