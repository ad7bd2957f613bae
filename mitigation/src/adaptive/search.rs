//! Finds the lowest limit that keeps the bandwidth, one epoch at a time.
//!
//! A new load gets a climb up a ladder of limits. After that, only the rungs
//! next to the limit are tried, now and then, since overload can be very slow.

use super::UNLIMITED;

const LADDER: [u32; 12] = [1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64];
/// With fewer writers on average, no limit could save anything.
const LIGHT_LOAD: f64 = 1.25;
/// A limit is good enough with this share of the best rate.
const ENOUGH: f64 = 0.92;
/// Beyond this factor on the rate, the load is another one.
const CHANGE: f64 = 1.3;
/// In epochs. Trying other limits has its cost, so one that stands the test is kept longer.
const MIN_HOLD: u32 = 6;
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
    /// Of the climb.
    rates: [f64; LADDER.len()],
    /// The highest under this load, with a limit or without.
    best_rate: f64,
    /// The limit's place on the ladder; beyond its top, there is no limit.
    rung: usize,
    /// With that limit, smoothed.
    rate: f64,
    hold: u32,
}

#[derive(Clone, Copy, Default)]
enum Step {
    /// Without a limit.
    #[default]
    Watching,
    Climbing(usize),
    Holding {
        epochs_left: u32,
        has_doubt: bool,
    },
    TryingLower,
    TryingHigher {
        has_won_once: bool,
    },
}

impl Search {
    /// Takes what the last limit gave, and returns the next.
    pub(super) fn next(&mut self, Epoch { rate, writers }: Epoch) -> u32 {
        self.step = match self.step {
            Step::Watching if writers < LIGHT_LOAD => Step::Watching,
            Step::Watching => {
                self.best_rate = rate;
                Step::Climbing(0)
            }
            Step::Climbing(rung) => self.climb(rung, rate),
            Step::Holding { epochs_left, has_doubt } => self.hold(epochs_left, has_doubt, rate),
            Step::TryingLower if rate >= ENOUGH * self.best_rate => {
                self.settle_on(self.rung - 1, rate)
            }
            Step::TryingLower => Step::TryingHigher { has_won_once: false },
            // A higher limit costs CPU time, so it has to win twice.
            Step::TryingHigher { has_won_once } if self.rate < ENOUGH * rate => {
                match has_won_once {
                    true => self.settle_on(self.rung + 1, rate),
                    false => Step::TryingHigher { has_won_once: true },
                }
            }
            Step::TryingHigher { .. } => self.settle_on(self.rung, self.rate),
        };
        let rung = match self.step {
            Step::Watching => LADDER.len(),
            Step::Climbing(rung) => rung,
            Step::Holding { .. } => self.rung,
            Step::TryingLower => self.rung - 1,
            Step::TryingHigher { .. } => self.rung + 1,
        };
        LADDER.get(rung).copied().unwrap_or(UNLIMITED)
    }

    /// It ends when two more rungs have brought nothing.
    fn climb(&mut self, rung: usize, rate: f64) -> Step {
        self.rates[rung] = rate;
        let rates = &self.rates[..=rung];
        let top = rates.iter().copied().fold(0.0, f64::max);
        let lowest = |goal: f64| rates.iter().position(|&rate| rate >= ENOUGH * goal);
        if rung + 1 < LADDER.len() && lowest(top).is_some_and(|lowest| lowest + 2 > rung) {
            return Step::Climbing(rung + 1);
        }
        self.best_rate = self.best_rate.max(top);
        match lowest(self.best_rate) {
            Some(rung) => {
                self.hold = 0;
                self.settle_on(rung, self.rates[rung])
            }
            None => self.settle_on(LADDER.len(), self.best_rate),
        }
    }

    fn hold(&mut self, epochs_left: u32, has_doubt: bool, rate: f64) -> Step {
        // One odd epoch may be the scheduler's doing.
        let is_odd = !(self.rate / CHANGE..=self.rate * CHANGE).contains(&rate);
        self.rate += if is_odd { 0.0 } else { (rate - self.rate) / 4.0 };
        match epochs_left {
            // The load has changed at once, or ebbed away.
            _ if (is_odd && has_doubt) || self.rate * CHANGE < self.best_rate => Step::Watching,
            1.. => Step::Holding { epochs_left: epochs_left - 1, has_doubt: is_odd },
            0 if self.rung == LADDER.len() => Step::Watching,
            0 if self.rung == 0 => Step::TryingHigher { has_won_once: false },
            0 => Step::TryingLower,
        }
    }

    fn settle_on(&mut self, rung: usize, rate: f64) -> Step {
        // Without a limit, the test is a whole climb.
        let least = if rung == LADDER.len() { 10 * MIN_HOLD } else { MIN_HOLD };
        self.hold = if rung == self.rung { (self.hold * 2).clamp(least, MAX_HOLD) } else { least };
        (self.rung, self.rate, self.best_rate) = (rung, rate, self.best_rate.max(rate));
        Step::Holding { epochs_left: self.hold, has_doubt: false }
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

    #[test]
    fn a_limit_that_bad_luck_chose_is_soon_corrected() {
        for (misleading, device, expected) in [
            ([1.9, 1.0, 1.9, 1.9, 1.9], (|_| 1.9) as fn(f64) -> f64, 1),
            ([1.0; 5], |writers| writers.min(2.0), 2),
        ] {
            let mut search = Search::default();
            let mut limit = misleading.map(|rate| search.next(Epoch { rate, writers: 8.0 }))[4];
            assert_ne!(limit, expected);
            let limits = play(&mut search, &mut limit, 8, device);
            assert!(
                limits[..100].iter().filter(|&&limit| limit == expected).count() > 75,
                "{limits:?}"
            );
        }
    }
}
