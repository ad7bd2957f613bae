//! The units in which a value may be shown, and the one that suits its size.

use anyhow::{Context, Result};
use pmbench_config::values::suggest;
use pmbench_schema::units::GIB;

/// A name, and how many of the smallest unit it holds.
type Ladder = &'static [(&'static str, f64)];

const TIMES: Ladder = &[("ns", 1.0), ("µs", 1e3), ("ms", 1e6), ("s", 1e9)];
const ENERGIES: Ladder =
    &[("nJ", 1.0), ("µJ", 1e3), ("mJ", 1e6), ("J", 1e9), ("kJ", 1e12), ("MJ", 1e15)];
const POWERS: Ladder = &[("mW", 1.0), ("W", 1e3), ("kW", 1e6)];
const SIZES: Ladder = &[
    ("B", 1.0),
    ("KiB", 1024.0),
    ("MiB", (1 << 20) as f64),
    ("GiB", GIB as f64),
    ("TiB", 1024.0 * GIB as f64),
];
const COUNTS: Ladder =
    &[("count", 1.0), ("thousand", 1e3), ("million", 1e6), ("billion", 1e9), ("trillion", 1e12)];
const RATES: Ladder = &[("ops/s", 1.0), ("kops/s", 1e3), ("Mops/s", 1e6)];
const STORED_RATE: &str = "1/s";

/// Readers compare s/GiB and GiB/s between papers, so a usual unit stays within these bounds.
const MOST_IN_USUAL_UNIT: f64 = 10_000.0;
const LEAST_ON_AN_AXIS: f64 = 0.1;
const LEAST_IN_TEXT: f64 = 0.01;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Unit {
    pub(crate) name: String,
    /// How many of the stored unit it holds.
    pub(crate) size: f64,
}

impl Unit {
    /// The unit of a config's limits, unless the config names another.
    pub(crate) fn usual(stored: &str) -> Self {
        let (name, size) = match stored {
            "ns" => ("µs", 1e3),
            "B" => ("GiB", GIB as f64),
            "B/GiB" => ("GiB/GiB", GIB as f64),
            STORED_RATE => ("kops/s", 1e3),
            _ => (stored, 1.0),
        };
        Self { name: name.into(), size }
    }

    /// The unit that a config names. `us` may stand for `µs`.
    pub(crate) fn named(stored: &str, name: &str) -> Result<Self> {
        let choices = Self::choices(stored);
        let typed = name.trim().replace('μ', "µ");
        let is_meant = |unit: &&Self| unit.name == typed || unit.name.replace('µ', "u") == typed;
        choices.iter().find(is_meant).cloned().with_context(|| {
            let names = Vec::from_iter(choices.iter().map(|unit| unit.name.as_str()));
            format!("{name:?} is not a unit of this axis; {}", suggest(name, &names))
        })
    }

    /// For an axis whose values are about `typical`, in the `stored` unit.
    pub(crate) fn for_axis(stored: &str, typical: f64) -> Self {
        Self::fitting(stored, typical, LEAST_ON_AN_AXIS)
    }

    /// For a sentence, or for a column whose largest value is `value`.
    pub(crate) fn for_text(stored: &str, value: f64) -> Self {
        Self::fitting(stored, value, LEAST_IN_TEXT)
    }

    fn fitting(stored: &str, value: f64, least_in_usual_unit: f64) -> Self {
        let usual = Self::usual(stored);
        let value = value.abs();
        let suits_usual_unit = (least_in_usual_unit..MOST_IN_USUAL_UNIT).contains(&value);
        if !value.is_normal() || (usual.name == stored && suits_usual_unit) {
            return usual;
        }
        let mut choices = Self::choices(stored);
        let fitting = choices.iter().rposition(|unit| unit.size <= value);
        choices.swap_remove(fitting.unwrap_or(0))
    }

    /// From the smallest to the largest. There is at least one.
    fn choices(stored: &str) -> Vec<Self> {
        if stored == STORED_RATE {
            return RATES.iter().map(|&(name, size)| Self { name: name.into(), size }).collect();
        }
        let (amount, divisor) = stored.split_at(stored.find('/').unwrap_or(stored.len()));
        for ladder in [TIMES, ENERGIES, POWERS, SIZES, COUNTS] {
            let Some((_, stored_size)) = ladder.iter().find(|(name, _)| *name == amount) else {
                continue;
            };
            let mut choices = Vec::new();
            for (name, size) in ladder {
                choices.push(Self { name: format!("{name}{divisor}"), size: size / stored_size });
            }
            // Nobody writes kiloseconds.
            if stored == "s/GiB" {
                choices.push(Self { name: "s/MiB".into(), size: 1024.0 });
            }
            return choices;
        }
        vec![Self::usual(stored)]
    }

    /// Empty for a plain number, which needs no unit beside it.
    pub(crate) fn symbol(&self) -> &str {
        match self.name.as_str() {
            "count" | "ratio" => "",
            name => name,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn on_axis(stored: &str, value: f64) -> String {
        let unit = Unit::for_axis(stored, value);
        format!("{:.3} {}", value / unit.size, unit.name)
    }

    #[test]
    fn a_value_gets_a_unit_in_which_it_is_short() {
        for (stored, value, expected) in [
            ("GiB/s", 0.002, "2.048 MiB/s"),
            ("GiB/s", 0.25, "0.250 GiB/s"),
            ("ns", 1e8, "100.000 ms"),
            ("ns", 80.0, "80.000 ns"),
            ("s/GiB", 0.04, "40.000 ms/GiB"),
            ("s/GiB", 102_400.0, "100.000 s/MiB"),
            ("J/GiB", 45_000.0, "45.000 kJ/GiB"),
            ("µs/op", 100_000.0, "100.000 ms/op"),
            ("1/s", 2.5e6, "2.500 Mops/s"),
            ("count/GiB", 3e9, "3.000 billion/GiB"),
            ("B/GiB", 2.0 * GIB as f64, "2.000 GiB/GiB"),
            ("furlongs", 1e6, "1000000.000 furlongs"),
            ("W", 0.0, "0.000 W"),
        ] {
            assert_eq!(on_axis(stored, value), expected);
        }
    }

    #[test]
    fn a_config_names_a_unit_of_the_same_quantity() {
        assert_eq!(Unit::named("ns", "us").unwrap().size, 1e3);
        assert_eq!(Unit::named("GiB/s", "MiB/s").unwrap().size, 1.0 / 1024.0);
        let error = Unit::named("GiB/s", "MB/s").unwrap_err().to_string();
        assert!(error.contains("not a unit of this axis") && error.contains("B/s`"), "{error}");
    }
}
