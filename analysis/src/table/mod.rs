//! The summary as a table, a file for each format.

pub(crate) mod csv;
pub(crate) mod terminal;
