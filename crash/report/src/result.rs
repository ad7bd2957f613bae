//! What one test has shown, as it is stored. `docs/reference/formats.md` describes each field.

use serde::{Deserialize, Serialize};
use strum::{IntoStaticStr, VariantArray};

use crate::{Details, Finding, Rule};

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
    /// The time has ended before all its failure points were explored.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_unfinished: bool,
    /// The ids of the findings that say how.
    pub findings: Vec<String>,
    /// In the order in which they appear.
    pub state_names: Vec<String>,
    pub final_state_names: Vec<String>,
    pub first_event: u64,
    pub last_event: u64,
}

/// From the best to the worst.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    IntoStaticStr,
    VariantArray,
)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Verdict {
    /// Nothing was found, but the time has ended before all its failure points were explored.
    Unfinished,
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
    /// Failure points that were not begun or not finished when the time ended.
    #[serde(default)]
    pub unreached_points: usize,
    /// Recoveries that were traced, and crashed in turn.
    #[serde(default)]
    pub crashed_recoveries: usize,
    /// Kinds of recovery that were not crashed, for the cap.
    #[serde(default)]
    pub spared_recoveries: usize,
    /// Recoveries that were not crashed, since the time had ended.
    #[serde(default)]
    pub unreached_recoveries: usize,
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
        let rule = Rule::TestFailed;
        let finding = Finding {
            id: format!("{name}.{}", rule.name()),
            test: name.into(),
            log,
            ..Finding::new(rule, Details::TestFailed { reason: reason.clone() })
        };
        Self { status: Status::Failed, findings: vec![finding], ..Self::skipped(name, reason) }
    }
}

impl Verdict {
    pub fn name(self) -> &'static str {
        self.into()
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
        self.unreached_points += other.unreached_points;
        self.crashed_recoveries += other.crashed_recoveries;
        self.spared_recoveries += other.spared_recoveries;
        self.unreached_recoveries += other.unreached_recoveries;
    }
}
