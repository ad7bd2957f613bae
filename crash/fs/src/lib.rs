//! Crash-tests an unmodified file system, after Suvi (Werling, 2026): one guest
//! traces each test, and warm guests recover its crash images.

mod campaign;
mod config;
mod folder;
mod guest;
mod lab;
mod media;
mod merge;
mod promise;
mod record;
mod replay;
mod suite;

use std::time::Duration;

use pmbench_report::TestResult;

pub use campaign::{Campaign, Request, stored_report};
pub use config::is_config;
pub use merge::{merge, standing};
pub use replay::replay;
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
    /// A guest that recovers images.
    Booted {
        took: Duration,
    },
    /// An image, from its loading to its outcome.
    Recovered {
        took: Duration,
    },
    Finished {
        done: usize,
        total: usize,
        result: &'a TestResult,
    },
}
