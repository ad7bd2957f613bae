//! Finds the lowest limit that keeps the bandwidth, one epoch at a time.

use super::UNLIMITED;

const LADDER: [u32; 12] = [1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64];
/// With fewer writers on average, no limit could save anything.
const LIGHT_LOAD: f64 = 1.25;
/// A limit is good enough with this share of the best rate.
const ENOUGH: f64 = 0.92;
/// Beyond this factor on the rate, the load is another one.
const CHANGE: f64 = 1.3;
/// In epochs. Trying other limits has its cost, so a limit that is found again is kept longer.
const MIN_HOLD: u32 = 25;
const MAX_HOLD: u32 = 400;

#[derive(Clone, Copy)]
pub(super) struct Epoch {
    pub(super) rate: f64,
    /// How many threads were copying, on average.
    pub(super) writers: f64,
}

#[derive(Default)]
pub(super) struct Search {
    step: Step,
    /// Without a limit, and then with each on the ladder that has been tried.
    free_rate: f64,
    rates: [f64; LADDER.len()],
    /// The last outcome, and for how long it was to be held.
    found: (u32, u32),
}

#[derive(Clone, Copy, Default)]
enum Step {
    /// Without a limit.
    #[default]
    Watching,
    Trying(usize),
    Holding {
        rate: f64,
        epochs_left: u32,
        has_doubt: bool,
    },
}

impl Search {
    /// Takes what the last limit gave, and returns the next.
    pub(super) fn next(&mut self, epoch: Epoch) -> u32 {
        self.step = match self.step {
            Step::Watching if epoch.writers < LIGHT_LOAD => Step::Watching,
            Step::Watching => {
                self.free_rate = epoch.rate;
                Step::Trying(0)
            }
            Step::Trying(rung) => {
                self.rates[rung] = epoch.rate;
                self.conclude(rung + 1).unwrap_or(Step::Trying(rung + 1))
            }
            Step::Holding { rate, epochs_left, has_doubt } => {
                // One odd epoch may be the scheduler's doing.
                let is_odd = !(rate / CHANGE..=rate * CHANGE).contains(&epoch.rate);
                match epochs_left == 0 || (is_odd && has_doubt) {
                    true => Step::Watching,
                    false => {
                        Step::Holding { rate, epochs_left: epochs_left - 1, has_doubt: is_odd }
                    }
                }
            }
        };
        match self.step {
            Step::Watching => UNLIMITED,
            Step::Trying(rung) => LADDER[rung],
            Step::Holding { .. } => self.found.0,
        }
    }

    /// The search ends when two more rungs have brought nothing.
    fn conclude(&mut self, tried: usize) -> Option<Step> {
        let rates = &self.rates[..tried];
        let best = rates.iter().copied().fold(0.0, f64::max);
        let lowest = |goal: f64| rates.iter().position(|&rate| rate >= ENOUGH * goal);
        if tried < LADDER.len() && lowest(best).is_some_and(|rung| rung + 2 >= tried) {
            return None;
        }
        let (limit, rate) = lowest(best.max(self.free_rate))
            .map_or((UNLIMITED, self.free_rate), |rung| (LADDER[rung], rates[rung]));
        let hold = if limit == self.found.0 { (self.found.1 * 4).min(MAX_HOLD) } else { MIN_HOLD };
        self.found = (limit, hold);
        Some(Step::Holding { rate, epochs_left: hold, has_doubt: false })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The limit of each of 1000 epochs in which `threads` write to a device.
    fn play(search: &mut Search, limit: &mut u32, threads: u32, rate: fn(f64) -> f64) -> Vec<u32> {
        let epoch = |at: u32| {
            let (writers, noise) =
                (f64::from(threads.min(*limit)), 1.0 + 0.02 * f64::from(at).sin());
            *limit = search.next(Epoch { rate: rate(writers) * noise, writers });
            *limit
        };
        (0..1000).map(epoch).collect()
    }

    #[test]
    fn it_follows_the_load_to_the_lowest_limit_that_keeps_the_bandwidth() {
        let one_module: fn(f64) -> f64 = |writers| 1.9 / (writers / 4.0).max(1.0);
        let remote: fn(f64) -> f64 =
            |writers| if writers > 7.0 { 0.33 } else { (0.73 * writers).min(4.4) };
        let dram: fn(f64) -> f64 = |writers| writers;
        let (mut search, mut limit) = (Search::default(), UNLIMITED);
        for (threads, device, expected) in [
            (1, one_module, UNLIMITED),
            (8, one_module, 1),
            (18, remote, 6),
            (200, dram, UNLIMITED),
            (4, dram, 4),
            (1, dram, UNLIMITED),
        ] {
            let limits = play(&mut search, &mut limit, threads, device);
            let share = limits.iter().filter(|&&limit| limit == expected).count();
            assert!(share > 930, "{threads} threads had {expected} in {share} epochs");
        }
    }
}
