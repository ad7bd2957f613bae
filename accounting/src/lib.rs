//! Which threads use which PM device through their mappings, and the pinning of those that
//! overload one. The method is that of chapter 6 of Lukas Werling's dissertation.
//!
//! ```text
//! pmbench-perf gives records → books: device, instruction → ledger → reports, page
//!                                                         ↳ policy → pins
//! ```

mod accountant;
mod books;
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
pub use report::{Change, Gaps, Happening, Report, Row};

const SECOND_NS: u64 = 1_000_000_000;
