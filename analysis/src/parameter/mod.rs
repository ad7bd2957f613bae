//! The settings of a run that a sweep can vary: the fixed columns of `runs.csv`, and those that a
//! sweep's manifest adds.

mod listed;
mod value;
mod wording;

use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use listed::Listed;
use pmbench_config::values::{choice, flag, number, suggest};
use pmbench_schema::Run;
use pmbench_schema::units::{parse_duration, parse_size};
pub(crate) use value::{Value, parse_amount};

use crate::frame::USERS_PREFIX;
use crate::words::{distinct, printable};

/// The keys that some rule of the analysis names.
pub(crate) mod key {
    pub(crate) const TARGET: &str = "target";
    pub(crate) const DRIVER: &str = "driver";
    pub(crate) const NUMJOBS: &str = "numjobs";
    pub(crate) const NUMA: &str = "numa";
    pub(crate) const BS: &str = "bs";
    pub(crate) const RW: &str = "rw";
    pub(crate) const RWMIXREAD: &str = "rwmixread";
    pub(crate) const RUNTIME: &str = "runtime";
    pub(crate) const RAMP_TIME: &str = "ramp_time";
    pub(crate) const SIZE: &str = "size";
    pub(crate) const STRATEGY: &str = "strategy";
    pub(crate) const LIMIT: &str = "limit";
    /// The group of a job file that runs on targets.
    pub(crate) const JOB: &str = "job";
}

/// Where a config that sweeps them usually has them, and so the order of a legend.
pub(crate) const STRATEGIES: [&str; 5] = ["none", "semaphore", "workqueue", "dma", "adaptive"];
/// fio's names of the access patterns, with the order and the operations in words.
pub(crate) const PATTERNS: [(&str, &str, &str); 10] = [
    ("read", "sequential", "reads"),
    ("write", "sequential", "writes"),
    ("rw", "sequential", "reads and writes"),
    ("readwrite", "sequential", "reads and writes"),
    ("trim", "sequential", "trims"),
    ("trimwrite", "sequential", "trims and writes"),
    ("randread", "random", "reads"),
    ("randwrite", "random", "writes"),
    ("randrw", "random", "reads and writes"),
    ("randtrim", "random", "trims"),
];

/// The key, the column, the label and the type of each fixed column that describes a load.
const OF_LOADS: [(&str, &str, &str, Type); 13] = [
    (key::RW, "rw", "Access pattern", Type::Word),
    (key::RWMIXREAD, "rwmixread", "Reads (%)", Type::Count),
    (key::BS, "bs_bytes", "Block size", Type::Size),
    (key::SIZE, "size_bytes", "Data per job", Type::Size),
    ("sync", "sync", "Synchronous writes", Type::Sync),
    ("direct", "direct", "Direct I/O", Type::Flag),
    ("fsync", "fsync", "Writes per fsync (0: never)", Type::Count),
    ("fdatasync", "fdatasync", "Writes per fdatasync (0: never)", Type::Count),
    ("invalidate", "invalidate", "Page cache dropped", Type::Flag),
    (key::RUNTIME, "runtime_s", "Run time", Type::Time),
    (key::RAMP_TIME, "ramp_time_s", "Ramp time", Type::Time),
    (key::NUMA, "numa", "NUMA placement", Type::Placement),
    (key::NUMJOBS, "numjobs", "Jobs", Type::Count),
];
/// Likewise for a target. The driver is among these, so that no point or line mixes two drivers.
const OF_TARGETS: [(&str, &str, &str, Type); 5] = [
    (key::STRATEGY, "strategy", "Strategy", Type::Word),
    (key::LIMIT, "limit", "Limit", Type::Count),
    ("committers", "committers", "Committers", Type::Count),
    ("alignment", "alignment_bytes", "Alignment", Type::Size),
    (key::DRIVER, "driver", "Driver", Type::Word),
];

