//! The words that must go with a number that is not from real hardware, or
//! not from a full run.

use std::collections::BTreeSet;

use pmbench_schema::Run;
use strum::{EnumIter, IntoStaticStr};

/// Each once, and always in the same order.
pub(crate) type Marks = BTreeSet<Mark>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub(crate) enum Mark {
    Quick,
    Emulated,
    Simulated,
    Guest,
}

impl Mark {
    pub(crate) fn is_on(self, run: &Run) -> bool {
        match self {
            Self::Quick => run.quick,
            Self::Emulated => run.emulated,
            Self::Simulated => run.simulated,
            Self::Guest => run.guest,
        }
    }

    /// Also the name of its column.
    pub(crate) fn word(self) -> &'static str {
        self.into()
    }

    /// For the corner of a figure.
    pub(crate) fn tag(self) -> &'static str {
        match self {
            Self::Quick => "quick runs",
            Self::Emulated => "emulated PM",
            Self::Simulated => "simulated sensor",
            Self::Guest => "in a guest VM",
        }
    }

    pub(crate) fn sentence(self) -> &'static str {
        match self {
            Self::Quick => "These are quick runs, too short to publish.",
            Self::Emulated => "The persistent memory is emulated.",
            Self::Simulated => "Power and energy are simulated.",
            Self::Guest => "Measured in a guest (a virtual machine).",
        }
    }
}
