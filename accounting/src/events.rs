//! Which events are sampled.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail};
use pmbench_perf::{Event, SampledQuantity};
use pmbench_schema::text::parse_list;

use crate::{Cpus, Source};

/// A prime, so that it keeps step with no tick.
pub(crate) const TIMER_NS: u64 = 1_999_993;
/// `MEM_INST_RETIRED.ALL_STORES`
const ALL_STORES: u64 = 0x82d0;
/// `MEM_LOAD_RETIRED.L3_MISS`
const L3_MISS: u64 = 0x20d1;
/// IBS counts operations, not cycles.
const COUNT_OPS: u64 = 1 << 19;

/// Its samples have the registers, and its records the mappings of data too.
pub(crate) fn timer(counts_kernel: bool) -> Result<Event> {
    let mut event = Event::timer(TIMER_NS)?.with_registers();
    event.attributes.set_exclude_kernel((!counts_kernel).into());
    event.attributes.set_mmap_data(1);
    Ok(event)
}

/// The events that give bytes. `units` is the kernel's folder of event sources.
pub(crate) fn hardware(units: &Path, is_intel: bool, period: u64) -> Result<(Source, Vec<Event>)> {
    let read = |unit: &str, file: &str| fs::read_to_string(units.join(unit).join(file)).ok();
    let number = |unit: &str, file: &str| read(unit, file)?.trim().parse::<u32>().ok();
    if let Some(kind) = number("ibs_op", "type") {
        let event =
            Event::new(SampledQuantity::Operations, kind, COUNT_OPS, 16 * period, Cpus::online()?);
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
    let events = [(SampledQuantity::Stores, ALL_STORES), (SampledQuantity::Misses, L3_MISS)].map(
        |(meaning, config)| {
            let mut event = Event::new(meaning, kind, config, period, cpus.clone());
            event.attributes.set_precise_ip(most.min(2).into());
            // An event that takes turns with others would lose bytes without a word.
            event.attributes.set_pinned(1);
            event
        },
    );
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
            assert_eq!(it.pinned() == 1, source == Source::Pebs);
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
