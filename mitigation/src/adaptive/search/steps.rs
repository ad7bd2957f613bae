//! Gathers epochs into steps that are long enough to judge a choice by.

use super::Sample;

/// The least length of an epoch.
pub(crate) const EPOCH_NS: u64 = 3_000_000;
const MIN_STEP_NS: u64 = 2 * EPOCH_NS;
/// With more scatter than this, steps grow in proportion.
const CALM_PERMILLE: u64 = 120;
/// An epoch that is longer by this much than four of the one before has had a pause of the writers.
const PAUSE_NS: u64 = 25_000_000;

/// How much the rate differs from one epoch to the next, under one choice.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Scatter {
    permille: u64,
}

impl Scatter {
    pub(super) fn permille(self) -> u64 {
        self.permille
    }

    /// By how much the true rate may well differ from that of `sample`.
    pub(super) fn margin_permille(self, sample: Sample) -> u64 {
        let epochs = (sample.ns / EPOCH_NS).max(1);
        (self.permille * self.permille / epochs).isqrt()
    }

    /// The highest rate that `sample` makes plausible.
    pub(super) fn hopeful_rate(self, sample: Sample) -> u64 {
        sample.rate() * (1000 + self.margin_permille(sample)) / 1000
    }
}

#[derive(Default)]
pub(super) struct Steps {
    scatter: Scatter,
    /// Epochs are dropped for this long yet.
    settling_ns: u64,
    step: Sample,
    epochs_in_step: u32,
    /// Under the same choice.
    last_epoch: Option<Sample>,
    /// Under any choice, even if it was dropped.
    last_epoch_ns: u64,
}

impl Steps {
    pub(super) fn scatter(&self) -> Scatter {
        self.scatter
    }

    pub(super) fn length_ns(&self) -> u64 {
        MIN_STEP_NS * self.scatter.permille.max(CALM_PERMILLE) / CALM_PERMILLE
    }

    /// After a change, writers need time to wake, or to finish in the old way.
    pub(super) fn settle(&mut self) {
        self.settling_ns = self.length_ns() / 2;
        self.step = Sample::default();
        self.epochs_in_step = 0;
        self.last_epoch = None;
    }

    /// Returns the step that this epoch completes. One with under half of `rate_to_beat` ends early.
    pub(super) fn add(&mut self, epoch: Sample, rate_to_beat: u64) -> Option<Sample> {
        let has_pause = epoch.ns > PAUSE_NS + 4 * self.last_epoch_ns;
        self.last_epoch_ns = epoch.ns;
        if self.settling_ns > 0 || has_pause {
            self.settling_ns = self.settling_ns.saturating_sub(epoch.ns);
            return None;
        }
        if let Some(last_epoch) = self.last_epoch.replace(epoch) {
            let distance = epoch.distance_permille(last_epoch);
            self.scatter.permille = (7 * self.scatter.permille + distance) / 8;
        }
        self.step.add(epoch);
        self.epochs_in_step += 1;
        let is_hopeless = 2 * self.step.rate() < rate_to_beat;
        let needed_ns = if is_hopeless { self.length_ns() / 3 } else { self.length_ns() };
        if self.epochs_in_step < 2 || self.step.ns < needed_ns {
            return None;
        }
        self.epochs_in_step = 0;
        Some(std::mem::take(&mut self.step))
    }
}
