//! The module's counters, which prove that a run's writes went the way that its row says.

use std::collections::BTreeMap;

use anyhow::{Result, anyhow, ensure};
use pmbench_collectors::{Count, Probe};

use super::Module;
use crate::load::Load;
use crate::measure::Moved;
use crate::mitigation::{ChoiceUse, Mitigation, Strategy};

/// Of the written bytes. Those at the end of an extent may be too few to be handed on.
const MIN_SHARE: f64 = 0.99;
/// Less than this is what any program writes of messages.
const MIN_WRITTEN_BYTES: u64 = 64 << 10;

/// The parameter with the bytes of each choice of `adaptive`.
pub(super) const CHOICE_COUNTERS: &str = "choice_counters";

/// The lines of one of the module's lists: a name, and bytes.
#[derive(Clone, Default)]
struct Tally(BTreeMap<String, u64>);

impl Tally {
    fn read(module: &Module, parameter: &str) -> Result<Self, String> {
        let text = module.read(parameter).map_err(|error| format!("{error:#}"))?;
        let lines = text.lines().filter_map(|line| line.split_once(' '));
        Ok(Self(
            lines.filter_map(|(name, bytes)| Some((name.into(), bytes.parse().ok()?))).collect(),
        ))
    }

    fn of(&self, name: &str) -> u64 {
        self.0.get(name).copied().unwrap_or(0)
    }

    fn since(mut self, earlier: &Self) -> Self {
        for (name, bytes) in &mut self.0 {
            *bytes = bytes.saturating_sub(earlier.of(name));
        }
        self
    }
}

#[derive(Clone, Default)]
struct Reading {
    ways: Tally,
    /// Empty unless the strategy is `adaptive`. These bytes are among those of `ways`.
    choices: Tally,
}

impl Reading {
    /// The bytes that a strategy has been in charge of.
    fn by(&self, strategy: Strategy) -> u64 {
        match strategy {
            Strategy::Adaptive => self.choices.0.values().sum(),
            _ => self.ways.of(strategy.name()),
        }
    }

    /// The bytes that were copied directly without a strategy having chosen that.
    fn bypassing(&self) -> u64 {
        self.ways.of("direct").saturating_sub(self.choices.of("direct"))
    }
}

pub(crate) struct Counters {
    module: Module,
    mitigation: Mitigation,
    /// At the start, and then since the start.
    bytes: Result<Reading, String>,
}

impl Counters {
    pub(super) fn new(module: &Module, mitigation: Mitigation) -> Self {
        Self { module: module.clone(), mitigation, bytes: Ok(Reading::default()) }
    }

    fn read(&self) -> Result<Reading, String> {
        let ways = Tally::read(&self.module, "counters")?;
        let choices = match self.mitigation.strategy {
            Strategy::Adaptive => Tally::read(&self.module, CHOICE_COUNTERS)?,
            _ => Tally::default(),
        };
        Ok(Reading { ways, choices })
    }

    /// What `adaptive` chose between start and stop. The module names a choice as in `semaphore-3`.
    pub(crate) fn choices(&self) -> Vec<ChoiceUse> {
        let Ok(reading) = &self.bytes else { return Vec::new() };
        let mut uses = Vec::new();
        for (name, &bytes) in reading.choices.0.iter().filter(|(_, bytes)| **bytes > 0) {
            let (way, limit) = name.split_once('-').unwrap_or((name, ""));
            uses.push(ChoiceUse { way: way.into(), limit: limit.parse().ok(), bytes });
        }
        uses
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

    fn verify_some(&self, bytes: &Reading, written: Option<u64>) -> Result<Option<String>> {
        let way = self.mitigation.strategy.name();
        let mitigated = bytes.by(self.mitigation.strategy);
        let all = mitigated + bytes.bypassing() + bytes.ways.of("fallback");
        ensure!(
            mitigated > 0 || (all == 0 && written.unwrap_or(0) < MIN_WRITTEN_BYTES),
            "none of the written bytes went by `{way}`; see that the workload writes to files on \
             the target without mapping them, and lower `min_size`"
        );
        if all == 0 {
            return Ok(Some(format!(
                "nothing was written by system calls, so `{way}` had no effect"
            )));
        }
        let share = mitigated as f64 / all as f64;
        let note =
            format!("{:.1}% of the bytes that the kernel copied went by `{way}`", 100.0 * share);
        Ok((share < MIN_SHARE).then_some(note))
    }

    /// `written` is what the jobs wrote between start and stop.
    fn verify_all(&self, bytes: &Reading, load: &Load, written: u64) -> Result<()> {
        let strategy = self.mitigation.strategy;
        let is_small = self.mitigation.min_size.is_some_and(|least| load.bs < least);
        let (way, bytes_by_way) = if is_small && strategy == Strategy::Workqueue {
            ("direct", bytes.bypassing())
        } else {
            (strategy.name(), bytes.by(strategy))
        };
        let share = |bytes: u64| bytes as f64 / written as f64;
        ensure!(
            written == 0 || share(bytes_by_way) >= MIN_SHARE,
            "only {:.1}% of the written bytes went by `{way}` ({:.1}% were copied directly, and {:.1}% fell back to the CPU); \
             see that nothing else sets the module's parameters, lower `min_size`, do not mount with `wprotect`, \
             and read the kernel log",
            100.0 * share(bytes_by_way),
            100.0 * share(bytes.bypassing()),
            100.0 * share(bytes.ways.of("fallback")),
        );
        Ok(())
    }

    /// The same in each run of a target, so that a zero counts towards its mean.
    fn ways_of_interest(&self) -> &'static [&'static str] {
        match self.mitigation.strategy {
            Strategy::None => &["direct"],
            Strategy::Semaphore => &["direct", "semaphore"],
            Strategy::Workqueue => &["direct", "fallback", "off_node", "workqueue"],
            Strategy::Dma => &["direct", "dma", "fallback"],
            Strategy::Adaptive => &["direct", "fallback", "off_node", "semaphore", "workqueue"],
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
            let Reading { ways, choices } = self.read()?;
            Ok(Reading { ways: ways.since(&before.ways), choices: choices.since(&before.choices) })
        });
        let Ok(reading) = &self.bytes else { return Vec::new() };
        let count = |name: &str, bytes: u64| {
            Count::new(format!("mitigation/{name}"), Ok(bytes as f64), "B")
        };
        let ways = self.ways_of_interest().iter();
        let mut counts = Vec::from_iter(ways.map(|way| count(way, reading.ways.of(way))));
        if self.mitigation.strategy == Strategy::Adaptive {
            counts.push(count("adaptive", reading.by(Strategy::Adaptive)));
        }
        counts
    }
}
