//! Every rule that a finding or a heuristic can name. `docs/reference/crash/rules.md` defines them.

use serde::{Deserialize, Serialize};
use strum::{IntoStaticStr, VariantArray};

use crate::Verdict;

/// A rule's name is stored, is part of ids, and stands in users' suppressions, so it never changes.
/// The rules of one run are reported in this order, the gravest first.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    IntoStaticStr,
    VariantArray,
)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Rule {
    // One run of a program. The heuristics use some of these too.
    UnloggedStore,
    MissingFlush,
    MissingFence,
    EpochNotDurable,
    NoOrder,
    StrandOrder,
    RedundantFlush,
    FlushNothing,
    RedundantLogging,
    RedundantEpochFence,
    Overwrite,

    // What a program's recovery reads.
    CrossFailureRace,
    CrossFailureSemantic,
    NotRobust,

    // The states that crash images recover to.
    NotAtomic,
    MultipleFinalStates,
    ExtractionError,
    RecoveryCrash,
    LostOperation,
    LostData,
    Diverges,

    // A run of the fuzzer.
    ProgramCrash,
    ProgramHang,

    // What was out of the tracer's sight.
    UntracedChange,
    UntracedProgram,
    UntracedFile,
    UnsyncedChange,
    StaticPmdk,

    // A test whose results cannot be trusted.
    Unrepeatable,
    TestFailed,

    // Only the heuristics.
    UnorderedFlushes,
    RedundantFence,
}

/// From the gravest to the mildest.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, IntoStaticStr,
)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Severity {
    Error,
    Performance,
    Hint,
}

impl Rule {
    pub fn name(self) -> &'static str {
        self.into()
    }

    /// A finding has this severity, unless its command knows better.
    pub fn severity(self) -> Severity {
        match self {
            Self::RedundantFlush
            | Self::FlushNothing
            | Self::RedundantLogging
            | Self::RedundantEpochFence
            | Self::RedundantFence => Severity::Performance,
            Self::Overwrite
            | Self::ProgramHang
            | Self::UntracedChange
            | Self::StaticPmdk
            | Self::UnorderedFlushes => Severity::Hint,
            _ => Severity::Error,
        }
    }

    /// Suppressions are for programs. A run that has failed, or cannot be trusted, never passes.
    pub fn can_be_suppressed(self) -> bool {
        let is_of_file_systems = self == Self::LostData;
        let is_of_heuristics = matches!(self, Self::UnorderedFlushes | Self::RedundantFence);
        let spoils_the_test = matches!(self, Self::Unrepeatable | Self::TestFailed);
        !is_of_file_systems && !is_of_heuristics && !spoils_the_test
    }

    /// Whether it says that something could not be judged, and not that the program is wrong.
    pub fn is_blind_spot(self) -> bool {
        matches!(self, Self::UntracedFile | Self::UnsyncedChange)
    }

    /// The verdict that it stands for, if there is one.
    pub fn verdict(self) -> Option<Verdict> {
        match self {
            Self::NotAtomic | Self::Diverges => Some(Verdict::NotAtomic),
            Self::MultipleFinalStates => Some(Verdict::MultipleFinalStates),
            Self::ExtractionError => Some(Verdict::ExtractionError),
            Self::RecoveryCrash => Some(Verdict::RecoveryCrash),
            _ => None,
        }
    }
}

impl Severity {
    pub fn name(self) -> &'static str {
        self.into()
    }
}
