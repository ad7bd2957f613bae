//! What every reader of a config shares: the file as a tree of text, `--set`, typed access to a
//! table, and parsers for single values.
//!
//! # Invariants
//!
//! - The tree remembers where each value came from, so every error can name its place.
//! - `--set` edits the tree before any check, so files and options share one set of checks.
//! - Beyond how `--set` addresses a table, this crate does not know what a key means. The runner
//!   and the analysis each read their own tables, so a change in how results look never counts as a
//!   changed experiment.

pub mod values;

mod overrides;
mod section;
mod source;
mod stand_in;
mod tree;

pub use overrides::apply;
pub use section::{Keys, List, Section};
pub use source::{SWEEP_TABLES, has_key, read_bytes, read_source, toml_source, tree};
pub use stand_in::{STAND_IN, stand_in_setting, stand_in_tree};
pub use tree::{Node, parse};
