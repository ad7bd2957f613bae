//! From fio 3.42 on, a ramp ends only when fio's helper thread looks at the clock. It does so once
//! a second, counted from its start. The jobs are let go at such a moment that their ramp has just
//! run out when it looks, and the window opens then.

use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use procfs::process::Process;

const PERIOD: Duration = Duration::from_secs(1);
/// Time for the jobs to pass the gate. Their ramp is longer by this.
pub(super) const MARGIN: Duration = Duration::from_millis(60);

/// How long to wait before the jobs are let go. `None` if the helper thread cannot be seen.
pub(super) fn delay(fio_pid: u32, ramp: Duration) -> Option<Duration> {
    let fio = Process::new(fio_pid.try_into().ok()?).ok()?;
    let threads = fio.tasks().ok()?.flatten().filter(|thread| thread.tid != fio.pid);
    // The helper is fio's first thread. The kernel rounds its start down to a tick.
    let start_ticks = threads.filter_map(|thread| Some(thread.stat().ok()?.starttime)).min()?;
    let start = (start_ticks as f64 + 0.5) / procfs::ticks_per_second() as f64;
    let now = Duration::from(clock_gettime(ClockId::CLOCK_BOOTTIME).ok()?);
    let helpers_age = now.saturating_sub(Duration::from_secs_f64(start));
    Some(until_next_look(helpers_age + ramp + MARGIN))
}

fn until_next_look(helpers_age: Duration) -> Duration {
    PERIOD - Duration::from_nanos((helpers_age.as_nanos() % PERIOD.as_nanos()) as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_helper_looks_at_whole_seconds_of_its_age() {
        let wait = |age| until_next_look(Duration::from_millis(age)).as_millis();
        assert_eq!([1, 300, 2999].map(wait), [999, 700, 1]);
    }
}
