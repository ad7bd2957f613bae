//! Small help with sentences.

pub(crate) use pmbench_schema::text::count as counted;

use std::collections::HashSet;
use std::fmt::Display;
use std::hash::Hash;

/// `a, b, c and 4 more`.
pub(crate) fn list(names: &[impl Display], limit: usize) -> String {
    let shown = names.iter().take(limit).map(ToString::to_string).collect::<Vec<_>>().join(", ");
    match names.len().saturating_sub(limit) {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}

/// Each item once, where it first appears.
pub(crate) fn distinct<T: Clone + Eq + Hash>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut seen = HashSet::new();
    items.into_iter().filter(|item| seen.insert(item.clone())).collect()
}

/// Without what neither XML nor a row of a table can hold.
pub(crate) fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'), " ")
}
