//! The settings of a run that a sweep can vary.

use std::fmt;
use std::time::Duration;

use anyhow::Result;
use pmbench_config::values::{choice, flag, number};
use pmbench_schema::Run;
use pmbench_schema::units::{format_duration, format_size, parse_duration, parse_size};
use strum::{EnumCount, EnumIter, IntoStaticStr, VariantArray, VariantNames};

use crate::words::printable;

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    EnumCount,
    EnumIter,
    IntoStaticStr,
    VariantArray,
    VariantNames,
)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Parameter {
    Rw,
    Rwmixread,
    Bs,
    Size,
    Sync,
    Direct,
    Fsync,
    Fdatasync,
    Invalidate,
    Runtime,
    RampTime,
    Numa,
    Numjobs,
    Strategy,
    Limit,
    Committers,
    Alignment,
}

/// Ordered as readers expect: numbers by size, words by the alphabet.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Value {
    /// The parameter does not apply to the run.
    Absent,
    Flag(bool),
    Word(String),
    Count(u64),
    Bytes(u64),
    Time(Duration),
}

impl Parameter {
    /// These are settings of a target, not of its load. Each combination counts
    /// as a target of its own, unless a figure has one of them on an axis.
    pub(crate) const OF_TARGETS: [Self; 4] =
        [Self::Strategy, Self::Limit, Self::Committers, Self::Alignment];

    pub(crate) const KEYS: &[&str] = <Self as VariantNames>::VARIANTS;

    /// The value of each parameter in `run`, at the index `parameter as usize`.
    pub(crate) fn all_of(run: &Run) -> [Value; Self::COUNT] {
        std::array::from_fn(|at| <Self as VariantArray>::VARIANTS[at].of(run))
    }

    /// A value as `[workload]` would give it.
    pub(crate) fn parse(self, text: &str) -> Result<Value> {
        let word = |words: &[&'static str]| {
            choice(words, |word| word)(text).map(|word| Value::Word(word.into()))
        };
        let count = |text| number(0..=u64::MAX)(text).map(Value::Count);
        match self {
            Self::Rw | Self::Strategy => Ok(Value::Word(text.trim().to_lowercase())),
            Self::Sync => match flag(text) {
                Ok(on) => Ok(Value::Word(if on { "sync" } else { "none" }.into())),
                Err(_) => word(&["none", "sync", "dsync"]),
            },
            Self::Numa => count(text.trim_start_matches("node"))
                .or_else(|_| word(&["any", "local", "remote"])),
            Self::Bs | Self::Size | Self::Alignment => parse_size(text).map(Value::Bytes),
            Self::Direct | Self::Invalidate => flag(text).map(Value::Flag),
            Self::Runtime | Self::RampTime => parse_duration(text).map(Value::Time),
            Self::Rwmixread
            | Self::Fsync
            | Self::Fdatasync
            | Self::Numjobs
            | Self::Limit
            | Self::Committers => count(text),
        }
    }

    pub(crate) fn of(self, run: &Run) -> Value {
        let count = |count: Option<u32>| count.map(|count| Value::Count(count.into()));
        let word =
            |word: &str| (!word.is_empty()).then(|| Value::Word(printable(word).to_lowercase()));
        let time =
            |seconds: Option<f64>| Duration::try_from_secs_f64(seconds?).ok().map(Value::Time);
        match self {
            Self::Rw => word(&run.rw),
            Self::Rwmixread => count(run.rwmixread),
            Self::Bs => run.bs_bytes.map(Value::Bytes),
            Self::Size => run.size_bytes.map(Value::Bytes),
            Self::Sync => word(&run.sync),
            Self::Direct => run.direct.map(Value::Flag),
            Self::Fsync => count(run.fsync),
            Self::Fdatasync => count(run.fdatasync),
            Self::Invalidate => run.invalidate.map(Value::Flag),
            Self::Runtime => time(run.runtime_s),
            Self::RampTime => time(run.ramp_time_s),
            Self::Numa => count(run.numa.parse().ok()).or_else(|| word(&run.numa)),
            Self::Numjobs => count(run.numjobs),
            Self::Strategy => run.strategy.as_deref().and_then(word),
            Self::Limit => count(run.limit),
            Self::Committers => count(run.committers),
            Self::Alignment => run.alignment_bytes.map(|bytes| Value::Bytes(bytes.into())),
        }
        .unwrap_or(Value::Absent)
    }

    /// As in the config.
    pub(crate) fn key(self) -> &'static str {
        self.into()
    }

    /// As in `runs.csv`.
    pub(crate) fn column(self) -> &'static str {
        self.words().0
    }

    /// For an axis.
    pub(crate) fn label(self) -> &'static str {
        self.words().1
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Rw => ("rw", "Access pattern"),
            Self::Rwmixread => ("rwmixread", "Reads (%)"),
            Self::Bs => ("bs_bytes", "Block size"),
            Self::Size => ("size_bytes", "Data per job"),
            Self::Sync => ("sync", "Synchronous writes"),
            Self::Direct => ("direct", "Direct I/O"),
            Self::Fsync => ("fsync", "Writes per fsync (0: never)"),
            Self::Fdatasync => ("fdatasync", "Writes per fdatasync (0: never)"),
            Self::Invalidate => ("invalidate", "Page cache dropped"),
            Self::Runtime => ("runtime_s", "Run time"),
            Self::RampTime => ("ramp_time_s", "Ramp time"),
            Self::Numa => ("numa", "NUMA placement"),
            Self::Numjobs => ("numjobs", "Jobs"),
            Self::Strategy => ("strategy", "Strategy"),
            Self::Limit => ("limit", "Limit"),
            Self::Committers => ("committers", "Committers"),
            Self::Alignment => ("alignment_bytes", "Alignment"),
        }
    }

    /// Whether a title can leave `value` out, since it asks for nothing.
    pub(crate) fn goes_without_saying(self, value: &Value) -> bool {
        match (self, value) {
            (_, Value::Absent) | (Self::RampTime, _) => true,
            (Self::Sync | Self::Numa, Value::Word(word)) => word == "none" || word == "any",
            (Self::Direct, Value::Flag(flag)) => !flag,
            (Self::Invalidate, Value::Flag(flag)) => *flag,
            (Self::Fsync | Self::Fdatasync, Value::Count(count)) => *count == 0,
            _ => false,
        }
    }
}

impl Value {
    pub(crate) fn number(&self) -> Option<f64> {
        match self {
            Self::Count(number) | Self::Bytes(number) => Some(*number as f64),
            Self::Time(time) => Some(time.as_secs_f64()),
            Self::Absent | Self::Flag(_) | Self::Word(_) => None,
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Absent => f.write_str("-"),
            Self::Flag(flag) => flag.fmt(f),
            Self::Word(word) => f.write_str(word),
            Self::Count(count) => count.fmt(f),
            Self::Bytes(bytes) => f.write_str(&format_size(*bytes)),
            Self::Time(time) => f.write_str(&format_duration(*time)),
        }
    }
}

/// `rw=randwrite, bs=16 KiB`.
pub(crate) fn describe<'a>(settings: impl IntoIterator<Item = (Parameter, &'a Value)>) -> String {
    let present = settings.into_iter().filter(|(_, value)| **value != Value::Absent);
    let pairs = present.map(|(parameter, value)| format!("{}={value}", parameter.key()));
    pairs.collect::<Vec<_>>().join(", ")
}
