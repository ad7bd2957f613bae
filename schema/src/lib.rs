//! What the runner and the analysis must agree on: units, formulas, and the files of a result
//! folder. It is a crate of its own because neither of the two may depend on the other.
//!
//! # Invariants
//!
//! - Each formula and each column is defined here, once.
//! - A new column goes at the end of its row, with a default for stored results.
//! - A value that was not measured is `None`, and an empty cell. It is never 0.

pub mod file;
pub mod formulas;
pub mod text;
pub mod units;

mod agreement;
mod folder;
mod history;
mod latency;
mod manifest;
mod parameter;
mod replace;
mod rows;
mod shard;
mod sheet;
mod warning;

pub use folder::{
    COUNTERS_FILE, ENERGY_FILE, HOSTS_FOLDER, LATENCY_FILE, MANIFEST_FILE, OUTPUT_FILE,
    PROFILE_FILE, RUNS_FILE, Results, SAMPLES_FILE, StoredRow, read_rows, read_runs,
};
pub use history::{History, VersionChange, Versions};
pub use latency::{Latency, LatencyBin};
pub use manifest::{
    Baseline, BusyProcess, ConfigSource, FORMAT, JobFileSource, Machine, Manifest, Original,
    Skipped, SkippedKind, TargetInfo,
};
pub use parameter::Parameter;
pub use replace::{replace_file, replace_with};
pub use rows::{
    CounterRow, Driver, EnergyRow, LatencyRow, OutputRow, Phase, ProfileKind, ProfileRow, Run,
    Sample, Status,
};
pub use shard::Shard;
pub use sheet::Sheet;
pub use warning::Warning;
