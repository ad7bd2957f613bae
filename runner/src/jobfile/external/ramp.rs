//! From fio 3.42 on, a ramp ends only when fio's helper thread looks at the clock. It does so once
//! a second, counted from its start. So the ramp is made to last until such a look, and the window
//! opens then. A look at jobs that have not yet started can end their ramp at once.

use std::time::{Duration, Instant};

use nix::time::{ClockId, clock_gettime};
use procfs::process::Process;

const PERIOD: Duration = Duration::from_secs(1);
/// Time for the jobs to pass the gate.
const MARGIN: Duration = Duration::from_millis(60);
/// Time for the sensors to get ready, and for the error in the helper's start.
const SLACK: Duration = Duration::from_millis(20);

pub(super) struct RampHelper {
    started: Instant,
}

/// When the jobs are let go, by the helper's age, and how long their ramp then is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Timing {
    release: Duration,
    pub(super) ramp: Duration,
}

impl RampHelper {
    /// `None` if the thread cannot be seen.
    pub(super) fn find(fio_pid: u32) -> Option<Self> {
        let fio = Process::new(fio_pid.try_into().ok()?).ok()?;
        let threads = fio.tasks().ok()?.flatten().filter(|thread| thread.tid != fio.pid);
        // The helper is fio's first thread. The kernel rounds its start down to a tick.
        let start_ticks = threads.filter_map(|thread| Some(thread.stat().ok()?.starttime)).min()?;
        let start = (start_ticks as f64 + 0.5) / procfs::ticks_per_second() as f64;
        let since_boot = Duration::from(clock_gettime(ClockId::CLOCK_BOOTTIME).ok()?);
        let age = since_boot.saturating_sub(Duration::from_secs_f64(start));
        Some(Self { started: Instant::now().checked_sub(age)? })
    }

    pub(super) fn timing(&self, least_ramp: Duration) -> Timing {
        Timing::new(self.started.elapsed(), least_ramp)
    }

    pub(super) fn looks_before_start(&self, least_ramp: Duration) -> bool {
        self.timing(least_ramp).release + MARGIN > PERIOD
    }

    /// If the moment has passed, the same one in a later second does too.
    pub(super) fn time_until_release(&self, timing: Timing) -> Duration {
        let age = self.started.elapsed();
        let mut release = timing.release;
        while release + SLACK < age {
            release += PERIOD;
        }
        release.saturating_sub(age)
    }
}

impl Timing {
    fn new(helpers_age: Duration, least_ramp: Duration) -> Self {
        let earliest_release = helpers_age + SLACK;
        let look = PERIOD * (earliest_release + least_ramp + MARGIN).as_secs() as u32 + PERIOD;
        // The ramp must not have run out at the look before.
        let release = earliest_release.max((look - PERIOD + SLACK).saturating_sub(least_ramp));
        Self { release, ramp: look - release }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ramp_runs_out_between_two_looks_and_the_window_opens_at_the_second() {
        for age in (0..2000).step_by(7).map(Duration::from_millis) {
            for least_ramp in [1, 100, 900, 1000, 1300, 30_000].map(Duration::from_millis) {
                let Timing { release, ramp } = Timing::new(age, least_ramp);
                assert_eq!((release + ramp).subsec_nanos(), 0);
                assert!(ramp >= least_ramp + MARGIN && ramp + SLACK <= least_ramp + PERIOD);
                assert!(release > age && release <= age + MARGIN + 2 * SLACK);
            }
        }
    }
}
