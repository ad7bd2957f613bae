//! CPU time of the whole system, from `/proc/stat`.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Instant;

use anyhow::{Context, Result};

use crate::{Channel, Collector, Quantity, Reading};

const PATH: &str = "/proc/stat";
const REMEDY: &str = "mount proc there, or lift the sandbox that hides it";

pub struct CpuTime {
    file: File,
    tick_seconds: f64,
}

impl CpuTime {
    pub const BUSY: &str = "cpu/busy";
    pub const STEAL: &str = "cpu/steal";
    /// The parts of the busy time: in user space, in the kernel for a task, and in interrupts.
    pub const PARTS: [&str; 3] = ["cpu/user", "cpu/system", "cpu/irq"];

    pub fn open() -> Result<Self> {
        let failure = || format!("cannot read CPU time from {PATH} ({REMEDY})");
        let file = File::open(PATH).with_context(failure)?;
        let this = Self { file, tick_seconds: Self::tick_seconds() };
        this.ticks().with_context(failure)?;
        Ok(this)
    }

    /// The step in which the kernel reports CPU time.
    pub fn tick_seconds() -> f64 {
        1.0 / procfs::ticks_per_second() as f64
    }

    /// Only the first line is parsed, into no heap: this runs inside the window.
    fn ticks(&self) -> Option<[u64; 5]> {
        let mut start = [0; 256];
        let len = self.file.read_at(&mut start, 0).ok()?;
        ticks_by_channel(str::from_utf8(&start[..len]).ok()?)
    }
}

/// The busy time, the steal time, and the parts of the busy time.
fn ticks_by_channel(stat: &str) -> Option<[u64; 5]> {
    let (line, _) = stat.strip_prefix("cpu ")?.split_once('\n')?;
    let mut fields = line.split_ascii_whitespace();
    let columns = std::array::from_fn(|_| fields.next()?.parse::<u64>().ok());
    // Guest time follows these, and is already part of user and nice.
    let [user, nice, system, _idle, _iowait, irq, softirq, steal] = columns;
    let [user, system, interrupts] = [user? + nice?, system?, irq? + softirq?];
    Some([user + system + interrupts, steal?, user, system, interrupts])
}

impl Collector for CpuTime {
    fn channels(&self) -> Vec<Channel> {
        let channel = |name| Channel::new(name, Quantity::CpuSeconds);
        let parts = Self::PARTS.map(|name| Channel { is_total_only: true, ..channel(name) });
        [Self::BUSY, Self::STEAL].map(channel).into_iter().chain(parts).collect()
    }

    fn read(&mut self, _now: Instant, readings: &mut [Reading]) {
        let ticks = self.ticks();
        for (column, reading) in readings.iter_mut().enumerate() {
            *reading = ticks
                .map(|ticks| ticks[column] as f64 * self.tick_seconds)
                .ok_or_else(|| format!("cannot read {PATH}; {REMEDY}"));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nice_is_busy_while_idle_iowait_steal_and_guest_are_not_added() {
        let stat = "cpu  1 2 4 8 16 32 64 128 256 512\ncpu0 9 9 9 9 9 9 9 9 9 9\n";
        assert_eq!(ticks_by_channel(stat), Some([1 + 2 + 4 + 32 + 64, 128, 1 + 2, 4, 32 + 64]));
    }

    #[test]
    fn a_cut_or_foreign_line_gives_nothing() {
        for stat in ["", "cpu  1 2 3 4 5 6 7 8", "cpu  1 2 3\n", "intr 1 2 3 4 5 6 7 8\n"] {
            assert_eq!(ticks_by_channel(stat), None, "{stat}");
        }
    }

    #[test]
    fn agrees_with_an_independent_parser() {
        use procfs::CurrentSI;
        let busy = || {
            let total = procfs::KernelStats::current().unwrap().total;
            total.user + total.nice + total.system + total.irq.unwrap() + total.softirq.unwrap()
        };
        let cpu = CpuTime::open().unwrap();
        let (before, ours, after) = (busy(), cpu.ticks().unwrap()[0], busy());
        assert!((before..=after).contains(&ours));
    }
}
