//! fio's JSON as it is printed, by any version, and how to find it among other text.

use std::fmt;

use serde::de::{IgnoredAny, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

/// Text that only looks like the start of a report is read at most this many times over.
const MAX_PASSES: usize = 8;
const MAX_FAULT_CHARS: usize = 120;
pub(super) const FIRST_KEY: &str = "\"fio version\"";

#[derive(Deserialize)]
pub(super) struct Printed {
    #[serde(rename = "fio version")]
    pub(super) version: String,
    pub(super) timestamp: Option<u64>,
    pub(super) timestamp_ms: Option<u64>,
    #[serde(default, rename = "global options")]
    pub(super) global_options: GlobalOptions,
    /// One for each clone, or for each group with `group_reporting`.
    #[serde(alias = "client_stats")]
    pub(super) jobs: Vec<PrintedJob>,
}

#[derive(Deserialize)]
#[serde(untagged)]
pub(super) enum GlobalOptions {
    Shared(Pairs),
    /// From a client of several servers. Each has its `hostname` and `port`.
    ByServer(Vec<Pairs>),
}

impl Default for GlobalOptions {
    fn default() -> Self {
        Self::Shared(Pairs::default())
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct PrintedJob {
    pub(super) jobname: String,
    pub(super) error: i32,
    pub(super) groupid: i64,
    #[serde(rename = "job options")]
    pub(super) options: Option<Pairs>,
    /// The seconds that fio expects to go on for.
    pub(super) eta: Option<i64>,
    /// The seconds since fio's start, rounded up.
    pub(super) elapsed: u64,
    /// The sum over its threads, in milliseconds.
    pub(super) job_runtime: u64,
    /// In percent of `job_runtime`.
    pub(super) usr_cpu: Option<f64>,
    pub(super) sys_cpu: Option<f64>,
    pub(super) hostname: Option<String>,
    pub(super) port: Option<u64>,
    pub(super) read: PrintedSide,
    pub(super) write: PrintedSide,
    pub(super) trim: PrintedSide,
    /// In place of the others, or beside them, with `unified_rw_reporting`.
    pub(super) mixed: PrintedSide,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct PrintedSide {
    /// In KiB before fio 2.21.
    pub(super) io_bytes: u64,
    /// Since fio 2.21.
    pub(super) io_kbytes: Option<IgnoredAny>,
    pub(super) iops: Option<f64>,
    /// Since fio 2.1.14.
    pub(super) total_ios: Option<u64>,
    /// In milliseconds.
    pub(super) runtime: u64,
    pub(super) lat_ns: Option<PrintedTimes>,
    pub(super) clat_ns: Option<PrintedTimes>,
    /// In microseconds, before fio 2.99.
    pub(super) lat: PrintedTimes,
    pub(super) clat: PrintedTimes,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct PrintedTimes {
    pub(super) mean: Option<f64>,
    pub(super) max: u64,
    /// Since fio 3.18.
    #[serde(rename = "N")]
    pub(super) samples: Option<u64>,
    pub(super) percentile: Pairs,
    /// Only in `json+`.
    pub(super) bins: Pairs,
}

/// An object with its values as text. fio repeats a key for each line that sets an option.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Pairs(pub(super) Vec<(String, String)>);

impl Pairs {
    pub(super) fn last(&self, key: &str) -> Option<&str> {
        self.iter().rfind(|(other, _)| *other == key).map(|(_, value)| value)
    }

    pub(super) fn iter(&self) -> impl DoubleEndedIterator<Item = (&str, &str)> + Clone {
        self.0.iter().map(|(key, value)| (key.as_str(), value.as_str()))
    }
}

impl<'de> Deserialize<'de> for Pairs {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Pairs::default())
    }
}

impl<'de> Visitor<'de> for Pairs {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((key, value)) = map.next_entry()? {
            let text = match value {
                Value::String(text) => text,
                Value::Null => String::new(),
                other => other.to_string(),
            };
            self.0.push((key, text));
        }
        Ok(self)
    }
}

/// The whole reports in `text`, which may have anything around and between them. Also says what
/// is wrong with the first damaged one.
pub(super) fn find_all(text: &[u8]) -> (Vec<Printed>, Option<String>) {
    let (json, starts) = repair(&String::from_utf8_lossy(text));
    let mut reports = Vec::new();
    let mut first_fault = None;
    let (mut read_up_to, mut wasted) = (0, 0);
    for start in starts {
        if start < read_up_to || wasted > MAX_PASSES * json.len() {
            continue;
        }
        let mut values = serde_json::Deserializer::from_str(&json[start..]).into_iter();
        loop {
            match values.next() {
                Some(Ok(report)) => reports.push(report),
                Some(Err(error)) => {
                    // It is all one line, so the column is how far the parser came.
                    wasted += error.column();
                    let rest = json[read_up_to.max(start)..].trim_start_matches(['{', ' ']);
                    if first_fault.is_none() && rest.starts_with(FIRST_KEY) {
                        first_fault = Some(fault(&error));
                    }
                    break;
                }
                None => break,
            }
            read_up_to = start + values.byte_offset();
        }
    }
    (reports, first_fault)
}

/// Without the place, which is not that in the file.
fn fault(error: &serde_json::Error) -> String {
    if error.is_eof() {
        return "it ends early".into();
    }
    let message = error.to_string();
    let message = message.rsplit_once(" at line ").map_or(&*message, |(what, _)| what);
    message.chars().take(MAX_FAULT_CHARS).collect()
}

/// Mends what fio prints and JSON forbids: `nan` and `inf`, and tabs and line breaks in options.
/// Also gives the place of each `{` that starts a line.
fn repair(text: &str) -> (String, Vec<usize>) {
    let mut json = String::with_capacity(text.len());
    let mut starts = Vec::new();
    for line in text.split(['\n', '\r']) {
        let mut line = line.trim_start();
        if line.starts_with('{') {
            starts.push(json.len());
        }
        let mut repaired = String::new();
        if let Some((key, value)) = line.rsplit_once(':')
            && key.trim_end().ends_with('"')
            && is_no_number(value.trim().trim_end_matches(','))
        {
            repaired += key;
            repaired += if value.contains(',') { ": null," } else { ": null" };
            line = &repaired;
        }
        if line.bytes().any(|byte| byte < b' ') {
            json.extend(line.chars().map(|character| character.max(' ')));
        } else {
            json += line;
        }
        json.push(' ');
    }
    (json, starts)
}

/// As C libraries print them, that of Windows too.
fn is_no_number(value: &str) -> bool {
    let start = value.trim_start_matches('-').get(..3).unwrap_or_default();
    ["nan", "inf", "1.#"].iter().any(|word| start.eq_ignore_ascii_case(word))
}
