//! What the runner and the analysis must agree on: units, formulas, and the
//! files of a result folder.

pub mod formulas;
pub mod text;
pub mod units;

mod folder;
mod manifest;
mod rows;
mod warning;

pub use folder::{
    COUNTERS_FILE, ENERGY_FILE, MANIFEST_FILE, RUNS_FILE, Results, SAMPLES_FILE, read_rows,
};
pub use manifest::{
    Baseline, ConfigSource, FORMAT, JobFileSource, Machine, Manifest, Skipped, SkippedKind,
    TargetInfo,
};
pub use rows::{CounterRow, EnergyRow, Phase, Run, Sample, Status};
pub use warning::Warning;
