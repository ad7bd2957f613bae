//! The measured values that are averaged over repetitions: each numeric column of `runs.csv`, and
//! each counter.

pub(crate) mod names;
mod unit;

use std::borrow::Cow;
use std::sync::LazyLock;

use anyhow::{Context, Result};
use pmbench_config::values::suggest;
use pmbench_schema::Run;
pub(crate) use unit::Unit;

/// The work that a cost is divided by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Basis {
    Bytes,
    Operations,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Metric {
    /// As in the config.
    pub(crate) key: Cow<'static, str>,
    /// As in `runs.csv`; for a counter, its name and its column of `counters.csv`.
    pub(crate) column: Cow<'static, str>,
    pub(crate) label: Cow<'static, str>,
    pub(crate) unit: Cow<'static, str>,
    /// Whether it stands in for a metric of bytes, and so passes over the points that have bytes.
    pub(crate) is_stand_in: bool,
}

/// Those that have a label first.
static OF_RUNS: LazyLock<Vec<Metric>> = LazyLock::new(|| {
    let mut metrics = names::all();
    let mut others = numeric_columns();
    others.retain(|column| metrics.iter().all(|metric| metric.column != *column));
    metrics.extend(others.into_iter().map(Metric::unlabelled));
    metrics
});

/// An empty cell does not show its type, so each column is offered a number.
fn numeric_columns() -> Vec<String> {
    let row = serde_json::to_value(Run::default()).unwrap_or_default();
    let takes_number = |column: &&String| {
        let mut changed = row.clone();
        changed[column.as_str()] = 1.into();
        serde_json::from_value::<Run>(changed).is_ok()
    };
    row.as_object().into_iter().flat_map(|row| row.keys()).filter(takes_number).cloned().collect()
}

impl Metric {
    const fn new(
        key: &'static str,
        column: &'static str,
        label: &'static str,
        unit: &'static str,
    ) -> Self {
        Self {
            key: Cow::Borrowed(key),
            column: Cow::Borrowed(column),
            label: Cow::Borrowed(label),
            unit: Cow::Borrowed(unit),
            is_stand_in: false,
        }
    }

    const fn plain(column: &'static str, label: &'static str, unit: &'static str) -> Self {
        Self::new(column, column, label, unit)
    }

    /// The name of a column ends in its unit.
    fn unlabelled(column: String) -> Self {
        let unit = match column.rsplit('_').next() {
            Some("bytes") => "B",
            Some("s" | "seconds") => "s",
            Some("ns") => "ns",
            _ => "count",
        };
        let name = Cow::from(column);
        Self { key: name.clone(), column: name.clone(), label: name, ..Self::plain("", "", unit) }
    }

    /// The total of a counter in `unit`, divided by `basis`.
    pub(crate) fn of_counter(name: &str, unit: &str, basis: Option<Basis>) -> Self {
        let unit = match basis {
            Some(Basis::Bytes) => format!("{unit}/GiB"),
            Some(Basis::Operations) => format!("{unit}/op"),
            None => unit.into(),
        };
        let column = Cow::from(format!("{name}:{}", Basis::counter_column(basis)));
        let label = name.to_owned().into();
        Self { key: column.clone(), column, label, unit: unit.into(), is_stand_in: false }
    }

