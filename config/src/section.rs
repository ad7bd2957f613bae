//! Typed access to one table of the config, with errors that say where.

use std::fmt::Display;

use anyhow::{Context, Error, Result, anyhow, bail, ensure};

use crate::tree::{Node, Value};

const MAX_LIST: usize = 1024;

/// A table's title, the keys that it takes, and the advice for any other key.
/// A table that lists no keys takes any, and its reader goes through [`Section::names`].
pub struct Keys(pub &'static str, pub &'static [&'static str], pub fn(&str, &Keys) -> String);

/// One key of a table whose keys are the user's own.
pub struct List<'a, T> {
    pub key: &'a str,
    pub origin: &'a str,
    pub values: Vec<T>,
}

pub struct Section<'a> {
    keys: &'static Keys,
    origin: &'a str,
    entries: &'a [(String, Node)],
}

impl<'a> Section<'a> {
    pub fn new(node: &'a Node, keys: &'static Keys) -> Result<Self> {
        let Keys(title, known, advice) = keys;
        let Value::Table(entries) = &node.value else {
            bail!("{}: write this as a table that starts with {title}", node.origin);
        };
        for (key, node) in entries {
            if !known.is_empty() && !known.contains(&key.as_str()) {
                bail!("{}: unknown key {key:?} in {title}; {}", node.origin, advice(key, keys));
            }
        }
        Ok(Self { keys, origin: &node.origin, entries })
    }

    fn node(&self, key: &str) -> Option<&'a Node> {
        let known = self.keys.1;
        debug_assert!(known.is_empty() || known.contains(&key), "{key} is not declared");
        self.entries.iter().find(|(name, _)| name == key).map(|(_, node)| node)
    }

    /// The keys that the table has.
    pub fn names(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.entries.iter().map(|(name, _)| name.as_str())
    }

    pub fn has(&self, key: &str) -> bool {
        self.node(key).is_some()
    }

    /// Where `key` stands or, without it, where the table starts.
    pub fn origin(&self, key: &str) -> &'a str {
        self.node(key).map_or(self.origin, |node| &node.origin)
    }

    pub fn error(&self, key: &str, message: impl Display) -> Error {
        anyhow!("{}: {message}", self.origin(key))
    }

    /// A table that may be left out.
    pub fn table(&self, key: &str, keys: &'static Keys) -> Result<Self> {
        match self.node(key) {
            Some(node) => Self::new(node, keys),
            None => Ok(Self { keys, origin: self.origin, entries: &[] }),
        }
    }

    /// The tables of `[[key]]`, unchecked.
    pub fn tables(&self, key: &str) -> Result<&'a [Node]> {
        match self.node(key).map(|node| &node.value) {
            None => Ok(&[]),
            Some(Value::List(items)) => Ok(items),
            Some(_) => Err(self.error(key, format!("write [[{key}]], with two pairs of brackets"))),
        }
    }

    /// A table whose keys are the user's own, such as names of targets.
    pub fn map<T>(
        &self,
        key: &str,
        parse: impl Fn(&str) -> Result<T>,
    ) -> Result<Vec<(&'a str, T)>> {
        let entry =
            |(name, node): &'a (String, Node)| Ok((name.as_str(), scalar(name, node, &parse)?));
        match self.node(key).map(|node| &node.value) {
            None => Ok(Vec::new()),
            Some(Value::Table(entries)) => entries.iter().map(entry).collect(),
            Some(_) => Err(self.error(key, format!("write {key} = {{ NAME = \"…\" }}"))),
        }
    }

    /// Like [`Self::map`], but each key has one value or a list of different ones.
    pub fn lists<T: PartialEq>(
        &self,
        key: &str,
        parse: impl Fn(&str) -> Result<T>,
    ) -> Result<Vec<List<'a, T>>> {
        let list = |(key, node): &'a (String, Node)| {
            let values = self.values_of(key, node, &parse, false)?;
            Ok(List { key, origin: &node.origin, values })
        };
        match self.node(key).map(|node| &node.value) {
            None => Ok(Vec::new()),
            Some(Value::Table(entries)) => entries.iter().map(list).collect(),
            Some(_) => Err(self.error(key, format!("write {key} = {{ NAME = [\"…\"] }}"))),
        }
    }

    pub fn get<T>(&self, key: &str, parse: impl Fn(&str) -> Result<T>) -> Result<Option<T>> {
        self.node(key).map(|node| scalar(key, node, &parse)).transpose()
    }

    pub fn require<T>(&self, key: &str, parse: impl Fn(&str) -> Result<T>) -> Result<T> {
        self.get(key, parse)?
            .ok_or_else(|| self.error(key, format!("{} needs `{key}`", self.keys.0)))
    }

    /// One value or a list of different ones.
    pub fn list<T: PartialEq>(
        &self,
        key: &str,
        parse: impl Fn(&str) -> Result<T>,
    ) -> Result<Option<Vec<T>>> {
        self.node(key).map(|node| self.values_of(key, node, &parse, false)).transpose()
    }

    /// One value or a list, in which a value may come again.
    pub fn sequence<T: PartialEq>(
        &self,
        key: &str,
        parse: impl Fn(&str) -> Result<T>,
    ) -> Result<Option<Vec<T>>> {
        self.node(key).map(|node| self.values_of(key, node, &parse, true)).transpose()
    }

    fn values_of<T: PartialEq>(
        &self,
        key: &str,
        node: &Node,
        parse: &impl Fn(&str) -> Result<T>,
        may_repeat: bool,
    ) -> Result<Vec<T>> {
        let Node { value: Value::List(items), origin } = node else {
            return Ok(vec![scalar(key, node, parse)?]);
        };
        ensure!(
            (1..=MAX_LIST).contains(&items.len()),
            "{origin}: `{key}` lists {} values; give at least 1, and the limit is {MAX_LIST}",
            items.len()
        );
        let mut values = Vec::new();
        for item in items {
            let value = scalar(key, item, parse)?;
            ensure!(
                may_repeat || !values.contains(&value),
                "{}: `{key}` lists a value twice; {}",
                item.origin,
                if self.keys.0 == "[workload]" {
                    "to repeat runs, set `sweep.repetitions`"
                } else {
                    "remove one"
                }
            );
            values.push(value);
        }
        Ok(values)
    }
}

fn scalar<T>(key: &str, node: &Node, parse: &impl Fn(&str) -> Result<T>) -> Result<T> {
    let Value::Text(text) = &node.value else {
        bail!("{}: `{key}` takes a single value here, not a list or table", node.origin);
    };
    parse(text).with_context(|| format!("{}: bad `{key}`", node.origin))
}
