//! One finding, as it is stored. `docs/crash-results.md` describes each field.

use pmbench_trace::Symbol;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Finding {
    pub id: String,
    pub rule: String,
    pub severity: Severity,
    pub message: String,
    pub location: Location,
    pub test: String,
    pub checkpoint: Option<u32>,
    /// The power fails just before this event of the trace.
    pub event: Option<u64>,
    /// Whether a recovery where nothing else had run gave the same.
    pub confirmed: bool,
    /// What the recovery of its image gives: a state, or else the verdict.
    pub outcome: String,
    pub diff: String,
    pub lost: Vec<Lost>,
    /// Of the location, unless that is a lost store's.
    pub stack: Vec<String>,
    pub log: String,
    /// Whether its image recovers to what breaks a promise.
    pub shows_damage: bool,
    /// How often it was seen.
    pub count: u64,
    /// What happens at the location, such as `stored`. It is empty for a verdict.
    pub role: String,
    /// The text of the location's line.
    pub source: String,
    /// The event at the location, the first time.
    pub first_event: Option<u64>,
    pub related: Vec<Related>,
    pub fix: String,
    /// If a fuzzer has found it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub case: Option<TestCase>,
}

/// The inputs that lead to a finding, from what the setup has left.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TestCase {
    /// Of the finding, in the corpus.
    pub number: usize,
    /// Until it was found.
    pub seconds: f64,
    /// Whether the last input has nothing to spare.
    pub is_minimal: bool,
    pub steps: Vec<Step>,
}

/// One run of the program.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Step {
    pub input: String,
    /// The event before which the power fails.
    pub crash: Option<u64>,
}

impl std::fmt::Display for Step {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:?}", self.input)?;
        self.crash.map_or(Ok(()), |event| write!(f, ", with a crash before event {event}"))
    }
}

/// Another place that has a part in a finding.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Related {
    pub role: String,
    pub location: Location,
    pub source: String,
    pub stack: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Severity {
    #[default]
    Error,
    Performance,
    Hint,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Location {
    pub file: Option<String>,
    pub line: Option<u32>,
    pub function: Option<String>,
    pub module: Option<String>,
}

/// The stores of one call stack that an image lacks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lost {
    pub medium: String,
    /// Of the first store.
    pub event: u64,
    pub address: u64,
    pub bytes: u64,
    pub why: String,
    /// From the innermost frame outwards.
    pub stack: Vec<String>,
}

impl Finding {
    /// It has a crash image, or the inputs that lead to it.
    pub fn can_be_replayed(&self) -> bool {
        self.event.is_some() || self.case.is_some()
    }
}

impl Severity {
    pub fn name(self) -> &'static str {
        ["error", "performance", "hint"][self as usize]
    }
}

impl From<&Symbol> for Location {
    fn from(symbol: &Symbol) -> Self {
        let known = |text: &String| Some(text.clone()).filter(|text| !text.is_empty());
        let line = Some(symbol.line).filter(|&line| line > 0);
        Self {
            file: known(&symbol.file),
            line,
            function: known(&symbol.function),
            module: known(&symbol.module),
        }
    }
}
