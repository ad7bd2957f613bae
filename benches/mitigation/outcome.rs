//! What a strategy gave, and the table that compares `adaptive` with the best fixed one.

use std::fmt;

use anyhow::{Context, Result};
use pmbench_schema::units::format_number;

/// A fixed strategy competes on CPU cost if it has this share of the highest bandwidth.
const MIN_BANDWIDTH: f64 = 0.8;

pub(crate) const COLUMNS: &str =
    "`none` | Best fixed | | `adaptive` | | Over the best fixed |\n|---|---|---|---|---|---|---|";

#[derive(Clone, Copy)]
pub(crate) struct Outcome {
    pub(crate) gib_s: f64,
    pub(crate) s_per_gib: f64,
}

impl Outcome {
    pub(crate) fn median_of(outcomes: &[Self]) -> Self {
        Self {
            gib_s: median(outcomes.iter().map(|outcome| outcome.gib_s)),
            s_per_gib: median(outcomes.iter().map(|outcome| outcome.s_per_gib)),
        }
    }

    pub(crate) fn over(self, other: Self) -> String {
        format!("{:.2}, {:.2}", self.gib_s / other.gib_s, self.s_per_gib / other.s_per_gib)
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}, {}", format_number(self.gib_s), format_number(self.s_per_gib))
    }
}

pub(crate) fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}

/// One run of one strategy, which is named like `semaphore 2`.
pub(crate) struct Trial {
    pub(crate) strategy: String,
    /// The way and limit that wrote the most.
    pub(crate) chosen: String,
    pub(crate) outcome: Outcome,
}

/// The runs of all strategies under one load.
pub(crate) struct Contest(pub(crate) Vec<Trial>);

impl Contest {
    fn trials_of(&self, strategy: &str) -> impl Iterator<Item = &Trial> {
        self.0.iter().filter(move |trial| trial.strategy == strategy)
    }

    pub(crate) fn median_of(&self, strategy: &str) -> Outcome {
        Outcome::median_of(&Vec::from_iter(self.trials_of(strategy).map(|trial| trial.outcome)))
    }

    fn fixed(&self) -> impl Iterator<Item = (&str, Outcome)> {
        let names = self.0.iter().map(|trial| &*trial.strategy).filter(|&name| name != "adaptive");
        names.map(|name| (name, self.median_of(name)))
    }

    pub(crate) fn fastest_fixed(&self) -> Result<(&str, Outcome)> {
        self.fixed().max_by(|(_, a), (_, b)| a.gib_s.total_cmp(&b.gib_s)).context("no runs")
    }

    pub(crate) fn best_fixed(&self) -> Result<(&str, Outcome)> {
        let (_, fastest) = self.fastest_fixed()?;
        let fast =
            self.fixed().filter(|(_, outcome)| outcome.gib_s >= MIN_BANDWIDTH * fastest.gib_s);
        fast.min_by(|(_, a), (_, b)| a.s_per_gib.total_cmp(&b.s_per_gib)).context("no runs")
    }

    /// The cells under [`COLUMNS`].
    pub(crate) fn row(&self, (best_name, best): (&str, Outcome)) -> String {
        let choices = Vec::from_iter(self.trials_of("adaptive").map(|trial| &*trial.chosen));
        let count = |choice: &&str| choices.iter().filter(|&other| other == choice).count();
        let usual_choice = choices.iter().copied().max_by_key(count).unwrap_or_default();
        let (none, adaptive) = (self.median_of("none"), self.median_of("adaptive"));
        format!(
            "{none} | {best_name} | {best} | {usual_choice} | {adaptive} | {} |",
            adaptive.over(best)
        )
    }
}

pub(crate) fn name_of(way: &str, limit: Option<u32>) -> String {
    limit.map_or(way.into(), |limit| format!("{way} {limit}"))
}
