//! Finds which threads use which PM device through their mappings, and pins the threads that
//! overload a device. The method comes from chapter 6 of Lukas Werling's dissertation.
//!
//! ```text
//! perf records → attribution: device, instruction → ledger → reports, counter page
//!                                                 ↳ policy → pins
//! ```
//!
//! # Invariants
//!
//! - A share of time from the timer is never shown as bytes.
//! - CPU time alone can make a writer heavy, even when byte counts are available. An overloaded
//!   device gives each writer so little bandwidth that none would look heavy.
//! - The timer always runs, since it also brings the records of mappings and threads. So a process
//!   that lives for a millisecond is accounted after its end, from the files that it mapped.
//! - A thread's affinity is written to a journal before it is changed, so that a later accountant
//!   can restore it after a SIGKILL.

mod accountant;
mod attribution;
mod code;
mod events;
mod ledger;
mod options;
mod page;
mod pin;
mod policy;
mod report;

pub use accountant::Accountant;
pub use options::{Area, Options, Pinning, Source, parse_period};
use pmbench_host::Cpus;
pub use pmbench_perf::Scope;
use pmbench_perf::{Task, monotonic_ns};
pub use report::{Change, Gaps, NoticeKind, Report, Row};

const SECOND_NS: u64 = 1_000_000_000;
