//! From a trace to findings: it has a [`Subject`] recover the crash images of each
//! operation, and holds the states against the operation's [`Promise`].
//! It knows nothing of guests or of file systems.

pub mod inspect;
pub mod report;

mod blame;
mod explore;
mod findings;
mod judge;
mod subject;

pub use explore::{Options, Strategy};
pub use findings::{
    Coverage, Finding, Location, Lost, Operation, Sampled, Severity, StateText, Status, TestResult,
    Verdict,
};
pub use judge::{Checked, check, diff};
pub use subject::{Isolation, Outcome, Promise, Recovery, Subject};

#[cfg(test)]
mod tests;
