//! fio's job files and reports. Nothing here knows of sweeps.
//!
//! A [`Script`] is the text of a job file, and a [`Job`] is one section with all that it inherits.

mod job;
mod script;

pub use job::{Job, Limits};
pub use script::{Script, Section, Setting};
