//! `runs.csv` as a frame. The columns are read by name, so a new one needs no code here.

use anyhow::Result;
use pmbench_schema::{Run, Status};

use super::{driver_of, level_column};
use crate::frame::Frame;
use crate::metric::Metric;
use crate::parameter::{Parameter, Value, key};
use crate::words::Numbering;

/// The frame, and the levels of each of `parameters`.
pub(super) fn load(
    rows: &[(usize, &Run)],
    parameters: &[Parameter],
) -> Result<(Frame, Vec<Vec<Value>>)> {
    let metrics = Metric::of_runs();
    let mut numbers = vec![Vec::new(); metrics.len()];
    let mut settings = vec![(Numbering::default(), Vec::new()); parameters.len()];
    for &(_, run) in rows {
        let mut cells = serde_json::to_value(run)?;
        cells[key::DRIVER] = driver_of(run).name().into();
        for (metric, column) in metrics.iter().zip(&mut numbers) {
            column.push(cells[&*metric.column].as_f64().filter(|_| run.status == Status::Ok));
        }
        for (parameter, (values, column)) in parameters.iter().zip(&mut settings) {
            column.push(values.number_of(parameter.read(run, &cells)));
        }
    }

    let mut frame = Frame::default();
    for (metric, column) in metrics.iter().zip(numbers) {
        frame = frame.numbers(&metric.column, column.into_iter())?;
    }
    let mut levels = Vec::new();
    for (index, (values, column)) in settings.into_iter().enumerate() {
        let unsorted = values.into_items();
        let mut sorted = unsorted.clone();
        sorted.sort();
        let ranks = Vec::from_iter(
            unsorted.iter().map(|value| sorted.partition_point(|other| other < value)),
        );
        frame = frame.keys(&level_column(index), column.into_iter().map(|number| ranks[number]))?;
        levels.push(sorted);
    }
    Ok((frame, levels))
}
