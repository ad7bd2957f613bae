//! Which threads are heavy, and which devices overloaded. Each state is harder to enter than to keep.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use crate::attribution::{Device, Entry};
use crate::events::TIMER_NS;
use crate::{Pinning, SECOND_NS, Task};

/// Of a sample's weight.
const HALF_LIFE_S: f64 = 0.5;
/// Fewer samples prove nothing.
const LEAST_NS: f64 = 4.5 * TIMER_NS as f64;
/// How long a thread may pause, and a device be calm, before that counts.
const PATIENCE_NS: u64 = SECOND_NS;
/// The parts of the thresholds down to which a thread stays heavy, and a device overloaded.
const KEEPS_HEAVY: f64 = 0.4;
const KEEPS_OVERLOADED: f64 = 0.75;
/// The part of the bandwidth threshold that makes a thread heavy by itself.
const HEAVY_BANDWIDTH: f64 = 0.1;

#[derive(Default)]
struct Thread {
    cpu_ns: f64,
    writes: BTreeMap<Device, Writes>,
}

#[derive(Default)]
struct Writes {
    ns: f64,
    bytes: f64,
    last_ns: u64,
    is_heavy: bool,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Load {
    pub(crate) heavy_threads: usize,
    /// In bytes a second.
    pub(crate) bandwidth: f64,
    overloaded_ns: Option<u64>,
}

impl Load {
    pub(crate) fn is_overloaded(&self) -> bool {
        self.overloaded_ns.is_some()
    }
}

pub(crate) struct Policy {
    heavy_share: f64,
    pinning: Option<Pinning>,
    threads: FxHashMap<Task, Thread>,
    loads: BTreeMap<Device, Load>,
    decided_ns: u64,
}

impl Policy {
    pub(crate) fn new(heavy_share: f64, pinning: Option<Pinning>, now_ns: u64) -> Self {
        Self {
            heavy_share,
            pinning,
            threads: FxHashMap::default(),
            loads: BTreeMap::new(),
            decided_ns: now_ns,
        }
    }

    pub(crate) fn add(&mut self, entry: &Entry) {
        let thread = self.threads.entry(entry.task).or_default();
        thread.cpu_ns += entry.cpu_ns as f64;
        if let Some((device, tally)) =
            entry.on_pm.filter(|(_, it)| it.write_ns + it.written_bytes > 0)
        {
            let writes = thread.writes.entry(device).or_default();
            writes.ns += tally.write_ns as f64;
            writes.bytes += tally.written_bytes as f64;
            writes.last_ns = entry.time_ns;
        }
    }

    pub(crate) fn forget(&mut self, task: Task) {
        self.threads.remove(&task);
    }

    pub(crate) fn decide(&mut self, now_ns: u64) {
        let seconds =
            now_ns.saturating_sub(std::mem::replace(&mut self.decided_ns, now_ns)) as f64 / 1e9;
        // New samples are half a step old, on average.
        let fade = 0.5f64.powf(seconds / 2.0 / HALF_LIFE_S);
        let per_second = fade * std::f64::consts::LN_2 / HALF_LIFE_S;
        let threshold =
            self.pinning.as_ref().and_then(|it| it.bandwidth).map_or(f64::INFINITY, |it| it as f64);
        self.loads.values_mut().for_each(|load| (load.heavy_threads, load.bandwidth) = (0, 0.0));
        self.threads.retain(|_, Thread { cpu_ns, writes }| {
            writes.retain(|&device, writes| {
                let (share, bandwidth) = (writes.ns / cpu_ns.max(1.0), writes.bytes * per_second);
                let (part, least_ns) =
                    if writes.is_heavy { (KEEPS_HEAVY, 0.0) } else { (1.0, LEAST_NS) };
                writes.is_heavy = (share >= part * self.heavy_share && writes.ns >= least_ns)
                    || bandwidth >= part * HEAVY_BANDWIDTH * threshold;
                (writes.ns, writes.bytes) = (writes.ns * fade * fade, writes.bytes * fade * fade);
                let is_active = now_ns.saturating_sub(writes.last_ns) < PATIENCE_NS;
                let load = self.loads.entry(device).or_default();
                load.heavy_threads += usize::from(is_active && writes.is_heavy);
                load.bandwidth += bandwidth;
                is_active
            });
            *cpu_ns *= fade * fade;
            *cpu_ns > 1000.0
        });
        let Some(pinning) = &self.pinning else { return };
        for load in self.loads.values_mut() {
            let part = if load.is_overloaded() { KEEPS_OVERLOADED } else { 1.0 };
            if load.heavy_threads > pinning.threads || load.bandwidth > part * threshold {
                load.overloaded_ns = Some(now_ns);
            }
            load.overloaded_ns.take_if(|since_ns| now_ns - *since_ns >= PATIENCE_NS);
        }
    }

