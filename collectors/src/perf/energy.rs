//! RAPL through perf's `power` source, whose counters have 64 bits and never wrap.

use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};

use super::counter::Counter;
use super::event::on_unit;
use crate::rapl::{channels, is_simulated, sum_into_first};
use crate::{Channel, Collector, Reading};

/// The event, what follows the package in its zone's name, and whether it adds
/// to the total. Cores and graphics are part of their package.
const EVENTS: [(&str, &str, bool); 4] = [
    ("energy-pkg", "", true),
    ("energy-cores", "/core", false),
    ("energy-ram", "/dram", true),
    ("energy-gpu", "/uncore", false),
];

/// Has the same channels as [`Rapl`](crate::Rapl).
pub struct PerfEnergy {
    zones: Vec<Zone>,
    simulated: bool,
}

struct Zone {
    name: String,
    counter: Counter,
    joules_per_count: f64,
    in_total: bool,
}

impl PerfEnergy {
    pub const DEFAULT_ROOT: &str = "/sys/bus/event_source/devices/power";

    pub fn open(root: &Path) -> Result<Self> {
        log::info!("looking for RAPL's perf events under {}", root.display());
        let has = |alias: &str| root.join("events").join(alias).exists();
        ensure!(
            has(EVENTS[0].0),
            "{} has no energy-pkg; on bare metal, run `modprobe rapl`",
            root.display()
        );
        let mut zones: Vec<Zone> = Vec::new();
        for (alias, suffix, in_total) in EVENTS.into_iter().filter(|(alias, ..)| has(alias)) {
            let event = on_unit(root, alias)?;
            let packages: Vec<_> = event.cpus.iter().map(|&cpu| package_of(cpu)).collect();
            for (at, (&cpu, package)) in event.cpus.iter().zip(&packages).enumerate() {
                // The kernel names one CPU for each package, or for each die that has its own counter.
                let same = |all: &[String]| all.iter().filter(|other| *other == package).count();
                let die = if same(&packages) > 1 {
                    format!("-die-{}", same(&packages[..at]))
                } else {
                    String::new()
                };
                let (name, counter) =
                    (format!("package-{package}{die}{suffix}"), Counter::open(&event, cpu)?);
                zones.push(Zone { name, counter, joules_per_count: event.scale, in_total });
            }
        }
        zones.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(Self { zones, simulated: is_simulated(root) })
    }
}

fn package_of(cpu: usize) -> String {
    let path = format!("/sys/devices/system/cpu/cpu{cpu}/topology/physical_package_id");
    std::fs::read_to_string(path).map_or("0".into(), |id| id.trim().into())
}

impl Collector for PerfEnergy {
    fn channels(&self) -> Vec<Channel> {
        channels(self.zones.iter().map(|zone| &zone.name), self.simulated)
    }

    fn read(&mut self, _now: Instant, readings: &mut [Reading]) {
        let read = |zone: &Zone| {
            (zone.counter.read().map(|now| now.value as f64 * zone.joules_per_count), zone.in_total)
        };
        sum_into_first(readings, self.zones.iter().map(read));
    }
}
