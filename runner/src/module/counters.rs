//! The module's counters, which prove that a run's writes went the way that its row says.

use std::collections::BTreeMap;

use anyhow::{Result, anyhow, ensure};
use pmbench_collectors::{Count, Probe};

use super::Module;
use crate::load::Load;
use crate::measure::Moved;
use crate::mitigation::{Mitigation, Strategy};

/// Of the written bytes. Those at the end of an extent may be too few to be handed on.
const MIN_SHARE: f64 = 0.99;
/// Less than this is what any program writes of messages.
const MIN_WRITTEN_BYTES: u64 = 64 << 10;

type Ways = BTreeMap<String, u64>;

pub(crate) struct Counters {
    module: Module,
    mitigation: Mitigation,
    /// At the start, and then since the start.
    bytes: Result<Ways, String>,
}

impl Counters {
    pub(super) fn new(module: &Module, mitigation: Mitigation) -> Self {
        Self { module: module.clone(), mitigation, bytes: Ok(Ways::new()) }
    }

    fn read(&self) -> Result<Ways, String> {
        let text = self.module.read("counters").map_err(|error| format!("{error:#}"))?;
        Ok(text
            .lines()
            .filter_map(|line| line.split_once(' '))
            .filter_map(|(way, bytes)| Some((way.into(), bytes.parse().ok()?)))
            .collect())
    }

    /// Fails if the run's writes did not go by the strategy. Without a `load` of pmbench's own,
    /// some writes may be too small for it or go elsewhere, and a note then says so.
    pub(crate) fn verify(&self, load: Option<&Load>, moved: Moved) -> Result<Option<String>> {
        let bytes = self
            .bytes
            .as_ref()
            .map_err(|cause| anyhow!("the module's counters are gone: {cause}"))?;
        match load {
            Some(load) => {
                self.verify_all(bytes, load, moved.written_with_ramp.unwrap_or(0)).map(|()| None)
            }
            None => self.verify_some(bytes, moved.written_with_ramp.or(moved.write_bytes)),
        }
    }

    fn verify_some(&self, bytes: &Ways, written: Option<u64>) -> Result<Option<String>> {
        let way = self.mitigation.strategy.name();
        let by = |way: &str| bytes.get(way).copied().unwrap_or(0);
        let all = by(way) + by("direct") + by("fallback");
        ensure!(
            by(way) > 0 || (all == 0 && written.unwrap_or(0) < MIN_WRITTEN_BYTES),
            "none of the written bytes went by `{way}`; see that the workload writes to files on \
             the target without mapping them, and lower `min_size`"
        );
        if all == 0 {
            return Ok(Some(format!(
                "nothing was written by system calls, so `{way}` had no effect"
            )));
        }
        let share = by(way) as f64 / all as f64;
        let note =
            format!("{:.1}% of the bytes that the kernel copied went by `{way}`", 100.0 * share);
        Ok((share < MIN_SHARE).then_some(note))
    }

    /// `written` is what the jobs wrote between start and stop.
    fn verify_all(&self, bytes: &Ways, load: &Load, written: u64) -> Result<()> {
        let is_small = self.mitigation.min_size.is_some_and(|least| load.bs < least);
        let way = if is_small && self.mitigation.strategy == Strategy::Workqueue {
            "direct"
        } else {
            self.mitigation.strategy.name()
        };
        let share = |way: &str| bytes.get(way).map_or(0.0, |&bytes| bytes as f64 / written as f64);
        ensure!(
            written == 0 || share(way) >= MIN_SHARE,
            "only {:.1}% of the written bytes went by `{way}` ({:.1}% were copied directly, and {:.1}% fell back to the CPU); \
             see that nothing else sets the module's parameters, lower `min_size`, and read the kernel log",
            100.0 * share(way),
            100.0 * share("direct"),
            100.0 * share("fallback"),
        );
        Ok(())
    }

    /// The same in each run of a target, so that a zero counts towards its mean.
    fn is_of_interest(&self, way: &str) -> bool {
        let strategy = self.mitigation.strategy;
        match way {
            "direct" => true,
            "fallback" => strategy.hands_on(),
            "off_node" => strategy == Strategy::Workqueue,
            _ => way == strategy.name(),
        }
    }
}

impl Probe for Counters {
    fn is_slow(&self) -> bool {
        true
    }

    fn start(&mut self) {
        self.bytes = self.read();
    }

    fn stop(&mut self) -> Vec<Count> {
        self.bytes = self.bytes.clone().and_then(|before| {
            let since = |(way, bytes): (String, u64)| {
                (way.clone(), bytes.saturating_sub(before.get(&way).copied().unwrap_or(0)))
            };
            Ok(self.read()?.into_iter().map(since).collect())
        });
        let used = self.bytes.iter().flatten().filter(|(way, _)| self.is_of_interest(way));
        used.map(|(way, &bytes)| Count::new(format!("mitigation/{way}"), Ok(bytes as f64), "B"))
            .collect()
    }
}
