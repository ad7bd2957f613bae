//! Small help with sentences and lists.

pub(crate) use pmbench_schema::text::count as counted;

use std::collections::{HashMap, HashSet};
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

/// `a, b and c`.
pub(crate) fn enumeration(items: &[String]) -> String {
    match items {
        [others @ .., last] if !others.is_empty() => format!("{} and {last}", others.join(", ")),
        _ => items.concat(),
    }
}

/// `text` must start with a word of ours, since a user's name must keep its case.
pub(crate) fn capitalized(mut text: String) -> String {
    if let Some(initial) = text.get_mut(..1) {
        initial.make_ascii_uppercase();
    }
    text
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

/// Numbers items from 0, in the order in which they first appear.
#[derive(Clone)]
pub(crate) struct Numbering<T>(HashMap<T, usize>);

impl<T> Default for Numbering<T> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<T: Eq + Hash> Numbering<T> {
    pub(crate) fn number_of(&mut self, item: T) -> usize {
        let next = self.0.len();
        *self.0.entry(item).or_insert(next)
    }

    /// Each item at the index of its number.
    pub(crate) fn into_items(self) -> Vec<T> {
        let mut numbered = Vec::from_iter(self.0);
        numbered.sort_by_key(|(_, number)| *number);
        numbered.into_iter().map(|(item, _)| item).collect()
    }
}
