//! The totals of `counters.csv` as a frame.

use anyhow::Result;
use pmbench_schema::CounterRow;

use super::{RUN_ID, rows_of, run_id};
use crate::frame::Frame;
use crate::input::Source;
use crate::metric::{Basis, Metric};
use crate::words::Numbering;

pub(crate) struct Counter<'a> {
    pub(crate) name: &'a str,
    unit: &'a str,
    /// What its bare name stands for: per GiB if any run has that, or else per operation.
    usual_basis: Option<Basis>,
}

impl Counter<'_> {
    pub(crate) fn metric(&self, basis: Option<Basis>) -> Metric {
        let mut metric = Metric::of_counter(self.name, self.unit, basis);
        if basis == self.usual_basis {
            metric.key = self.name.to_owned().into();
        }
        metric
    }

    pub(crate) fn gives(&self, metric: &Metric) -> bool {
        self.metrics().contains(metric)
    }

    pub(super) fn metrics(&self) -> [Metric; 3] {
        Basis::OF_COUNTERS.map(|basis| self.metric(basis))
    }
}

fn cell(row: &CounterRow, basis: Option<Basis>) -> Option<f64> {
    match basis {
        Some(Basis::Bytes) => row.per_gib,
        Some(Basis::Operations) => row.per_op,
        None => row.value,
    }
}

pub(super) fn load(sources: &[Source]) -> Result<(Frame, Vec<Counter<'_>>)> {
    let mut rows = rows_of(sources, |source| &source.results.counters, |row| row.run);
    rows.retain(|(_, row)| row.part.is_empty());
    // Two machines may count one event in two units, which must not share an axis.
    let mut names = Numbering::default();
    let numbers = rows.iter().map(|(_, row)| names.number_of((&row.counter, &row.unit)));
    let mut frame = Frame::default()
        .keys("counter", numbers)?
        .keys(RUN_ID, rows.iter().map(|(source, row)| run_id(*source, row.run)))?
        .keys("simulated", rows.iter().map(|(_, row)| row.simulated.into()))?;
    for basis in Basis::OF_COUNTERS {
        let cells = rows.iter().map(|(_, row)| cell(row, basis));
        frame = frame.numbers(Basis::counter_column(basis), cells)?;
    }

    let describe = |group: Vec<usize>| {
        let own_rows = || group.iter().map(|&at| rows[at].1);
        let is_given = |basis: &Option<Basis>| own_rows().any(|row| cell(row, *basis).is_some());
        let first = rows[group[0]].1;
        Counter {
            name: &first.counter,
            unit: &first.unit,
            usual_basis: Basis::OF_COUNTERS.into_iter().find(is_given).flatten(),
        }
    };
    let counters = frame.groups(&["counter"])?.into_iter().map(describe).collect();
    Ok((frame, counters))
}