    pub(crate) fn load(&self, device: Device) -> Load {
        self.loads.get(&device).copied().unwrap_or_default()
    }

    pub(crate) fn is_heavy(&self, task: Task, device: Device) -> bool {
        self.threads
            .get(&task)
            .and_then(|thread| thread.writes.get(&device))
            .is_some_and(|it| it.is_heavy)
    }

    /// The heavy threads of overloaded devices.
    pub(crate) fn to_pin(&self) -> BTreeMap<Task, Device> {
        let pairs = self.threads.iter().flat_map(|(&task, thread)| {
            thread
                .writes
                .iter()
                .filter(|(_, writes)| writes.is_heavy)
                .map(move |(&device, _)| (task, device))
        });
        pairs.filter(|&(_, device)| self.load(device).is_overloaded()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::attribution::Tally;

    const STEP_NS: u64 = 10 * TIMER_NS;

    struct Lab(Policy, u64);

    impl Lab {
        fn new(bandwidth: Option<u64>) -> Self {
            let pinning = Pinning { bandwidth, ..Pinning::to("0-1".parse().unwrap()) };
            Self(Policy::new(0.25, Some(pinning), 0), 0)
        }

        /// Each thread has a device, its samples on that out of ten, and its bytes a second.
        fn run(&mut self, seconds: f64, threads: &[(Device, u64, u64)]) -> Vec<i32> {
            for _ in 0..(seconds * 50.0) as u32 {
                self.1 += STEP_NS;
                for (tid, &(device, samples, bytes)) in (1..).zip(threads) {
                    let tally = Tally {
                        write_ns: samples * TIMER_NS,
                        written_bytes: bytes / 50,
                        ..Tally::default()
                    };
                    let task = Task { pid: 1, tid };
                    self.0.add(&Entry {
                        task,
                        time_ns: self.1,
                        cpu_ns: STEP_NS,
                        on_pm: Some((device, tally)),
                    });
                }
                self.0.decide(self.1);
            }
            self.0.to_pin().keys().map(|task| task.tid).collect()
        }
    }

    #[test]
    fn only_the_heavy_threads_of_an_overloaded_device_are_pinned() {
        let (heavy, light, elsewhere) = ((0, 9, 0), (0, 2, 0), (1, 9, 0));
        assert_eq!(Lab::new(None).run(3.0, &[heavy, heavy, light, elsewhere]), [0; 0]);
        assert_eq!(Lab::new(None).run(0.04, &[heavy, heavy, light, elsewhere, heavy]), [1, 2, 5]);
    }

    #[test]
    fn a_pause_or_a_dip_releases_nobody() {
        let (mut lab, heavy) = (Lab::new(None), (0, 9, 0));
        assert_eq!(lab.run(1.0, &[heavy; 4]), [1, 2, 3, 4]);
        assert_eq!(lab.run(0.9, &[]), [1, 2, 3, 4]);
        assert_eq!(lab.run(5.0, &[(0, 2, 0); 4]), [1, 2, 3, 4]);
        assert_eq!(lab.run(1.1, &[heavy; 3]), [1, 2, 3]);
        assert_eq!(lab.run(1.1, &[heavy; 2]), [1, 2]);
        assert_eq!(lab.run(1.0, &[heavy; 2]), [0; 0]);
    }

    #[test]
    fn bandwidth_pins_above_its_threshold_and_releases_well_below() {
        let mut lab = Lab::new(Some(1_000_000));
        let mut at = |bytes| lab.run(5.0, &[(0, 1, bytes), (0, 1, 10_000)]);
        assert_eq!(
            [at(970_000), at(1_010_000), at(780_000), at(700_000)],
            [vec![], vec![1], vec![1], vec![]]
        );
    }
}
