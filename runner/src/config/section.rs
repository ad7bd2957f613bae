//! Typed access to one table of the config, with errors that say where.

use std::fmt::Display;

use anyhow::{Context, Error, Result, anyhow, bail, ensure};

use super::tree::{Node, Value};
use super::values::suggest;

const MAX_LIST: usize = 1024;

/// A table's title and the keys that it takes.
pub(super) struct Keys(pub(super) &'static str, pub(super) &'static [&'static str]);

const TABLES: [&Keys; 5] = [
    &super::KEYS,
    &super::workload::KEYS,
    &super::method::KEYS,
    &super::target::KEYS,
    &super::collector::KEYS,
];

/// Names from fio and elsewhere that are too far from ours for a spelling match.
const OTHER_NAMES: [(&str, &str); 10] = [
    ("blocksize", "bs"),
    ("block_size", "bs"),
    ("readwrite", "rw"),
    ("ioengine", "engine"),
    ("threads", "numjobs"),
    ("numa_cpu_nodes", "numa"),
    ("time_based", "runtime"),
    ("filesystem", "fs"),
    ("username", "user"),
    ("insecure", "verify_tls"),
];

pub(super) struct Section<'a> {
    keys: &'static Keys,
    origin: &'a str,
    entries: &'a [(String, Node)],
}

impl<'a> Section<'a> {
    pub(super) fn new(node: &'a Node, keys: &'static Keys) -> Result<Self> {
        let Keys(title, known) = keys;
        let Value::Table(entries) = &node.value else {
            bail!("{}: write this as a table that starts with {title}", node.origin);
        };
        for (key, node) in entries {
            if !known.contains(&key.as_str()) {
                bail!("{}: unknown key {key:?} in {title}; {}", node.origin, advice(key, keys));
            }
        }
        Ok(Self { keys, origin: &node.origin, entries })
    }

    fn node(&self, key: &str) -> Option<&'a Node> {
        debug_assert!(self.keys.1.contains(&key), "{key} is not declared");
        self.entries.iter().find(|(name, _)| name == key).map(|(_, node)| node)
    }

    pub(super) fn has(&self, key: &str) -> bool {
        self.node(key).is_some()
    }

    /// Where `key` stands or, without it, where the table starts.
    pub(super) fn origin(&self, key: &str) -> &'a str {
        self.node(key).map_or(self.origin, |node| &node.origin)
    }

    pub(super) fn error(&self, key: &str, message: impl Display) -> Error {
        anyhow!("{}: {message}", self.origin(key))
    }

    /// A table that may be left out.
    pub(super) fn table(&self, key: &str, keys: &'static Keys) -> Result<Self> {
        match self.node(key) {
            Some(node) => Self::new(node, keys),
            None => Ok(Self { keys, origin: self.origin, entries: &[] }),
        }
    }

    /// The tables of `[[key]]`, unchecked.
    pub(super) fn tables(&self, key: &str) -> Result<&'a [Node]> {
        match self.node(key).map(|node| &node.value) {
            None => Ok(&[]),
            Some(Value::List(items)) => Ok(items),
            Some(_) => Err(self.error(key, format!("write [[{key}]], with two pairs of brackets"))),
        }
    }

    pub(super) fn get<T>(&self, key: &str, parse: impl Fn(&str) -> Result<T>) -> Result<Option<T>> {
        self.node(key).map(|node| scalar(key, node, &parse)).transpose()
    }

    pub(super) fn require<T>(&self, key: &str, parse: impl Fn(&str) -> Result<T>) -> Result<T> {
        self.get(key, parse)?
            .ok_or_else(|| self.error(key, format!("{} needs `{key}`", self.keys.0)))
    }

    /// One value or a list of different ones.
    pub(super) fn list<T: PartialEq>(
        &self,
        key: &str,
        parse: impl Fn(&str) -> Result<T>,
    ) -> Result<Option<Vec<T>>> {
        let Some(Node { value: Value::List(items), origin }) = self.node(key) else {
            return Ok(self.get(key, parse)?.map(|value| vec![value]));
        };
        ensure!(
            (1..=MAX_LIST).contains(&items.len()),
            "{origin}: `{key}` lists {} values; give at least 1, and the limit is {MAX_LIST}",
            items.len()
        );
        let mut values = Vec::new();
        for item in items {
            let value = scalar(key, item, &parse)?;
            ensure!(
                !values.contains(&value),
                "{}: `{key}` lists a value twice; to repeat runs, set `sweep.repetitions`",
                item.origin
            );
            values.push(value);
        }
        Ok(Some(values))
    }
}

fn scalar<T>(key: &str, node: &Node, parse: &impl Fn(&str) -> Result<T>) -> Result<T> {
    let Value::Text(text) = &node.value else {
        bail!("{}: `{key}` takes a single value here, not a list or table", node.origin);
    };
    parse(text).with_context(|| format!("{}: bad `{key}`", node.origin))
}

fn advice(key: &str, here: &Keys) -> String {
    if ["password", "pass", "token", "secret"].contains(&key) {
        return "the config is stored with the results, so use `password_env` or `password_file`"
            .into();
    }
    let meant = OTHER_NAMES.iter().find(|(other, _)| *other == key).map_or(key, |&(_, ours)| ours);
    match TABLES.iter().find(|table| table.1.contains(&meant)) {
        _ if here.1.contains(&meant) => format!("did you mean `{meant}`?"),
        Some(Keys(title, _)) => format!("`{meant}` belongs in {title}"),
        None => suggest(key, here.1),
    }
}
