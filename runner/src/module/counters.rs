//! The module's counters, which prove that a run's writes went the way that its row says.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use pmbench_collectors::{Count, Probe};

use super::Module;
use crate::load::Load;
use crate::mitigation::{Mitigation, Strategy};

/// Of the written bytes. Those at the end of an extent may be too few to be handed on.
const MIN_SHARE: f64 = 0.99;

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

    /// `written` is what the jobs wrote between start and stop.
    pub(crate) fn verify(&self, load: &Load, written: u64) -> Result<()> {
        let bytes = self
            .bytes
            .clone()
            .map_err(anyhow::Error::msg)
            .context("the module's counters are gone")?;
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
