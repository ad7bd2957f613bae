//! Which threads use which PM device through their mappings, and the pinning of those that
//! overload one. The method is that of chapter 6 of Lukas Werling's dissertation.
//!
//! ```text
//! perf: ring buffers → records → books: device, instruction → ledger → reports, page
//!                                                           ↳ policy → pins
//! ```

mod accountant;
mod books;
mod code;
mod ledger;
mod options;
mod page;
mod perf;
mod pin;
mod policy;
mod report;

pub use accountant::Accountant;
pub use options::{Area, Options, Pinning, Scope, Source, parse_period};
use pmbench_host::Cpus;
pub use report::{Change, Gaps, Happening, Report, Row};

/// A thread.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
struct Task {
    pid: i32,
    tid: i32,
}

/// The clock of all samples.
fn monotonic_ns() -> u64 {
    let now = nix::time::ClockId::CLOCK_MONOTONIC.now();
    now.map_or(0, |now| std::time::Duration::from(now).as_nanos() as u64)
}

const SECOND_NS: u64 = 1_000_000_000;