    pub(crate) fn of_runs() -> &'static [Self] {
        &OF_RUNS
    }

    /// A column of `runs.csv` or one of `counters`, by its key or its column.
    pub(crate) fn find(name: &str, counters: &[Self]) -> Result<Self> {
        let all = || Self::of_runs().iter().chain(counters);
        let (name, plain) = (name.trim(), name.trim().replace('-', "_"));
        let exact = all().find(|metric| metric.key == name || metric.column == name);
        let is_alike = |own: &str| own.eq_ignore_ascii_case(&plain);
        let loose = || all().find(|metric| is_alike(&metric.key) || is_alike(&metric.column));
        exact.or_else(loose).cloned().with_context(|| {
            let keys = Vec::from_iter(all().map(|metric| &*metric.key));
            format!("{name:?} is unknown; {}", suggest(name, &keys))
        })
    }

    /// Each counter's name starts with its collector, as in `perf/cycles`.
    pub(crate) fn names_a_counter(name: &str) -> bool {
        name.contains('/')
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        self.column == other.column
    }

    pub(crate) fn as_stand_in(&self) -> Self {
        Self { is_stand_in: true, ..self.clone() }
    }

    /// All else is a cost.
    pub(crate) fn more_is_better(&self) -> bool {
        let work = ["bandwidth_gib_s", "iops", "bytes", "read_bytes", "write_bytes", "operations"];
        work.contains(&&*self.column)
    }

    pub(crate) fn needs_meter(&self) -> bool {
        [&names::POWER, &names::IDLE_POWER, &names::ENERGY_COST, &names::ENERGY_PER_OP]
            .iter()
            .any(|metered| self.is(metered))
    }

    /// Whether it is the energy above idle, divided by the work.
    pub(crate) fn is_energy_cost(&self) -> bool {
        self.is(&names::ENERGY_COST) || self.is(&names::ENERGY_PER_OP)
    }

    pub(crate) fn is_latency(&self) -> bool {
        self.column.starts_with("lat_")
    }

    /// Repetitions share one baseline, so they say nothing of its spread.
    pub(crate) fn is_of_baseline(&self) -> bool {
        self.column.starts_with("idle_")
    }

    /// For the middle of a sentence.
    pub(crate) fn noun(&self) -> String {
        let noun = self.short_noun();
        if self.unit.ends_with("/op") { noun + " per operation" } else { noun }
    }

    /// Without what it is divided by.
    pub(crate) fn short_noun(&self) -> String {
        let mut noun = self.label.to_string();
        if !noun.starts_with("CPU")
            && let Some(initial) = noun.get_mut(..1)
        {
            initial.make_ascii_lowercase();
        }
        noun
    }
}

impl Basis {
    /// The ways to give a counter, the most telling first.
    pub(crate) const OF_COUNTERS: [Option<Self>; 3] =
        [Some(Self::Bytes), Some(Self::Operations), None];

    /// As in `counters.csv`.
    pub(crate) fn counter_column(basis: Option<Self>) -> &'static str {
        match basis {
            Some(Self::Bytes) => "per_gib",
            Some(Self::Operations) => "per_op",
            None => "value",
        }
    }

    /// The work in a second.
    pub(crate) fn rate(self) -> &'static Metric {
        if self == Self::Bytes { &names::BANDWIDTH } else { &names::IOPS }
    }

    pub(crate) fn cpu_cost(self) -> &'static Metric {
        if self == Self::Bytes { &names::CPU_COST } else { &names::CPU_PER_OP }
    }

    pub(crate) fn energy_cost(self) -> &'static Metric {
        if self == Self::Bytes { &names::ENERGY_COST } else { &names::ENERGY_PER_OP }
    }

    /// CPU time in the unit of [`Self::cpu_cost`], for the work of `run`.
    pub(crate) fn cost_of(self, cpu_seconds: f64, run: &Run) -> Option<f64> {
        match self {
            Self::Bytes => pmbench_schema::formulas::per_gib(cpu_seconds, run.bytes?),
            Self::Operations => {
                pmbench_schema::formulas::per_op(cpu_seconds * 1e6, run.operations?)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_numeric_column_is_a_metric_and_no_other_column_is() {
        let columns = numeric_columns();
        assert!(names::all().iter().all(|metric| columns.contains(&metric.column.to_string())));
        assert_eq!(Metric::find("min_size_bytes", &[]).unwrap().unit, "B");
        assert!(Metric::find("CPU-cost", &[]).unwrap().is(&names::CPU_COST));
        for text in ["fs", "direct", "status", "driver"] {
            assert!(Metric::find(text, &[]).is_err(), "{text}");
        }
    }
}
