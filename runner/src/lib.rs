//! Turns a sweep config into a result folder:
//! config → plan → targets → engines → store.

mod child;
mod config;
mod doctor;
mod engine;
mod host;
mod interrupt;
mod load;
mod measure;
mod placement;
mod plan;
mod random;
mod sensors;
mod store;
mod survey;
mod sweep;
mod sys;
mod target;
mod worker;

pub use config::Config;
pub use doctor::{Check, examine_machine};
pub use sweep::{Ending, Event, Options, Standing, Sweep};
pub use worker::{WORKER_COMMAND, worker_main};
