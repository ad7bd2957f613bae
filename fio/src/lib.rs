//! fio's job files and reports. Nothing here knows of sweeps.
//!
//! A [`Script`] is the text of a job file, and a [`Job`] is one section with all that it inherits.
//! [`Files`] says what a job would touch, and a [`Translation`] is the job file that fio then gets.
//! [`Reports`] are what fio prints, and an [`Output`] is that of one run.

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
