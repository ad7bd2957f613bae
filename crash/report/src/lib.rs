//! What crash tests have found, and the reports that are made of it: for the terminal, for
//! scripts, for a browser and for CI.

mod diff;
mod finding;
mod format;
mod report;
mod result;
mod summary;

pub use diff::diff;
pub use finding::{Finding, Location, Lost, Related, Severity, Step, TestCase};
pub use format::terminal::explain;
pub use report::{Kind, Report};
pub use result::{Coverage, Operation, Sampled, StateText, Status, TestResult, Verdict};
