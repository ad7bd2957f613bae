//! How a target's writes are kept from overloading it: by the library for mapped
//! engines, and by a kernel module for system calls.

use pmbench_mitigation::Strategy as Library;
use serde::{Deserialize, Serialize};
use strum::{IntoStaticStr, VariantArray};

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, IntoStaticStr, VariantArray,
)]
#[strum(serialize_all = "lowercase")]
pub(crate) enum Strategy {
    #[default]
    None,
    Semaphore,
    Workqueue,
    Dma,
    Adaptive,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Mitigation {
    pub(crate) strategy: Strategy,
    /// Only where the strategy has one.
    pub(crate) limit: Option<u32>,
    /// Smaller copies stay with their caller. Only where the strategy hands copies on.
    pub(crate) min_size: Option<u64>,
}

/// The bytes that `adaptive` wrote in one way, under one limit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ChoiceUse {
    /// `direct`, `semaphore` or `workqueue`.
    pub(crate) way: String,
    /// `None` for `direct`.
    pub(crate) limit: Option<u32>,
    pub(crate) bytes: u64,
}

impl ChoiceUse {
    pub(crate) fn of_library(choice: Library, bytes: u64) -> Self {
        let way = match choice {
            Library::Semaphore { .. } => Strategy::Semaphore.name(),
            Library::Workqueue { .. } => Strategy::Workqueue.name(),
            _ => "direct",
        };
        Self { way: way.into(), limit: choice.limit(), bytes }
    }

    /// The choice with the most bytes, and its share of all bytes.
    pub(crate) fn most_used(uses: &[Self]) -> Option<(&Self, f64)> {
        let all_bytes: u64 = uses.iter().map(|choice| choice.bytes).sum();
        let most =
            uses.iter().filter(|choice| choice.bytes > 0).max_by_key(|choice| choice.bytes)?;
        Some((most, most.bytes as f64 / all_bytes as f64))
    }
}

impl Strategy {
    pub(crate) fn name(self) -> &'static str {
        self.into()
    }

    pub(crate) fn has_limit(self) -> bool {
        matches!(self, Self::Semaphore | Self::Workqueue | Self::Dma)
    }

    pub(crate) fn hands_on(self) -> bool {
        matches!(self, Self::Workqueue | Self::Dma | Self::Adaptive)
    }
}

impl Mitigation {
    pub(crate) fn in_user_space(self) -> anyhow::Result<Library> {
        let limit = self.limit.unwrap_or(1);
        Ok(match self.strategy {
            Strategy::None => Library::None,
            Strategy::Semaphore => Library::Semaphore { limit },
            Strategy::Workqueue => Library::Workqueue { limit },
            Strategy::Adaptive => Library::Adaptive,
            Strategy::Dma => anyhow::bail!(
                "a mapped engine has no DMA; use the engine sync or psync on a DAX file system"
            ),
        })
    }

    /// `semaphore of 3`.
    pub(crate) fn describe(self) -> String {
        self.strategy.name().to_owned()
            + &self.limit.map(|limit| format!(" of {limit}")).unwrap_or_default()
    }
}
