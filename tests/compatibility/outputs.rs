//! What a user's script may rely on in the files that pmbench writes. As text:
//!
//! ```text
//! [sweep/runs.csv]               the file exists
//! columns run,target             its first columns, in this order
//! value status = ok              a row or a field has this name as its value
//! [sweep/manifest.json]
//! field finished: null|string    the field exists, and has one of these types
//! ```

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde_json::Value;

/// The columns and fields whose values are names that a script may match on, rather than
/// measurements or sentences.
const NAMING_FIELDS: &str = "bytes_source channel counter engine kind level mapping medium metric \
                             phase rule ruleId severity status type unit verdict";

/// By the path of each file.
#[derive(Default)]
pub(crate) struct Outputs(BTreeMap<String, Shape>);

#[derive(Default)]
struct Shape {
    columns: Vec<String>,
    /// The types of each field, by a path such as `findings[].location.line`.
    fields: BTreeMap<String, BTreeSet<String>>,
    /// Each is written `PATH = NAME`.
    values: BTreeSet<String>,
}

impl Outputs {
    pub(crate) fn of_files(files: &BTreeMap<String, Vec<u8>>) -> Self {
        Self(files.iter().map(|(path, bytes)| (path.clone(), Shape::of(path, bytes))).collect())
    }

    pub(crate) fn parse(text: &str) -> Self {
        let mut outputs = Self::default();
        let mut path = "";
        for line in text.lines() {
            if line.starts_with('[') {
                path = line.trim_matches(['[', ']']);
            }
            let shape = outputs.0.entry(path.into()).or_default();
            match line.split_once(' ') {
                Some(("columns", names)) => shape.columns = split(names, ','),
                Some(("value", value)) => drop(shape.values.insert(value.into())),
                Some(("field", field)) => {
                    let (name, types) = field.rsplit_once(": ").expect(line);
                    shape.fields.insert(name.into(), split(types, '|'));
                }
                _ => assert!(line.starts_with('['), "{line:?} is no promise"),
            }
        }
        outputs
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// What `promised` has and these lack. Additions break nothing.
    pub(crate) fn breaks(&self, promised: &Self) -> Vec<String> {
        let mut breaks = Vec::new();
        for (path, promised) in &promised.0 {
            let lacking = match self.0.get(path) {
                Some(shape) => shape.breaks(promised),
                None => vec!["the file".into()],
            };
            breaks.extend(lacking.iter().map(|what| format!("{path}: {what}")));
        }
        breaks
    }
}

fn split<Parts: FromIterator<String>>(text: &str, separator: char) -> Parts {
    text.split(separator).map(String::from).collect()
}

fn either(types: &BTreeSet<String>) -> String {
    Vec::from_iter(types.iter().cloned()).join("|")
}

impl Shape {
    fn of(path: &str, bytes: &[u8]) -> Self {
        let mut shape = Self::default();
        let text = String::from_utf8_lossy(bytes);
        let json = |text: &str| serde_json::from_str::<Value>(text).expect(path);
        match path.rsplit('.').next() {
            Some("csv") => shape.add_table(bytes),
            Some("json" | "sarif") => shape.add_json("", &json(&text)),
            Some("jsonl") => {
                for line in text.lines().map(json) {
                    // Each type of line has its own fields.
                    shape.add_json(line["type"].as_str().unwrap_or_default(), &line);
                }
            }
            Some("xml") => shape.add_xml(&roxmltree::Document::parse(&text).expect(path)),
            _ => {}
        }
        shape
    }

    fn add_table(&mut self, bytes: &[u8]) {
        let mut reader = csv::Reader::from_reader(bytes);
        let columns = Vec::from_iter(reader.headers().unwrap().iter().map(String::from));
        for row in reader.records().map(Result::unwrap) {
            for (column, cell) in columns.iter().zip(&row) {
                self.add_value(column, cell);
            }
        }
        self.columns = columns;
    }

