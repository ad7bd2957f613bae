//! What each choice has given under the present load, and which is the best.

use super::steps::Scatter;
use super::{Choice, Load, Sample};

/// A choice competes on CPU cost if it has this share of the highest rate.
const ENOUGH_PERCENT: u64 = 85;
/// Scatter raises that share up to this, since a slow choice may only seem to be fast enough.
const MAX_ENOUGH_PERCENT: u64 = 95;
/// Costs or rates that differ by less than these are equal.
const SAME_COST_PERCENT: u64 = 10;
const SAME_RATE_PERCENT: u64 = 6;
/// Each limit is at least a third above the last, so a smaller gain in rate is near the peak.
const GAIN_PERCENT: u64 = 12;
/// A choice with a smaller margin than this has been measured well enough.
const SURE_PERMILLE: u64 = 50;
/// Older samples fade, so that the table follows a load that drifts.
const MEMORY_NS: u64 = 1_000_000_000;

#[derive(Default)]
pub(super) struct Table([Sample; Choice::COUNT]);

impl Table {
    pub(super) fn get(&self, choice: Choice) -> Option<Sample> {
        Some(self.0[choice.index()]).filter(|sample| sample.ns > 0)
    }

    pub(super) fn add(&mut self, choice: Choice, step: Sample) {
        self.fade(choice, MEMORY_NS);
        self.0[choice.index()].add(step);
    }

    pub(super) fn fade(&mut self, choice: Choice, max_ns: u64) {
        self.0[choice.index()].shrink_to(max_ns);
    }

    fn known(&self) -> impl Iterator<Item = (Choice, Sample)> + Clone {
        Choice::all().filter_map(|choice| Some((choice, self.get(choice)?)))
    }

    /// The next choice that is not measured yet and worth it.
    pub(super) fn next_of_climb(
        &self,
        best: Choice,
        load: Load,
        scatter: Scatter,
    ) -> Option<Choice> {
        let ladder_feet = [Some(Choice::own_copy(0, load)), Choice::workers(0, load)];
        ladder_feet.into_iter().flatten().find_map(|foot| self.climb(foot, best, load, scatter))
    }

    /// It stops early, since overload can be very slow.
    fn climb(&self, foot: Choice, best: Choice, load: Load, scatter: Scatter) -> Option<Choice> {
        let mut choice = foot;
        let mut highest_rate_below = 0;
        while let Some(sample) = self.get(choice) {
            let gains = !is_within(scatter.hopeful_rate(sample), highest_rate_below, GAIN_PERCENT);
            // Under a light load all limits do equally well, and the climb ends at none.
            let is_harmless = !choice.uses_workers() && self.is_about_as_good(choice, best);
            if !gains && !is_harmless {
                return None;
            }
            highest_rate_below = highest_rate_below.max(sample.rate());
            choice = choice.higher(load)?;
        }
        Some(choice)
    }

    pub(super) fn is_about_as_good(&self, choice: Choice, other: Choice) -> bool {
        let (Some(sample), Some(other)) = (self.get(choice), self.get(other)) else { return false };
        is_within(other.rate(), sample.rate(), GAIN_PERCENT)
            && is_within(sample.cost(), other.cost(), SAME_COST_PERCENT)
    }

    /// The cheapest of the choices that are fast enough, and of equally cheap ones the fastest.
    /// `supposed` gives one choice another rate than it has had.
    pub(super) fn best(
        &self,
        holder: Choice,
        scatter: Scatter,
        supposed: Option<(Choice, u64)>,
    ) -> Choice {
        let rate_of = |choice: Choice, sample: Sample| match supposed {
            Some((supposed_choice, rate)) if supposed_choice == choice => rate,
            _ => sample.rate(),
        };
        let all =
            self.known().map(|(choice, sample)| (choice, rate_of(choice, sample), sample.cost()));

        let highest_rate = all.clone().map(|(_, rate, _)| rate).max().unwrap_or(0);
        let enough_percent = (ENOUGH_PERCENT + scatter.permille() / 50).min(MAX_ENOUGH_PERCENT);
        let fast = all.filter(|&(_, rate, _)| 100 * rate >= enough_percent * highest_rate);
        let lowest_cost = fast.clone().map(|(_, _, cost)| cost).min().unwrap_or(0);
        let cheap = fast.filter(|&(_, _, cost)| is_within(cost, lowest_cost, SAME_COST_PERCENT));
        let cheap_rate = cheap.clone().map(|(_, rate, _)| rate).max().unwrap_or(0);
        let equals = cheap.filter(|&(_, rate, _)| is_within(cheap_rate, rate, SAME_RATE_PERCENT));

        let mut equals = equals.map(|(choice, ..)| choice);
        match equals.clone().next() {
            Some(Choice::Direct) => Choice::Direct,
            // A change of choice has its own cost.
            Some(simplest) if !equals.any(|choice| choice == holder) => simplest,
            _ => holder,
        }
    }

    /// A choice that would be the best if it has merely been unlucky. Of several, the least measured.
    pub(super) fn in_doubt(&self, best: Choice, scatter: Scatter) -> Option<Choice> {
        let best_ns = self.get(best)?.ns;
        let could_win = |&(choice, sample): &(Choice, Sample)| {
            sample.ns < best_ns
                && scatter.margin_permille(sample) >= SURE_PERMILLE
                && self.best(best, scatter, Some((choice, scatter.hopeful_rate(sample)))) == choice
        };
        self.known().filter(could_win).min_by_key(|(_, sample)| sample.ns).map(|(choice, _)| choice)
    }

    pub(super) fn fastest_of_other_way(&self, best: Choice) -> Option<Choice> {
        let others =
            self.known().filter(|(choice, _)| choice.uses_workers() != best.uses_workers());
        others.max_by_key(|(_, sample)| sample.rate()).map(|(choice, _)| choice)
    }
}

/// Whether `value` exceeds `reference` by at most `percent`.
fn is_within(value: u64, reference: u64, percent: u64) -> bool {
    value.saturating_mul(100) <= reference.saturating_mul(100 + percent)
}
