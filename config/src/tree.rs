//! A config as a tree of text values that remember where they were written.

use anyhow::{Result, anyhow};
use toml::de::{DeTable, DeValue};

#[derive(Clone, Debug)]
pub struct Node {
    /// `file:line`, or the `--set` argument.
    pub origin: String,
    pub(crate) value: Value,
}

#[derive(Clone, Debug)]
pub(crate) enum Value {
    /// Numbers and booleans are text too; the key decides what they mean.
    Text(String),
    List(Vec<Node>),
    Table(Vec<(String, Node)>),
}

impl Node {
    pub fn has(&self, key: &str) -> bool {
        self.get(key).is_some()
    }

    pub(crate) fn get(&self, key: &str) -> Option<&Self> {
        let Value::Table(entries) = &self.value else { return None };
        entries.iter().find(|(name, _)| name == key).map(|(_, node)| node)
    }
}

/// A line or a `--set` for a message, without its value if that may be a secret.
pub(crate) fn shown(setting: &str) -> String {
    let may_be_secret = ["pass", "pwd", "token", "secret", "url", "://"]
        .iter()
        .any(|word| setting.to_lowercase().contains(word));
    match setting.find(['=', ':']).or(setting.find(' ')) {
        Some(at) if may_be_secret => format!("{}…", &setting[..=at]),
        _ => setting.into(),
    }
}

pub fn parse(file: &str, text: &str) -> Result<Node> {
    let breaks: Vec<usize> = text.match_indices('\n').map(|(at, _)| at).collect();
    let line = |offset: usize| breaks.partition_point(|&at| at < offset);
    let origin = |offset| format!("{file}:{}", line(offset) + 1);
    let table = DeTable::parse(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let source = text.lines().nth(line(offset)).unwrap_or_default();
        let hint = hint(source);
        let source: String =
            shown(source.trim()).chars().filter(|c| !c.is_control()).take(100).collect();
        anyhow!("{}: {}\n    {source}\n  {hint}", origin(offset), error.message())
    })?;
    Ok(Node { origin: file.into(), value: convert(&DeValue::Table(table.into_inner()), &origin) })
}

/// For a line that is not TOML. Most come from pasting, or from fio's syntax.
fn hint(line: &str) -> String {
    let is_invisible =
        |&c: &char| !c.is_ascii() && c.is_whitespace() || "\u{200b}\u{feff}".contains(c);
    if let Some(invisible) = line.chars().find(is_invisible) {
        format!("the line holds the invisible character U+{:04X}; type it again", invisible as u32)
    } else if line.contains(['“', '”', '‘', '’']) {
        "use straight quotes (\")".into()
    } else if line.trim_start().starts_with("```") {
        "remove this Markdown fence".into()
    } else {
        "in TOML, text and sizes need quotes, as in bs = \"16k\"".into()
    }
}

/// Reads the value of a `--set`: TOML if it is, else the text as it stands.
pub(crate) fn parse_value(text: &str, origin: &str) -> Value {
    match DeValue::parse(text) {
        Ok(value) => convert(value.get_ref(), &|_| origin.to_owned()),
        Err(_) => Value::Text(text.into()),
    }
}

fn convert(value: &DeValue, origin: &dyn Fn(usize) -> String) -> Value {
    let node = |offset, value| Node { origin: origin(offset), value: convert(value, origin) };
    match value {
        DeValue::String(text) => Value::Text(text.to_string()),
        DeValue::Integer(number) => Value::Text(
            i128::from_str_radix(number.as_str(), number.radix())
                .map_or_else(|_| number.to_string(), |number| number.to_string()),
        ),
        DeValue::Float(number) => Value::Text(number.to_string()),
        DeValue::Boolean(flag) => Value::Text(flag.to_string()),
        DeValue::Datetime(time) => Value::Text(time.to_string()),
        DeValue::Array(items) => {
            Value::List(items.iter().map(|item| node(item.span().start, item.get_ref())).collect())
        }
        DeValue::Table(table) => {
            // In the order of the file, so that the first mistake is reported first.
            let mut entries: Vec<_> = table.iter().collect();
            entries.sort_by_key(|(key, _)| key.span().start);
            let entries = entries.into_iter().map(|(key, value)| {
                (key.get_ref().to_string(), node(key.span().start, value.get_ref()))
            });
            Value::Table(entries.collect())
        }
    }
}
