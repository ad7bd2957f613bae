//! The time left: what the plan says, plus what runs have taken beyond that so far.

use std::collections::BTreeMap;
use std::time::Duration;

#[derive(Clone, Copy, Default)]
struct Tally {
    runs_left: u32,
    runs_done: u32,
    overhead: Duration,
    is_open_ended: bool,
}

#[derive(Default)]
pub(super) struct Eta {
    measuring_left: Duration,
    /// For each target, since formatting a disk takes longer than mapping memory.
    tallies: BTreeMap<usize, Tally>,
}

impl Eta {
    /// From each pending run's target and planned duration.
    pub(super) fn new(pending: impl Iterator<Item = (usize, Option<Duration>)>) -> Self {
        let mut eta = Self::default();
        for (target, planned) in pending {
            eta.measuring_left += planned.unwrap_or_default();
            let tally = eta.tallies.entry(target).or_default();
            tally.runs_left += 1;
            tally.is_open_ended |= planned.is_none();
        }
        eta
    }

    pub(super) fn finish(&mut self, target: usize, planned: Duration, taken: Duration) {
        self.measuring_left = self.measuring_left.saturating_sub(planned);
        let tally = self.tallies.entry(target).or_default();
        tally.runs_left -= 1;
        tally.runs_done += 1;
        tally.overhead += taken.saturating_sub(planned);
    }

    /// From the start of the next run. A target whose runs take as long as their
    /// work does leaves it unknown until it has had one.
    pub(super) fn remaining(&self) -> Option<Duration> {
        let overhead = |t: &Tally| {
            (t.runs_done > 0 || !t.is_open_ended)
                .then(|| t.overhead / t.runs_done.max(1) * t.runs_left)
        };
        Some(self.measuring_left + self.tallies.values().map(overhead).sum::<Option<Duration>>()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_target_learns_its_own_overhead() {
        let seconds = Duration::from_secs;
        let mut eta = Eta::new([(0, Some(seconds(10))), (1, None)].repeat(3).into_iter());
        eta.finish(0, seconds(10), seconds(14));
        assert_eq!(eta.remaining(), None);
        eta.finish(1, seconds(0), seconds(5));
        assert_eq!(eta.remaining(), Some(seconds(2 * 14 + 2 * 5)));
    }
}
