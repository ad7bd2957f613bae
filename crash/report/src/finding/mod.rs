//! One finding. `docs/reference/formats.md` describes each stored field.

pub(crate) mod details;
pub(crate) mod place;
mod stored;
pub(crate) mod story;

use serde::{Deserialize, Serialize};

use crate::{Damage, Details, Frame, Location, Related, Role, Rule, Severity, Story};

// With `remote`, the derived code is only a part of the format; `stored.rs` adds the sentences.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct Finding {
    pub id: String,
    pub rule: Rule,
    pub severity: Severity,
    #[serde(default, skip_serializing_if = "Details::is_only_words")]
    pub details: Details,
    /// The file that its offset is in, if there are several, or else the file that it is about.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
    pub location: Location,
    pub test: String,
    pub checkpoint: Option<u32>,
    /// The power fails just before this event of the trace.
    pub event: Option<u64>,
    /// If it takes a further crash, within a recovery. `event` is then that of the first crash.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub later_crash: Option<LaterCrash>,
    /// Whether a recovery where nothing else had run gave the same.
    pub confirmed: bool,
    /// What the recovery of its image gives: a state, or else the verdict.
    pub outcome: String,
    pub diff: String,
    pub lost: Vec<Lost>,
    /// The call stack of the location, unless the location is a lost store's.
    pub stack: Vec<Frame>,
    pub log: String,
    /// Whether its image recovers to what breaks a promise.
    #[serde(default)]
    pub shows_damage: bool,
    /// Whether the store at its location is within a transaction that has not logged it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_unlogged: bool,
    /// How often it was seen.
    #[serde(default)]
    pub count: u64,
    /// What happens at the location.
    #[serde(default)]
    pub role: Role,
    /// The text of the location's line.
    #[serde(default)]
    pub source: String,
    /// The event at the location, the first time.
    pub first_event: Option<u64>,
    #[serde(default)]
    pub related: Vec<Related>,
    /// If a fuzzer has found it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub case: Option<TestCase>,
    /// For a program on a real file system.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub story: Option<Story>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LaterCrash {
    /// 2 for the second crash.
    pub number: usize,
    /// The checkpoint of the operation which the first crash has interrupted.
    pub checkpoint: u32,
}

/// The stores of one call stack that an image lacks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lost {
    pub medium: String,
    /// The event number of the first store.
    pub event: u64,
    /// The file that `address` is an offset in, if there are several.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
    pub address: u64,
    pub bytes: u64,
    pub why: LossReason,
    /// From the innermost frame outwards.
    pub stack: Vec<Frame>,
}

/// Why a crash can lose a store. The stored names never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LossReason {
    #[serde(rename = "not flushed")]
    NotFlushed,
    #[serde(rename = "not fenced")]
    NotFenced,
    #[serde(rename = "non-temporal, not fenced")]
    NonTemporalNotFenced,
    #[serde(rename = "in the disk's cache")]
    InDiskCache,
}

/// The inputs that lead to a finding, from what the setup has left.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TestCase {
    /// The number of the finding in the corpus.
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

impl Finding {
    /// Seen once, with the severity of its rule. It has no id, test or place yet.
    pub fn new(rule: Rule, details: Details) -> Self {
        Self {
            id: String::new(),
            rule,
            severity: rule.severity(),
            details,
            file: None,
            location: Location::default(),
            test: String::new(),
            checkpoint: None,
            event: None,
            later_crash: None,
            confirmed: false,
            outcome: String::new(),
            diff: String::new(),
            lost: Vec::new(),
            stack: Vec::new(),
            log: String::new(),
            shows_damage: false,
            is_unlogged: false,
            count: 1,
            role: Role::LostOrLastStore,
            source: String::new(),
            first_event: None,
            related: Vec::new(),
            case: None,
            story: None,
        }
    }

    /// Makes `place` its location.
    pub fn at(self, place: Related) -> Self {
        let Related { role, location, source, stack } = place;
        Self { role, location, source, stack, ..self }
    }

    /// For a finding in the trace of a recovery. `event` is that of the first crash.
    pub fn move_to_later_crash(&mut self, crash: LaterCrash, event: u64) {
        // A program's crashed recovery promises only to end in a state of the first crash.
        if let Details::BrokenPromise(broken) = &mut self.details
            && matches!(&broken.damage, Damage::LosesEarlierData { missing } if missing.is_empty())
        {
            broken.damage = Damage::NewState;
            if self.rule == Rule::LostData {
                self.rule = broken.damage.rule();
            }
        }
        self.later_crash = Some(crash);
        self.checkpoint = Some(crash.checkpoint);
        self.event = Some(event);
    }

    /// It has a crash image, or the inputs that lead to it.
    pub fn can_be_replayed(&self) -> bool {
        self.event.is_some() || self.case.is_some()
    }

    /// Whether its `file` tells where it is, better than its location does.
    pub fn is_placed_by_file(&self) -> bool {
        self.rule.is_blind_spot() || (self.story.is_some() && self.location.line.is_none())
    }

    /// Whether both break one rule at one place. Without a place, their details tell them apart.
    pub fn is_same_fault(&self, other: &Self) -> bool {
        if self.rule != other.rule || self.location != other.location {
            return false;
        }
        if self.is_placed_by_file() && self.file != other.file {
            return false;
        }
        if self.location.function.is_some() {
            return true;
        }
        match (&self.details, &other.details) {
            (Details::OnlyWords { .. }, Details::OnlyWords { .. }) => self.details == other.details,
            // Today's words for the same fault may differ from the stored ones.
            (Details::OnlyWords { .. }, _) | (_, Details::OnlyWords { .. }) => true,
            (Details::ProgramEnded { signal, .. }, Details::ProgramEnded { signal: other, .. }) => {
                signal == other
            }
            _ => {
                self.details == other.details
                    && self.file == other.file
                    && self.later_crash == other.later_crash
            }
        }
    }
}
