//! Which events are sampled.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail};
use perf_event_open_sys::bindings as abi;
use pmbench_schema::text::parse_list;

use super::record::REGISTERS;
use crate::{Cpus, Source};

/// A prime, so that it keeps step with no tick.
pub(crate) const TIMER_NS: u64 = 1_999_993;
/// `MEM_INST_RETIRED.ALL_STORES`
const ALL_STORES: u64 = 0x82d0;
/// `MEM_LOAD_RETIRED.L3_MISS`
const L3_MISS: u64 = 0x20d1;
/// IBS counts operations, not cycles.
const COUNT_OPS: u64 = 1 << 19;

/// What one sample stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Meaning {
    /// Nanoseconds of a CPU.
    Time,
    /// Stores and flushes.
    Stores,
    /// Loads that miss the last cache.
    Misses,
    /// Operations of any kind.
    Operations,
}

#[derive(Clone)]
pub(crate) struct Event {
    pub(crate) meaning: Meaning,
    pub(crate) period: u64,
    pub(crate) cpus: Cpus,
    pub(crate) attributes: abi::perf_event_attr,
}

impl Event {
    pub(crate) fn new(meaning: Meaning, type_: u32, config: u64, period: u64, cpus: Cpus) -> Self {
        let mut attributes = abi::perf_event_attr { type_, config, ..Default::default() };
        attributes.__bindgen_anon_1.sample_period = period;
        attributes.sample_type = u64::from(
            abi::PERF_SAMPLE_IP
                | abi::PERF_SAMPLE_TID
                | abi::PERF_SAMPLE_TIME
                | match meaning {
                    Meaning::Time => abi::PERF_SAMPLE_REGS_USER,
                    Meaning::Stores | Meaning::Misses => abi::PERF_SAMPLE_ADDR,
                    Meaning::Operations => abi::PERF_SAMPLE_ADDR | abi::PERF_SAMPLE_DATA_SRC,
                },
        );
        attributes.set_sample_id_all(1);
        attributes.set_use_clockid(1);
        attributes.clockid = nix::libc::CLOCK_MONOTONIC;
        // IBS takes no filter.
        attributes.set_exclude_kernel(matches!(meaning, Meaning::Stores | Meaning::Misses).into());
        Self { meaning, period, cpus, attributes }
    }

    /// It also reports mappings, names, and the start and end of threads.
    pub(crate) fn timer(counts_kernel: bool) -> Result<Self> {
        let (kind, clock) = (abi::PERF_TYPE_SOFTWARE, abi::PERF_COUNT_SW_CPU_CLOCK.into());
        let mut event = Self::new(Meaning::Time, kind, clock, TIMER_NS, Cpus::online()?);
        let attributes = &mut event.attributes;
        attributes.sample_regs_user = REGISTERS;
        attributes.set_exclude_kernel((!counts_kernel).into());
        attributes.set_exclude_idle(1);
        attributes.set_mmap(1);
        attributes.set_mmap2(1);
        attributes.set_mmap_data(1);
        attributes.set_comm(1);
        attributes.set_comm_exec(1);
        attributes.set_task(1);
        Ok(event)
    }

    pub(crate) fn with_physical_addresses(mut self) -> Self {
        self.attributes.sample_type |= u64::from(abi::PERF_SAMPLE_PHYS_ADDR);
        self
    }
}

/// The events that give bytes. `units` is the kernel's folder of event sources.
pub(crate) fn hardware(units: &Path, is_intel: bool, period: u64) -> Result<(Source, Vec<Event>)> {
    let read = |unit: &str, file: &str| fs::read_to_string(units.join(unit).join(file)).ok();
    let number = |unit: &str, file: &str| read(unit, file)?.trim().parse::<u32>().ok();
    if let Some(kind) = number("ibs_op", "type") {
        let event = Event::new(Meaning::Operations, kind, COUNT_OPS, 16 * period, Cpus::online()?);
        return Ok((Source::Ibs, vec![event]));
    }
    let precision = |unit| Some((unit, number(unit, "caps/max_precise").filter(|&most| most > 0)?));
    let Some((unit, most)) =
        ["cpu", "cpu_core"].into_iter().find_map(precision).filter(|_| is_intel)
    else {
        bail!("this machine shows neither PEBS nor IBS, which virtual machines seldom have");
    };
    let kind = number(unit, "type").context("the CPU's event source has no type")?;
    let cpus = match read(unit, "cpus") {
        Some(list) => parse_list(&list).into_iter().collect(),
        None => Cpus::online()?,
    };
    let events =
        [(Meaning::Stores, ALL_STORES), (Meaning::Misses, L3_MISS)].map(|(meaning, config)| {
            let mut event = Event::new(meaning, kind, config, period, cpus.clone());
            event.attributes.set_precise_ip(most.min(2).into());
            event
        });
    Ok((Source::Pebs, events.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The type, config, period and precision of each event.
    fn chosen(files: &[(&str, &str)], is_intel: bool) -> Option<(Source, Vec<[u64; 4]>, String)> {
        let units = tempfile::tempdir().unwrap();
        for (path, text) in files.iter().map(|(name, text)| (units.path().join(name), text)) {
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{text}\n")).unwrap();
        }
        let (source, events) = hardware(units.path(), is_intel, 9973).ok()?;
        let numbers = |Event { attributes: it, period, .. }: &Event| {
            assert_eq!(it.exclude_kernel() == 1, source == Source::Pebs);
            [it.type_.into(), it.config, *period, it.precise_ip()]
        };
        Some((source, events.iter().map(numbers).collect(), events[0].cpus.to_string()))
    }

    #[test]
    fn each_cpu_gets_the_events_of_its_manual() {
        let all = Cpus::online().unwrap().to_string();
        let xeon = [("cpu/type", "4"), ("cpu/caps/max_precise", "3")];
        let pebs = |kind| vec![[kind, 0x82d0, 9973, 2], [kind, 0x20d1, 9973, 2]];
        assert_eq!(chosen(&xeon, true), Some((Source::Pebs, pebs(4), all.clone())));
        let hybrid =
            [("cpu_core/type", "8"), ("cpu_core/caps/max_precise", "3"), ("cpu_core/cpus", "0-15")];
        assert_eq!(chosen(&hybrid, true), Some((Source::Pebs, pebs(8), "0-15".into())));
        let ibs = vec![[11, 0x8_0000, 159_568, 0]];
        assert_eq!(chosen(&[("ibs_op/type", "11")], false), Some((Source::Ibs, ibs, all)));
        assert_eq!(chosen(&xeon, false), None);
        assert_eq!(chosen(&[("cpu/type", "4"), ("cpu/caps/max_precise", "0")], true), None);
    }
}