    fn add_json(&mut self, path: &str, value: &Value) {
        let kind = match value {
            Value::Null => "null",
            Value::Bool(_) => "boolean",
            Value::Number(number) if number.is_f64() => "number",
            Value::Number(_) => "integer",
            Value::String(text) => {
                self.add_value(path, text);
                "string"
            }
            Value::Array(items) => {
                for item in items {
                    self.add_json(&format!("{path}[]"), item);
                }
                "array"
            }
            Value::Object(fields) => {
                for (name, field) in fields {
                    self.add_json(format!("{path}.{name}").trim_start_matches('.'), field);
                }
                "object"
            }
        };
        if !path.is_empty() {
            self.add_field(path.into(), kind);
        }
    }

    fn add_xml(&mut self, document: &roxmltree::Document) {
        for element in document.descendants().filter(roxmltree::Node::is_element) {
            let tag = element.tag_name().name();
            self.add_field(tag.into(), "element");
            for attribute in element.attributes() {
                self.add_field(format!("{tag}.{}", attribute.name()), "attribute");
            }
        }
    }

    fn add_field(&mut self, path: String, kind: &str) {
        self.fields.entry(path).or_default().insert(kind.into());
    }

    fn add_value(&mut self, path: &str, text: &str) {
        let field = path.rsplit('.').next().unwrap_or_default();
        if !text.is_empty() && NAMING_FIELDS.split(' ').any(|naming| naming == field) {
            self.values.insert(format!("{path} = {text}"));
        }
    }

    fn breaks(&self, promised: &Self) -> Vec<String> {
        let mut breaks = Vec::new();
        let mut places = promised.columns.iter().enumerate();
        if let Some((at, name)) = places.find(|&(at, name)| self.columns.get(at) != Some(name)) {
            breaks.push(format!("`{name}` as column {}; add new columns at the end", at + 1));
        }
        for (path, allowed) in &promised.fields {
            // The type of a field that was only ever null is not known.
            let is_open = allowed.iter().all(|kind| kind == "null");
            match self.fields.get(path) {
                None => breaks.push(format!("the field `{path}`")),
                Some(types) if is_open || types.is_subset(allowed) => {}
                Some(types) => breaks.push(format!(
                    "the field `{path}` as {}; it is {}",
                    either(allowed),
                    either(types)
                )),
            }
        }
        breaks.extend(promised.values.difference(&self.values).cloned());
        breaks
    }
}

impl fmt::Display for Outputs {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for (path, shape) in &self.0 {
            writeln!(out, "[{path}]")?;
            if !shape.columns.is_empty() {
                writeln!(out, "columns {}", shape.columns.join(","))?;
            }
            for (path, types) in &shape.fields {
                writeln!(out, "field {path}: {}", either(types))?;
            }
            for value in &shape.values {
                writeln!(out, "value {value}")?;
            }
        }
        Ok(())
    }
}

#[test]
fn additions_pass_and_every_other_change_breaks() {
    let outputs = |table: &str, json: &str| {
        Outputs::of_files(&[("t.csv".into(), table.into()), ("j.json".into(), json.into())].into())
    };
    let (table, json) = ("run,status\n1,ok\n", r#"{"all": [{"rule": "a", "count": 1}]}"#);
    let promised = Outputs::parse(&outputs(table, json).to_string());
    let count_breaks = |table: &str, json: &str| outputs(table, json).breaks(&promised).len();

    let larger = r#"{"all": [{"rule": "a", "count": 2, "new": true}, {"rule": "b"}], "more": 1}"#;
    assert_eq!(count_breaks("run,status,new\n1,ok,x\n2,other,y\n", larger), 0);
    for changed in ["run,new,status\n1,x,ok\n", "status\nok\n", "run,status\n1,fine\n"] {
        assert_eq!(count_breaks(changed, json), 1, "{changed}");
    }
    for (old, new) in [("count", "number"), ("1", "\"1\""), ("1", "null"), ("\"a\"", "\"b\"")] {
        assert_eq!(count_breaks(table, &json.replace(old, new)), 1, "{new}");
    }
    assert_eq!(Outputs::default().breaks(&promised).len(), 2);
}
