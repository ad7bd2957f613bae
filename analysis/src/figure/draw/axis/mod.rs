//! The range, the ticks and the unit of an axis. Its values are in the stored unit.

mod measured;
mod swept;
#[cfg(test)]
mod tests;
mod ticks;

use std::ops::Range;

pub(in crate::figure) use measured::Quantity;
use pmbench_schema::units::{decimals, format_number};

use super::curve::Reading;
use crate::metric::Unit;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Scale {
    #[default]
    Linear,
    Logarithmic,
    /// For percentiles: 90, 99 and 99.9 are evenly spaced.
    Tail,
}

/// A line across the panel at one value. The legend names it.
#[derive(Clone, Debug)]
pub(in crate::figure) struct Level {
    pub(in crate::figure) name: String,
    pub(in crate::figure) value: f64,
    /// Its place among the levels of the figure, which decides its dashes.
    pub(super) place: usize,
}

#[derive(Clone, Debug, Default)]
pub(in crate::figure) struct Axis {
    pub(super) label: String,
    /// What it shows, without the unit.
    name: String,
    /// The stored unit, unless its values are those of a parameter.
    stored_unit: Option<String>,
    /// That of its ticks, unless each has its own.
    shown_unit: Option<Unit>,
    scale: Scale,
    min: f64,
    max: f64,
    pub(in crate::figure) ticks: Vec<(f64, String)>,
    /// Whether the ticks are cases, not a scale.
    pub(super) has_words: bool,
    /// A second row of labels, each for a range of the ticks.
    pub(in crate::figure) groups: Vec<(Range<usize>, String)>,
    pub(in crate::figure) levels: Vec<Level>,
}

impl Axis {
    /// Whether the labels of `other` can stand for its own.
    pub(super) fn has_same_ticks(&self, other: &Self) -> bool {
        // The windows of two runs never have quite the same length.
        let is_at_same_place = |value| (self.fraction(value) - other.fraction(value)).abs() < 0.01;
        self.label == other.label
            && self.ticks == other.ticks
            && self.ticks.iter().all(|&(value, _)| is_at_same_place(value))
    }

    /// Where `value` lies, from 0 to 1 if it is within the range.
    pub(super) fn fraction(&self, value: f64) -> f64 {
        let scaled = |value: f64| match self.scale {
            Scale::Linear => value,
            Scale::Logarithmic => value.max(f64::MIN_POSITIVE).ln(),
            Scale::Tail => -(100.0 - value).max(f64::MIN_POSITIVE).ln(),
        };
        let fraction = (scaled(value) - scaled(self.min)) / (scaled(self.max) - scaled(self.min));
        // An interval of a ratio may have no end.
        fraction.clamp(-1e6, 1e6)
    }

    pub(in crate::figure) fn holds(&self, value: f64) -> bool {
        (-1e-9..=1.0 + 1e-9).contains(&self.fraction(value))
    }

    pub(super) fn is_logarithmic(&self) -> bool {
        self.scale == Scale::Logarithmic
    }

    /// A level outside the range is left out.
    pub(in crate::figure) fn add_level(&mut self, name: &str, value: f64) {
        if self.holds(value) {
            self.levels.push(Level { name: name.into(), value, place: 0 });
        }
    }

    /// A value as the ticks would give it, to three digits.
    pub(super) fn number(&self, value: f64) -> String {
        match (&self.shown_unit, &self.stored_unit) {
            (Some(unit), _) => short_number(value / unit.size),
            (None, Some(stored)) => {
                let unit = Unit::for_text(stored, value);
                format!("{} {}", short_number(value / unit.size), unit.symbol())
            }
            (None, None) => short_number(value),
        }
    }

    /// `Bandwidth: 1.52 GiB/s (1.48 to 1.56)`, or `Jobs: 4`. It is empty if there is nothing to say.
    pub(super) fn describe(&self, reading: Reading) -> String {
        let amount = match &self.stored_unit {
            Some(stored) => amount(reading, stored),
            None => self.case_at(reading.value),
        };
        if self.name.is_empty() { amount } else { format!("{}: {amount}", self.name) }
    }

    fn case_at(&self, value: f64) -> String {
        let tick = self.ticks.partition_point(|&(at, _)| at < value);
        let label = self.ticks.get(tick).map_or("", |(_, label)| label);
        match self.groups.iter().find(|(ticks, _)| ticks.contains(&tick)) {
            Some((_, group)) => format!("{label}, on {group}"),
            None => label.into(),
        }
    }
}

fn amount(reading: Reading, stored_unit: &str) -> String {
    let unit = Unit::for_text(stored_unit, reading.value);
    let places = match stored_unit {
        // Three digits would make 100 of 99.99.
        "%" => decimals(100.0 - reading.value).saturating_sub(1),
        _ => decimals(reading.value / unit.size).min(9),
    };
    let number = |value: f64| format!("{:.places$}", value / unit.size);
    let amount = format!("{} {}", number(reading.value), unit.symbol()).trim_end().to_owned();
    match reading.interval {
        Some((low, high)) if high.is_finite() => {
            format!("{amount} ({} to {})", number(low), number(high))
        }
        Some((low, _)) => format!("{amount} ({} or more)", number(low)),
        None => amount,
    }
}

fn short_number(value: f64) -> String {
    let text = match value.abs() {
        0.0 | 1e-4..1e7 => format_number(value),
        _ => format!("{value:.1e}"),
    };
    text.replace('-', "−")
}
