//! The summary as a table, a file for each format.

mod counters;
pub(crate) mod csv;
pub(crate) mod terminal;