#[derive(Clone, Debug)]
pub(crate) struct Parameter {
    /// As in the config.
    pub(crate) key: String,
    /// As in a frame.
    pub(crate) column: String,
    /// For an axis.
    pub(crate) label: String,
    pub(crate) kind: Type,
    /// Whether it is a setting of a target, and not of its load. Each value then counts as a
    /// target of its own, unless a figure has the parameter on an axis.
    pub(crate) is_of_target: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum Type {
    Word,
    Count,
    Size,
    Time,
    Flag,
    /// A word, for which a config may have a flag.
    Sync,
    /// A word, or a NUMA node.
    Placement,
    /// A sweep's own parameter.
    Own(Rc<Listed>),
}

impl PartialEq for Parameter {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

impl Parameter {
    /// The sweeps' own parameters, and then the fixed ones. `own` may have a name once for each sweep.
    pub(crate) fn all(own: &[pmbench_schema::Parameter]) -> Vec<Self> {
        let mut all = Vec::new();
        for name in distinct(own.iter().map(|parameter| parameter.name.as_str())) {
            let namesakes = || own.iter().filter(|parameter| parameter.name == name);
            let lists = Vec::from_iter(namesakes().map(|parameter| &parameter.values[..]));
            all.push(Self {
                key: name.into(),
                column: format!("{USERS_PREFIX}{name}"),
                label: printable(name),
                kind: Type::Own(Rc::new(Listed::new(&lists))),
                is_of_target: namesakes().any(|parameter| parameter.is_in_target_name),
            });
        }
        for (fixed, is_of_target) in [(&OF_LOADS[..], false), (&OF_TARGETS[..], true)] {
            for (key, column, label, kind) in fixed.iter().cloned() {
                all.push(Self {
                    key: key.into(),
                    column: column.into(),
                    label: label.into(),
                    kind,
                    is_of_target,
                });
            }
        }
        all
    }

    /// The target as an axis. It is not among [`Self::all`].
    pub(crate) fn target() -> Self {
        Self {
            key: key::TARGET.into(),
            column: key::TARGET.into(),
            label: "Target".into(),
            kind: Type::Word,
            is_of_target: false,
        }
    }

    /// For an x axis on which nothing varies. No run has it.
    pub(crate) fn none() -> Self {
        Self { key: String::new(), label: String::new(), ..Self::target() }
    }

    /// The one of `all` that a user means by `key`, or the target.
    pub(crate) fn find(all: &[Self], key: &str) -> Result<Self> {
        let target = Self::target();
        let choices = || all.iter().chain([&target]);
        let exact = choices().find(|parameter| parameter.key == key);
        let in_any_case = || choices().find(|other| other.key.eq_ignore_ascii_case(key.trim()));
        exact.or_else(in_any_case).cloned().with_context(|| {
            let keys = Vec::from_iter(choices().map(|parameter| parameter.key.as_str()));
            format!("{key:?} is unknown; {}", suggest(key, &keys))
        })
    }

    pub(crate) fn is_own(&self) -> bool {
        matches!(self.kind, Type::Own(_))
    }

    /// Whether its values are amounts, between which a line may be drawn.
    pub(crate) fn is_scale(&self) -> bool {
        match &self.kind {
            Type::Count | Type::Size | Type::Time => true,
            Type::Own(listed) => listed.is_numeric,
            Type::Word | Type::Flag | Type::Sync | Type::Placement => false,
        }
    }

    /// A value as `[workload]` would give it.
    pub(crate) fn parse(&self, text: &str) -> Result<Value> {
        let word = |words: &[&'static str]| {
            choice(words, |word| word)(text).map(|word| Value::Word(word.into()))
        };
        let count = |text| number(0..=u64::MAX)(text).map(Value::Count);
        match &self.kind {
            Type::Word => Ok(Value::Word(text.trim().to_lowercase())),
            Type::Count => count(text),
            Type::Size => parse_size(text).map(Value::Bytes),
            Type::Time => parse_duration(text).map(Value::Time),
            Type::Flag => flag(text).map(Value::Flag),
            Type::Sync => match flag(text) {
                Ok(on) => Ok(Value::Word(if on { "sync" } else { "none" }.into())),
                Err(_) => word(&["none", "sync", "dsync"]),
            },
            Type::Placement => count(text.trim_start_matches("node"))
                .or_else(|_| word(&["any", "local", "remote"])),
            Type::Own(listed) => listed.parse(text),
        }
    }

