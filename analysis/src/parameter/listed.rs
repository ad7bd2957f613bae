//! The values of a sweep's own parameter, which only its manifest knows.

use std::collections::{HashMap, HashSet};

use anyhow::{Context, Result};
use pmbench_config::values::suggest;

use super::{Value, parse_amount};
use crate::words::{distinct, printable};

#[derive(Debug)]
pub(crate) struct Listed {
    /// Each spelling, in the order of the configs.
    spellings: Vec<String>,
    values: HashMap<String, Value>,
    pub(super) is_numeric: bool,
}

impl Listed {
    /// `lists` has the values of each sweep that has the parameter.
    pub(super) fn new(lists: &[&[String]]) -> Self {
        let spellings = distinct(lists.iter().copied().flatten().cloned());
        let is_numeric = lists.iter().all(|list| has_distinct_amounts(list));
        let values = if is_numeric { amounts(&spellings) } else { choices(&spellings) };
        Self { spellings, values, is_numeric }
    }

    pub(super) fn value(&self, text: &str) -> Option<&Value> {
        self.values.get(text)
    }

    pub(super) fn spellings(&self) -> impl Iterator<Item = &str> {
        self.spellings.iter().map(String::as_str)
    }

    /// A value that a user asks for, in any spelling of its number.
    pub(super) fn parse(&self, text: &str) -> Result<Value> {
        let amount = parse_amount(text).filter(|_| self.is_numeric);
        let is_equal = |value: &&Value| amount.is_some() && value.number() == amount;
        let found = self.value(text).or_else(|| self.values.values().find(is_equal));
        found.cloned().with_context(|| {
            let known = Vec::from_iter(self.spellings());
            format!("{text:?} is unknown; {}", suggest(text, &known))
        })
    }
}

/// If one sweep has both `1.1` and `1.10`, they are names, and must stay apart.
fn has_distinct_amounts(list: &[String]) -> bool {
    let mut seen = HashSet::new();
    // Adding zero takes the sign from −0.
    list.iter().all(|text| parse_amount(text).is_some_and(|n| seen.insert((n + 0.0).to_bits())))
}

/// The `4k` of one sweep is the `4096` of another.
fn amounts(spellings: &[String]) -> HashMap<String, Value> {
    let mut numbered =
        Vec::from_iter(spellings.iter().filter_map(|text| Some((parse_amount(text)?, text))));
    numbered.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut values = HashMap::new();
    for (rank, equals) in numbered.chunk_by(|a, b| a.0 == b.0).enumerate() {
        let value = Value::Amount { rank, text: printable(equals[0].1) };
        values.extend(equals.iter().map(|&(_, text)| (text.clone(), value.clone())));
    }
    values
}

fn choices(spellings: &[String]) -> HashMap<String, Value> {
    let choice = |(rank, text): (usize, &String)| {
        (text.clone(), Value::Choice { rank, text: printable(text) })
    };
    spellings.iter().enumerate().map(choice).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listed(lists: &[&[&str]]) -> Listed {
        let lists = lists.iter().map(|list| Vec::from_iter(list.iter().map(|&text| text.into())));
        let lists: Vec<Vec<String>> = lists.collect();
        Listed::new(&Vec::from_iter(lists.iter().map(Vec::as_slice)))
    }

    #[test]
    fn numbers_and_sizes_are_ordered_by_size_and_words_as_in_the_config() {
        let sizes = listed(&[&["1m", "512", "4k"], &["4096"]]);
        assert!(sizes.value("512") < sizes.value("4k") && sizes.value("4k") < sizes.value("1m"));
        assert_eq!(sizes.value("4096"), sizes.value("4k"));
        assert_eq!(sizes.parse("1MiB").unwrap().number(), Some(1_048_576.0));

        let words = listed(&[&["sqlite", "rocksdb", "7"]]);
        assert!(!words.is_numeric && words.value("sqlite") < words.value("rocksdb"));
        assert!(words.parse("sqlit").unwrap_err().to_string().contains("`sqlite`"));
    }

    #[test]
    fn two_values_of_one_sweep_never_become_one() {
        let versions = listed(&[&["1.1", "1.10"]]);
        assert!(!versions.is_numeric);
        assert_ne!(versions.value("1.1"), versions.value("1.10"));
    }
}
