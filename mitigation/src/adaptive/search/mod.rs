//! Finds the way and the limit that cost the least CPU time and keep the bandwidth.
//!
//! A new load gets a climb up the limits of each way. Then the best choice holds, and those next
//! to it are tried again at growing intervals. The more the bandwidth scatters, the longer each
//! choice is measured. All of it is integer arithmetic, since the kernel module has the same search.

mod choice;
#[cfg(test)]
mod kernel_twin;
mod sample;
mod steps;
mod table;
#[cfg(test)]
mod tests;

pub(super) use choice::{Choice, Load};
pub(super) use sample::Sample;
pub(super) use steps::EPOCH_NS;
use steps::Steps;
use table::Table;

/// Trying other choices has its cost, so one that stands the test holds for ever more steps.
const MIN_HOLD_STEPS: u32 = 4;
const MAX_HOLD_STEPS: u32 = 256;
/// A step is odd if its rate is this far from what is known of its choice.
const ODD_PERMILLE: u64 = 250;
/// After so many odd steps in a row, the load is another one. Fewer may be the scheduler's doing.
const ODD_STEPS: u32 = 3;

pub(super) struct Search {
    steps: Steps,
    table: Table,
    /// The load that `table` was measured under.
    load: Load,
    /// What the writers use now.
    current: Choice,
    best: Choice,
    odd_steps: u32,
    hold_steps: u32,
    steps_held: u32,
    /// Which of the best choice's rivals is tried next.
    next_rival: usize,
}

impl Search {
    pub(super) fn new() -> Self {
        Self {
            steps: Steps::default(),
            table: Table::default(),
            load: Load { threads: 1, max_workers: 0 },
            current: Choice::Direct,
            best: Choice::Direct,
            odd_steps: 0,
            hold_steps: MIN_HOLD_STEPS,
            steps_held: 0,
            next_rival: 0,
        }
    }

    /// Takes what the last choice gave in one epoch, and returns the choice for the next.
    pub(super) fn next(&mut self, epoch: Sample, load: Load) -> Choice {
        if load.differs_from(self.load) {
            self.forget(load);
        } else if let Some(step) = self.steps.add(epoch, self.rate_to_beat()) {
            self.load.threads = self.load.threads.max(load.threads);
            self.learn(step);
        } else {
            return self.current;
        }
        let choice = self.decide();
        if choice != self.current {
            self.current = choice;
            self.odd_steps = 0;
            self.steps.settle();
        }
        choice
    }

    /// It is 0 while the best choice itself is in use.
    fn rate_to_beat(&self) -> u64 {
        let best = self.table.get(self.best).filter(|_| self.current != self.best);
        best.map_or(0, Sample::rate)
    }

    fn forget(&mut self, load: Load) {
        self.table = Table::default();
        self.load = load;
        self.odd_steps = 0;
        self.steps.settle();
        self.restart_hold();
    }

    fn restart_hold(&mut self) {
        self.hold_steps = MIN_HOLD_STEPS;
        self.steps_held = 0;
        self.next_rival = 0;
    }

    fn learn(&mut self, step: Sample) {
        let odd_against = self.table.get(self.current).filter(|&known| self.is_odd(step, known));
        match odd_against {
            Some(_) if self.current == self.best => {
                self.odd_steps += 1;
                if self.odd_steps == ODD_STEPS {
                    self.forget(self.load);
                }
            }
            // A disturbance only slows a step down, so the table is wrong.
            Some(known) if step.rate() > known.rate() => {
                self.forget(self.load);
                self.table.add(self.current, step);
            }
            _ => {
                self.odd_steps = 0;
                self.table.add(self.current, step);
            }
        }
    }

    fn is_odd(&self, step: Sample, known: Sample) -> bool {
        let scatter = self.steps.scatter();
        let margin = scatter.margin_permille(step) + scatter.margin_permille(known);
        step.distance_permille(known) > ODD_PERMILLE + margin
    }

    fn decide(&mut self) -> Choice {
        let scatter = self.steps.scatter();
        let best = self.table.best(self.best, scatter, None);
        // A change among equals says nothing new about the rivals.
        if best != self.best && !self.table.is_about_as_good(self.best, best) {
            self.restart_hold();
        }
        self.best = best;
        if let Some(unknown) = self.table.next_of_climb(best, self.load, scatter) {
            return unknown;
        }
        if self.odd_steps > 0 {
            return self.current;
        }
        self.table.in_doubt(best, scatter).or_else(|| self.due_rival()).unwrap_or(best)
    }

    /// What is known of the rivals gets stale, since the load may drift.
    fn due_rival(&mut self) -> Option<Choice> {
        self.steps_held += 1;
        if self.steps_held <= self.hold_steps {
            return None;
        }
        self.steps_held = 0;
        let rivals = [
            self.best.lower(self.load),
            self.table.fastest_of_other_way(self.best),
            self.best.higher(self.load),
        ];
        let rival = rivals[self.next_rival];
        self.next_rival += 1;
        if self.next_rival == rivals.len() {
            self.next_rival = 0;
            self.hold_steps = (self.hold_steps * 4).min(MAX_HOLD_STEPS);
        }
        self.table.fade(rival?, self.steps.length_ns());
        rival
    }
}
