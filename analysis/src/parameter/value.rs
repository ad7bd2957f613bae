//! The value that a parameter has in a run.

use std::fmt;
use std::time::Duration;

use pmbench_schema::units::{format_duration, format_size, parse_size};

/// Ordered as readers expect: numbers by size, words by the alphabet, and choices as in the config.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Value {
    /// The parameter does not apply to the run.
    Absent,
    Flag(bool),
    Word(String),
    Count(u64),
    Bytes(u64),
    Time(Duration),
    /// A number or a size of a sweep's own parameter. It is shown as the user wrote it, since only
    /// the workload knows what `10k` means.
    Amount {
        rank: usize,
        text: String,
    },
    Choice {
        rank: usize,
        text: String,
    },
}

impl Value {
    /// Its place on an axis, if it has one.
    pub(crate) fn number(&self) -> Option<f64> {
        match self {
            Self::Count(number) | Self::Bytes(number) => Some(*number as f64),
            Self::Time(time) => Some(time.as_secs_f64()),
            Self::Amount { text, .. } => parse_amount(text),
            Self::Absent | Self::Flag(_) | Self::Word(_) | Self::Choice { .. } => None,
        }
    }
}

/// A number, or a size such as `4k`.
pub(crate) fn parse_amount(text: &str) -> Option<f64> {
    let plain = text.trim().parse().ok().filter(|number: &f64| number.abs() < 1e30);
    plain.or_else(|| Some(parse_size(text).ok()? as f64))
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Absent => f.write_str("-"),
            Self::Flag(flag) => flag.fmt(f),
            Self::Word(text) | Self::Amount { text, .. } | Self::Choice { text, .. } => {
                f.write_str(text)
            }
            Self::Count(count) => count.fmt(f),
            Self::Bytes(bytes) => f.write_str(&format_size(*bytes)),
            Self::Time(time) => f.write_str(&format_duration(*time)),
        }
    }
}
