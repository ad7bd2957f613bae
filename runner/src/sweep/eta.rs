//! The time left: what the plan says, plus the set-up time seen so far.

use std::time::Duration;

use crate::config::Config;
use crate::plan::Planned;

#[derive(Clone, Copy, Default)]
struct Tally {
    runs_left: u32,
    runs_done: u32,
    overhead: Duration,
}

pub(super) struct Eta {
    measuring_left: Duration,
    /// For each target, since formatting a disk takes longer than mapping memory.
    tallies: Vec<Tally>,
}

impl Eta {
    pub(super) fn new(config: &Config, pending: &[Planned]) -> Self {
        let mut eta = Self {
            measuring_left: Duration::ZERO,
            tallies: vec![Tally::default(); config.targets.len()],
        };
        for planned in pending {
            eta.measuring_left += config.loads[planned.load].duration();
            eta.tallies[planned.target].runs_left += 1;
        }
        eta
    }

    pub(super) fn finish(&mut self, target: usize, planned: Duration, taken: Duration) {
        self.measuring_left = self.measuring_left.saturating_sub(planned);
        let tally = &mut self.tallies[target];
        tally.runs_left -= 1;
        tally.runs_done += 1;
        tally.overhead += taken.saturating_sub(planned);
    }

    /// From the start of the next run.
    pub(super) fn remaining(&self) -> Duration {
        let overheads = self.tallies.iter().map(|t| t.overhead / t.runs_done.max(1) * t.runs_left);
        self.measuring_left + overheads.sum::<Duration>()
    }
}

#[cfg(test)]
mod tests {
    use pmbench_schema::ConfigSource;

    use super::*;

    #[test]
    fn each_target_learns_its_own_overhead() {
        let text = "workload = { runtime = 8, ramp_time = 2 }\n\
                    target = [{ name = 'a', memory = 'dram' }, { name = 'b', memory = 'dram' }]";
        let config =
            Config::parse(ConfigSource { text: text.into(), ..Default::default() }, false).unwrap();
        let mut eta = Eta::new(&config, &crate::plan::order(&config));
        assert_eq!(eta.remaining().as_secs(), 60);
        eta.finish(0, Duration::from_secs(10), Duration::from_secs(14));
        assert_eq!(eta.remaining().as_secs(), 50 + 2 * 4);
    }
}
