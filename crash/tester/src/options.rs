//! Which crash images are checked.

use anyhow::Result;
use pmbench_config::Section;
use pmbench_config::values::{choice, number};
use pmbench_model::Model;
use strum::{IntoStaticStr, VariantArray};

const MAX_IMAGES_EXHAUSTIVE: usize = 4096;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub model: Model,
    pub strategy: Strategy,
    /// For each failure point; at least 2.
    pub max_images: usize,
    pub seed: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "lowercase")]
pub enum Strategy {
    /// Stores in program order only, once for each call stack.
    Fast,
    /// Subsets of the lines that a recovery reads.
    Reads,
    /// Those, and torn runs of non-temporal stores where a state depends on them.
    #[default]
    Nt,
    Exhaustive,
    /// As many images for each operation as the cap, at random failure points.
    Random,
}

impl Strategy {
    pub const ALL: &[Self] = Self::VARIANTS;

    pub fn name(self) -> &'static str {
        self.into()
    }

    pub fn needs_reads(self) -> bool {
        matches!(self, Self::Reads | Self::Nt | Self::Random)
    }
}

impl Options {
    /// From the `[crash]` table of a config. `usual` is the cap unless the strategy is exhaustive.
    pub fn read(crash: &Section, usual: usize) -> Result<Self> {
        let strategy =
            crash.get("strategy", choice(Strategy::VARIANTS, Strategy::name))?.unwrap_or_default();
        let most = if strategy == Strategy::Exhaustive { MAX_IMAGES_EXHAUSTIVE } else { usual };
        Ok(Self {
            model: crash.get("model", choice(Model::ALL, Model::name))?.unwrap_or_default(),
            strategy,
            max_images: crash.get("max_images", number(2..=1_000_000))?.unwrap_or(most),
            seed: crash.get("seed", number(0..=u64::MAX))?.unwrap_or(1),
        })
    }

    /// For a report.
    pub fn facts(self) -> [(String, String); 4] {
        [
            ("model", self.model.name().into()),
            ("strategy", self.strategy.name().into()),
            ("max_images", self.max_images.to_string()),
            ("seed", self.seed.to_string()),
        ]
        .map(|(name, value)| (name.into(), value))
    }
}
