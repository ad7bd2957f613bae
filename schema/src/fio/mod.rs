//! fio's numbers and its JSON output, which the runner and the analysis both read.

pub mod units;

mod output;

pub use output::{Job, MAX_OUTPUT_BYTES, Output};
