//! What every reader of a config shares: the file as a tree of text, `--set`,
//! typed access to a table, and parsers for single values. What the keys mean
//! is up to the crate that uses them.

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
