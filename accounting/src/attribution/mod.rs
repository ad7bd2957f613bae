//! From a sample to what it says: who spent how much on which device.

mod devices;
mod space;
#[cfg(test)]
mod tests;

use std::ops::AddAssign;

use pmbench_perf::{Body, Record, Sample, SampledQuantity};
use rustc_hash::FxHashMap;

pub(crate) use devices::{Device, Devices};
use space::Space;

use crate::{Area, Gaps, SECOND_NS, Task};

/// Zen 4 and Zen 5 split a 512-bit store into two operations, and IBS may tag either.
const MAX_BYTES_OF_A_STORE_OPERATION: f64 = 32.0;

/// `mremap` leaves no record, so mappings are read again this often.
const STALE_NS: u64 = SECOND_NS;
const IDLE_NS: u64 = 60 * SECOND_NS;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Tally {
    pub(crate) write_ns: u64,
    pub(crate) read_ns: u64,
    pub(crate) written_bytes: u64,
    pub(crate) read_bytes: u64,
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.write_ns += other.write_ns;
        self.read_ns += other.read_ns;
        self.written_bytes += other.written_bytes;
        self.read_bytes += other.read_bytes;
    }
}

/// One sample.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry {
    pub(crate) task: Task,
    pub(crate) time_ns: u64,
    pub(crate) cpu_ns: u64,
    pub(crate) on_pm: Option<(Device, Tally)>,
}

pub(crate) struct Attribution {
    pub(crate) devices: Devices,
    spaces: FxHashMap<i32, Space>,
    areas: Vec<(Area, Device)>,
    /// Since the start, without `overflows`.
    gaps: Gaps,
    pub(crate) overflows: u64,
}

impl Attribution {
    pub(crate) fn new(mut devices: Devices, areas: &[Area]) -> Self {
        let areas = areas.iter().map(|area| (area.clone(), devices.named(&area.device))).collect();
        Self { devices, spaces: FxHashMap::default(), areas, gaps: Gaps::default(), overflows: 0 }
    }

    pub(crate) fn gaps(&self) -> Gaps {
        Gaps { lost_samples: self.gaps.lost_samples + self.overflows, ..self.gaps }
    }

    /// Records must come in the order of their time.
    pub(crate) fn enter(&mut self, &Record { task, time_ns, ref body }: &Record) -> Option<Entry> {
        match body {
            // The idle task, and any in another PID namespace, are 0.
            Body::Sample(sample) if task.pid > 0 && task.tid > 0 => {
                let cpu_ns =
                    if sample.meaning == SampledQuantity::Time { sample.period } else { 0 };
                let on_pm =
                    if sample.is_user { self.attribute(task, time_ns, sample) } else { None };
                return Some(Entry { task, time_ns, cpu_ns, on_pm });
            }
            Body::Map(mapping) => {
                self.spaces.get_mut(&task.pid)?.map(task, mapping, &mut self.devices)
            }
            Body::Name { is_exec: true, .. } => {
                self.areas.retain(|(area, _)| area.pid != task.pid);
                self.spaces.insert(task.pid, Space::empty(time_ns));
            }
            Body::Start { parent } if parent.pid != task.pid => {
                self.spaces.remove(&task.pid);
                let copy = self.spaces.get(&parent.pid)?.fork(time_ns);
                self.spaces.insert(task.pid, copy);
            }
            Body::Overflow(lost) => {
                self.overflows += lost;
                // Mappings may be among them.
                self.spaces.values_mut().for_each(|space| space.is_doubtful = true);
            }
            Body::Dropped(lost) => self.gaps.lost_samples += lost,
            Body::Throttle => self.gaps.throttles += 1,
            _ => {}
        }
        None
    }

    /// Other threads may outlive the first, so an exit alone does not end an address space.
    pub(crate) fn tidy(&mut self, now_ns: u64) {
        self.spaces.retain(|pid, space| {
            let idle_ns = now_ns.saturating_sub(space.used_ns);
            idle_ns < SECOND_NS
                || (idle_ns < IDLE_NS && std::path::Path::new(&format!("/proc/{pid}")).exists())
        });
        self.devices.forget_files();
    }

    fn attribute(&mut self, task: Task, time_ns: u64, sample: &Sample) -> Option<(Device, Tally)> {
        let Self { devices, spaces, areas, gaps, .. } = self;
        let space = spaces.entry(task.pid).or_insert_with(Space::unknown);
        space.used_ns = time_ns;
        let has_pm = space.has_pm() || areas.iter().any(|(area, _)| area.pid == task.pid);
        let is_stale = time_ns > space.read_ns + STALE_NS && (has_pm || !space.is_known);
        if space.is_doubtful || is_stale {
            space.read(task, time_ns, devices);
        }
        let device_at = |space: &Space, address: u64| {
            let area = areas
                .iter()
                .find(|(area, _)| area.pid == task.pid && area.addresses.contains(&address));
            area.map(|(_, device)| *device).or_else(|| space.device_at(address))
        };
        let mut unreadable = || {
            gaps.unreadable_samples += 1;
            None
        };
        if !space.is_known {
            return unreadable();
        }

        if sample.meaning == SampledQuantity::Time {
            if !has_pm && !space.has_pm() {
                return None;
            }
            let (Some(registers), Some(nearby)) =
                (&sample.registers, space.nearby(task, sample.ip))
            else {
                return unreadable();
            };
            let (device, is_write) = nearby.find(registers, |address| device_at(space, address))?;
            let [write_ns, read_ns] =
                if is_write { [sample.period, 0] } else { [0, sample.period] };
            return Some((device, Tally { write_ns, read_ns, ..Tally::default() }));
        }

        if sample.meaning == SampledQuantity::Operations && !sample.is_access() {
            return None;
        }
        let device =
            device_at(space, sample.address).or_else(|| devices.at_physical(sample.physical))?;
        let Some(sizes) = space.sizes(task, sample.ip, sample.is_exact) else {
            return unreadable();
        };
        let sizes = match sample.meaning {
            SampledQuantity::Stores => [sizes.per_store_or_flush, Some(0.0)],
            // IBS tags operations as they are dispatched, and so favours none.
            SampledQuantity::Operations => {
                let stored = sizes.stored.map(|bytes| bytes.min(MAX_BYTES_OF_A_STORE_OPERATION));
                [stored, if sample.is_miss() { sizes.loaded } else { Some(0.0) }]
            }
            _ => [Some(0.0), sizes.loaded],
        };
        gaps.unsized_samples += u64::from(sizes.contains(&None));
        let [written_bytes, read_bytes] =
            sizes.map(|size| (size.unwrap_or(0.0) * sample.period as f64).round() as u64);
        let tally = Tally { written_bytes, read_bytes, ..Tally::default() };
        (tally != Tally::default()).then_some((device, tally))
    }
}
