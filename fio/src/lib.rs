//! fio's job files and reports.
//!
//! A [`Script`] is the text of a job file, and a [`Job`] is one section with all that it inherits.
//! [`Files`] says what a job would touch, and a [`Translation`] is the job file that fio then gets.
//! [`Reports`] are what fio prints, and an [`Output`] is the report of one run.
//!
//! # Invariants
//!
//! - Nothing here knows of sweeps.
//! - The guard is an allow-list. fio has hundreds of options and gains more, so an option that is
//!   not known to be harmless counts as writing.
//! - fio gets only the paths that the guard has seen. pmbench writes the job file anew, with each
//!   path resolved, so no difference between the two parsers can lead fio elsewhere. A sandbox
//!   would also cover shell commands, but would need privileges, and would change the mounts that
//!   are measured.

pub mod installed;
pub mod units;

mod bandwidth_log;
mod data_files;
mod guard;
mod job;
mod place;
mod report;
mod script;
mod translate;

pub use bandwidth_log::BandwidthLog;
pub use data_files::{DataFile, Extent};
pub use guard::{Change, DeviceKind, Effect, Files, Folder, Named, device_kind};
pub use job::{Job, Limits, Work};
pub use place::Place;
pub use report::{JobReport, MAX_OUTPUT_BYTES, Output, Reports, Settings};
pub use script::{Script, Section, Setting};
pub use translate::{DONE, Placed, READY, REPORTING, Translation};
