//! What a test has shown, as it is stored. `docs/crash-results.md` describes each field.

use pmbench_trace::Symbol;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TestResult {
    pub name: String,
    pub status: Status,
    /// Why it was skipped, or has failed.
    pub reason: String,
    pub operations: Vec<Operation>,
    pub findings: Vec<Finding>,
    pub states: Vec<StateText>,
    pub coverage: Coverage,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Status {
    #[default]
    Checked,
    Skipped,
    /// Before any crash.
    Failed,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Operation {
    pub test: String,
    pub checkpoint: u32,
    pub label: String,
    pub verdict: Verdict,
    pub states: usize,
    pub final_states: usize,
    pub breaks_promise: bool,
    /// The ids of the findings that say how.
    pub findings: Vec<String>,
    /// In the order in which they appear.
    pub state_names: Vec<String>,
    pub final_state_names: Vec<String>,
    pub first_event: u64,
    pub last_event: u64,
}

/// From the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    Atomic,
    NotAtomic,
    MultipleFinalStates,
    ExtractionError,
    RecoveryCrash,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StateText {
    pub name: String,
    pub text: String,
    /// Whether an image that loses nothing has it. Else it takes a lost or reordered store.
    pub in_program_order: bool,
}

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

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Coverage {
    pub failure_points: usize,
    /// Distinct within a test, and recovered.
    pub images: usize,
    pub capped: bool,
    pub sampled: Vec<Sampled>,
    /// Over all failure points: lines that did not vary, since no recovery read them.
    pub unread_lines: usize,
    /// Failure points that `fast` passed over.
    pub repeated_stacks: usize,
    /// Not recovered, since their operation had already crashed several recoveries.
    pub skipped_images: usize,
    /// Failure points that `random` did not draw.
    #[serde(default)]
    pub unvisited_points: usize,
}

/// A failure point with more images than the cap.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sampled {
    pub test: String,
    pub event: u64,
    pub images: usize,
    /// The binary logarithm of a bound on the number of all its images.
    pub log2_of_all: f64,
}

impl TestResult {
    pub fn skipped(name: &str, reason: String) -> Self {
        Self { name: name.into(), status: Status::Skipped, reason, ..Self::default() }
    }

    /// A test that did not get as far as its crashes is a finding too.
    pub fn failed(name: &str, reason: String, log: String) -> Self {
        let (test, rule) = (name.to_owned(), "test-failed".to_owned());
        let message = format!("{name} could not be checked: {reason}");
        let findings = vec![Finding {
            id: format!("{name}.{rule}"),
            rule,
            message,
            test,
            log,
            count: 1,
            ..Finding::default()
        }];
        Self { status: Status::Failed, findings, ..Self::skipped(name, reason) }
    }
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

impl Verdict {
    pub const ALL: [Self; 5] = [
        Self::Atomic,
        Self::NotAtomic,
        Self::MultipleFinalStates,
        Self::ExtractionError,
        Self::RecoveryCrash,
    ];

    pub fn name(self) -> &'static str {
        ["atomic", "not-atomic", "multiple-final-states", "extraction-error", "recovery-crash"]
            [self as usize]
    }
}

impl Coverage {
    pub fn add(&mut self, other: &Self) {
        self.failure_points += other.failure_points;
        self.images += other.images;
        self.capped |= other.capped;
        self.sampled.extend_from_slice(&other.sampled);
        self.unread_lines += other.unread_lines;
        self.repeated_stacks += other.repeated_stacks;
        self.skipped_images += other.skipped_images;
        self.unvisited_points += other.unvisited_points;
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
