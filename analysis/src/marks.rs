//! The words that must go with a number that is not from real hardware, or
//! not from a full run.

use pmbench_schema::Run;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mark {
    Quick,
    Emulated,
    Simulated,
    Guest,
}

impl Mark {
    pub(crate) const ALL: [Self; 4] = [Self::Quick, Self::Emulated, Self::Simulated, Self::Guest];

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
        match self {
            Self::Quick => "quick",
            Self::Emulated => "emulated",
            Self::Simulated => "simulated",
            Self::Guest => "guest",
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
