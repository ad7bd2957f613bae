//! Counters of the whole system, through `perf_event_open`.

mod counter;
mod energy;
mod event;

use std::path::Path;

use anyhow::{Context, Result};
use counter::{Counter, Snapshot};
pub use energy::PerfEnergy;
use event::Event;

use crate::{Count, Probe, Reading};

const DEVICES: &str = "/sys/bus/event_source/devices";

/// Read at the window's edges only, since each reading interrupts every CPU.
pub struct PerfCounters {
    events: Vec<Opened>,
}

struct Opened {
    name: String,
    /// One for each CPU and unit that counts the event.
    counters: Vec<Counter>,
    scale: f64,
    unit: String,
    before: Result<Vec<Snapshot>, String>,
}

impl PerfCounters {
    pub const NAME: &str = "perf";

    /// Unless `name` has the form of an event, the names that it may be a typo of.
    pub fn alternatives(name: &str) -> Option<Vec<&'static str>> {
        let names: Vec<_> = event::generic_names().collect();
        let is_event =
            name.contains(['/', ':']) || names.contains(&name) || event::raw_config(name).is_some();
        (!is_event).then_some(names)
    }

    /// Counts those of `names` that it can, and returns why not the others.
    pub fn open(names: &[String]) -> (Self, Vec<(String, anyhow::Error)>) {
        let (mut events, mut missing) = (Vec::new(), Vec::new());
        for name in names {
            let full_name = format!("{}/{}", Self::NAME, name.trim_end_matches('/'));
            match event::resolve(name, Path::new(DEVICES))
                .and_then(|units| Opened::new(&full_name, &units))
            {
                Ok(opened) => {
                    log::info!("counting {full_name} with {} counters", opened.counters.len());
                    events.push(opened);
                }
                Err(error) => missing.push((full_name, error)),
            }
        }
        (Self { events }, missing)
    }
}

impl Opened {
    fn new(name: &str, units: &[Event]) -> Result<Self> {
        let each =
            units.iter().flat_map(|event| event.cpus.iter().map(|&cpu| Counter::open(event, cpu)));
        let Event { scale, unit, .. } =
            units.first().context("no unit of this CPU counts the event")?.clone();
        Ok(Self {
            name: name.into(),
            counters: each.collect::<Result<_>>()?,
            scale,
            unit,
            before: Err(String::new()),
        })
    }

    fn read(&self) -> Result<Vec<Snapshot>, String> {
        self.counters.iter().map(Counter::read).collect()
    }
}

impl Probe for PerfCounters {
    fn is_slow(&self) -> bool {
        false
    }

    fn start(&mut self) {
        self.events.iter_mut().for_each(|event| event.before = event.read());
    }

    fn stop(&mut self) -> Vec<Count> {
        let count = |event: &Opened| {
            let both = event.before.clone().and_then(|before| Ok((before, event.read()?)));
            let (value, share) = both
                .map_or_else(|cause| (Err(cause), 1.0), |(before, after)| scaled(&before, &after));
            let mut count =
                Count::new(&event.name, value.map(|value| value * event.scale), &event.unit);
            if share < 1.0 {
                count.note =
                    format!("multiplexed: scaled up from {:.1}% of the window", 100.0 * share);
            }
            count
        };
        self.events.iter().map(count).collect()
    }
}

/// The sum over CPUs, each scaled from the time that it had a hardware counter
/// to the whole window, and the share of all time that was really counted.
fn scaled(before: &[Snapshot], after: &[Snapshot]) -> (Reading, f64) {
    let (mut sum, mut all_enabled, mut all_running) = (0.0, 0.0, 0.0);
    for (before, after) in before.iter().zip(after) {
        let grown = |field: fn(&Snapshot) -> u64| field(after).wrapping_sub(field(before)) as f64;
        let (enabled, running) = (grown(|s| s.enabled_ns), grown(|s| s.running_ns));
        if running == 0.0 {
            return (
                Err("one CPU never had a free counter for the event; ask for fewer `events`".into()),
                1.0,
            );
        }
        sum += grown(|s| s.value) * enabled / running;
        (all_enabled, all_running) = (all_enabled + enabled, all_running + running);
    }
    (Ok(sum), all_running / all_enabled)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_cpu_is_scaled_by_its_own_share_of_the_window() {
        let at = |value, enabled_ns, running_ns| Snapshot { value, enabled_ns, running_ns };
        let before = [at(500, 1000, 1000), at(0, 1000, 10)];
        assert_eq!(scaled(&before, &[at(600, 1100, 1100), at(10, 1100, 35)]), (Ok(140.0), 0.625));
        assert!(scaled(&before, &[at(600, 1100, 1100), at(0, 1100, 10)]).0.is_err());
    }
}
