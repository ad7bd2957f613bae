//! Which processes have kept the machine busy.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use nix::time::ClockId;
use pmbench_schema::BusyProcess;

use crate::CpuTime;

const MAX_NAMED: usize = 5;
const MIN_CPUS: f64 = 0.01;
/// The kernel rounds each time down to a tick, so fewer can be chance.
const MIN_TICKS: u64 = 3;

/// The CPU time of every process at one moment.
pub struct ProcessTimes {
    read_at: Instant,
    by_pid: HashMap<i32, Usage>,
    /// Our own CPU time before and after the reading, which is itself no part of the baseline.
    own_time: [Duration; 2],
}

struct Usage {
    name: String,
    parent: i32,
    /// Tells it from a later process with the same number.
    started: u64,
    /// With those of the children that it has reaped, so that short ones count for their parent.
    ticks: u64,
}

impl ProcessTimes {
    pub fn read() -> Self {
        let own_time =
            || ClockId::CLOCK_PROCESS_CPUTIME_ID.now().map_or(Duration::ZERO, Into::into);
        let read_at = Instant::now();
        let own_time_before = own_time();
        let mut by_pid = HashMap::new();
        for process in procfs::process::all_processes().into_iter().flatten().flatten() {
            let Ok(stat) = process.stat() else { continue };
            let usage = Usage {
                // The name is printed, and must not steer the terminal.
                name: stat.comm.replace(char::is_control, "?"),
                parent: stat.ppid,
                started: stat.starttime,
                ticks: stat.utime + stat.stime + (stat.cutime + stat.cstime) as u64,
            };
            by_pid.insert(stat.pid, usage);
        }
        Self { read_at, by_pid, own_time: [own_time_before, own_time()] }
    }

    /// The busiest first.
    pub fn busiest_since(&self, earlier: &Self) -> Vec<BusyProcess> {
        let mut ticks: HashMap<_, _> =
            self.by_pid.iter().map(|(&pid, now)| (pid, now.ticks)).collect();
        for (&pid, then) in &earlier.by_pid {
            if let Some(ticks) = self.heir_of(pid, earlier).and_then(|heir| ticks.get_mut(&heir)) {
                *ticks = ticks.saturating_sub(then.ticks);
            }
        }
        if let Some(own_ticks) = ticks.get_mut(&(std::process::id() as i32)) {
            let between = self.own_time[0].saturating_sub(earlier.own_time[1]);
            *own_ticks = (between.as_secs_f64() / CpuTime::tick_seconds()) as u64;
        }
        let seconds = (self.read_at - earlier.read_at).as_secs_f64();
        let mut busy = Vec::new();
        for (pid, ticks) in ticks {
            let cpus = ticks as f64 * CpuTime::tick_seconds() / seconds;
            if ticks >= MIN_TICKS && cpus >= MIN_CPUS {
                let name = self.by_pid[&pid].name.clone();
                busy.push(BusyProcess { name, pid: pid as u32, cpus: (cpus * 1e3).round() / 1e3 });
            }
        }
        busy.sort_by(|a, b| b.cpus.total_cmp(&a.cpus).then(a.pid.cmp(&b.pid)));
        busy.truncate(MAX_NAMED);
        busy
    }

    /// The process that now has the time of an earlier one: itself, or its nearest ancestor that lives.
    fn heir_of(&self, mut pid: i32, earlier: &Self) -> Option<i32> {
        // The list was not read in one instant, so its parents might form a circle.
        for _ in 0..earlier.by_pid.len() {
            let then = earlier.by_pid.get(&pid)?;
            if self.by_pid.get(&pid).is_some_and(|now| now.started == then.started) {
                return Some(pid);
            }
            pid = then.parent;
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// Each is its number, its parent, its start and its CPU seconds. The numbers are beyond any real one.
    fn times(read_at: Instant, processes: &[(i32, i32, u64, u64)]) -> ProcessTimes {
        let mut by_pid = HashMap::new();
        for &(pid, parent, started, seconds) in processes {
            let usage = Usage {
                name: format!("p{pid}"),
                parent: parent << 24,
                started,
                ticks: seconds * procfs::ticks_per_second(),
            };
            by_pid.insert(pid << 24, usage);
        }
        ProcessTimes { read_at, by_pid, own_time: Default::default() }
    }

    #[test]
    fn only_the_time_between_the_readings_counts_whoever_has_come_or_gone() {
        let start = Instant::now();
        let before = times(
            start,
            &[(1, 0, 0, 500), (2, 1, 0, 7), (3, 2, 0, 100), (4, 3, 0, 200), (5, 1, 0, 50)],
        );
        // 3 and 4 have ended after 2 s more. 5 has ended, and a new process has its number.
        let after =
            times(start + Duration::from_secs(10), &[(1, 0, 0, 550), (2, 1, 0, 309), (5, 1, 9, 6)]);
        let busiest = after.busiest_since(&before);
        let found = Vec::from_iter(busiest.iter().map(|process| (&*process.name, process.cpus)));
        assert_eq!(found, [("p5", 0.6), ("p2", 0.2)]);
    }
}