    /// The words that it may have, for a suggestion.
    pub(crate) fn known_words(&self) -> Vec<&str> {
        match (&self.kind, self.key.as_str()) {
            (Type::Own(listed), _) => listed.spellings().collect(),
            (Type::Placement, _) => vec!["local", "remote"],
            (_, key::RW) => PATTERNS.map(|(name, ..)| name).into(),
            (_, key::STRATEGY) => STRATEGIES.into(),
            (_, key::DRIVER) => vec!["pmbench", "fio", "command"],
            _ => Vec::new(),
        }
    }

    /// Whether `text` names a value that a run could have.
    pub(crate) fn may_have(&self, text: &str) -> bool {
        match self.kind {
            Type::Word => self.known_words().contains(&text.trim().to_lowercase().as_str()),
            _ => self.parse(text).is_ok(),
        }
    }

    /// Whether `text` is a way to write `value`.
    pub(crate) fn names(&self, text: &str, value: &Value) -> bool {
        self.parse(text).is_ok_and(|parsed| parsed == *value)
    }

    /// Its value in `run`, whose fixed columns are `cells`.
    pub(crate) fn read(&self, run: &Run, cells: &serde_json::Value) -> Value {
        let cell = &cells[&self.column];
        let word = || {
            let word = cell.as_str().filter(|word| !word.is_empty())?;
            Some(Value::Word(printable(word).to_lowercase()))
        };
        let value = match &self.kind {
            Type::Word | Type::Sync => word(),
            Type::Count => cell.as_u64().map(Value::Count),
            Type::Size => cell.as_u64().map(Value::Bytes),
            Type::Time => {
                let time = cell.as_f64().map(Duration::try_from_secs_f64);
                time.and_then(Result::ok).map(Value::Time)
            }
            Type::Flag => cell.as_bool().map(Value::Flag),
            Type::Placement => {
                let node = cell.as_str().and_then(|text| text.parse().ok());
                node.map(Value::Count).or_else(word)
            }
            Type::Own(listed) => {
                run.parameters.get(&self.key).and_then(|text| listed.value(text)).cloned()
            }
        };
        value.unwrap_or(Value::Absent)
    }

    /// Whether a title can leave `value` out, since it asks for nothing.
    pub(crate) fn goes_without_saying(&self, value: &Value) -> bool {
        match (self.key.as_str(), value) {
            (_, Value::Absent) | (key::RAMP_TIME, _) => true,
            ("sync" | key::NUMA, Value::Word(word)) => word == "none" || word == "any",
            ("direct", Value::Flag(flag)) => !flag,
            ("invalidate", Value::Flag(flag)) => *flag,
            ("fsync" | "fdatasync", Value::Count(count)) => *count == 0,
            _ => false,
        }
    }
}

/// `rw=randwrite, bs=16 KiB`.
pub(crate) fn describe<'a>(
    settings: impl IntoIterator<Item = (&'a Parameter, &'a Value)>,
) -> String {
    let present = settings.into_iter().filter(|(_, value)| **value != Value::Absent);
    let pairs = present.map(|(parameter, value)| format!("{}={value}", parameter.key));
    pairs.collect::<Vec<_>>().join(", ")
}

/// `rw, bs`.
pub(crate) fn keys_of(parameters: &[Parameter]) -> String {
    Vec::from_iter(parameters.iter().map(|parameter| parameter.key.as_str())).join(", ")
}
