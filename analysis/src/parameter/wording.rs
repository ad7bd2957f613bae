//! A setting in words, for titles, headings and legends.

use super::{Parameter, Value, key};
use crate::words::counted;

impl Parameter {
    /// For the middle of a sentence: `jobs`, `block size`, `iodepth`.
    pub(crate) fn noun(&self) -> String {
        match self.key.as_str() {
            key::NUMJOBS | key::BS | key::SIZE | key::RW => self.label.to_lowercase(),
            key => key.into(),
        }
    }

    /// For the middle of a sentence, after "with": `4 jobs`, `direct I/O`, `iodepth 8`.
    pub(crate) fn phrase(&self, value: &Value) -> String {
        let count = value.number().unwrap_or(0.0) as usize;
        let word = value.to_string();
        match (self.key.as_str(), word.as_str()) {
            (key::NUMJOBS, _) => counted(count, "job"),
            (key::BS, _) => format!("{value} blocks"),
            (key::SIZE, _) => format!("{value} per job"),
            (key::RWMIXREAD, _) => format!("{value}% reads"),
            (key::RUNTIME, _) => format!("runs of {value}"),
            (key::RAMP_TIME, _) => format!("a ramp of {value}"),
            (key::NUMA, _) if value.number().is_some() => format!("jobs on node {value}"),
            (key::NUMA, "any") => "jobs on any node".into(),
            (key::NUMA, _) => format!("{value} jobs"),
            ("sync", "none") => "no O_SYNC".into(),
            ("sync", _) => format!("O_{}", word.to_uppercase()),
            ("direct", "true") => "direct I/O".into(),
            ("direct", _) => "buffered I/O".into(),
            ("invalidate", "true") => "the page cache dropped".into(),
            ("invalidate", _) => "the page cache kept".into(),
            (call @ ("fsync" | "fdatasync"), "0") => format!("no {call}"),
            (call @ ("fsync" | "fdatasync"), "1") => format!("{call} after each write"),
            (call @ ("fsync" | "fdatasync"), _) => format!("{call} every {value} writes"),
            ("load_jobs", _) => counted(count, "load job"),
            ("committers", _) => counted(count, "committer"),
            ("threads", _) if word == count.to_string() => counted(count, "thread"),
            _ => format!("{} {value}", self.key),
        }
    }

    /// For a heading or a legend, where a word that speaks for itself stands alone.
    pub(crate) fn name_of(&self, value: &Value) -> String {
        let is_switch = ["true", "false", "yes", "no", "on", "off"].contains(&&*value.to_string());
        match value {
            Value::Absent => format!("no {}", self.key),
            Value::Count(node) if self.key == key::NUMA => format!("node {node}"),
            Value::Word(word) if self.key != "sync" => word.clone(),
            Value::Choice { text, .. } if text.starts_with(char::is_alphabetic) && !is_switch => {
                text.clone()
            }
            _ => self.phrase(value),
        }
    }
}
