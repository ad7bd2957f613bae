//! fio's job files and reports. Nothing here knows of sweeps.
//!
//! A [`Script`] is the text of a job file, and a [`Job`] is one section with all that it inherits.
//! [`Files`] says what a job would touch, and a [`Translation`] is the job file that fio then gets.
//! [`Output`] is what fio reports.

pub mod installed;
pub mod units;

mod guard;
mod job;
mod output;
mod script;
mod translate;

pub use guard::{Change, DeviceKind, Effect, Files, Folder, Named, device_kind};
pub use job::{Job, Limits};
pub use output::{JobReport, MAX_OUTPUT_BYTES, Output};
pub use script::{Script, Section, Setting};
pub use translate::{DONE, Placed, READY, REPORTING, Translation};
