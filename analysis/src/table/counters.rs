//! The totals of `counters.csv`: a row for each point and counter.

use anyhow::Result;

use super::{Column, Frame, Shown, Table};
use crate::data::Counter;
use crate::marks::Mark;
use crate::metric::{Basis, Unit};
use crate::statistics::Estimate;
use crate::summary::{Point, Summary};

struct Total<'a> {
    point: &'a Point<'a>,
    name: &'a str,
    is_simulated: bool,
    estimate: Option<Estimate>,
    unit: String,
}

impl<'a> Total<'a> {
    /// Per GiB where the bytes are known, or else per operation.
    fn new(point: &'a Point, counter: &'a Counter, is_simulated: bool) -> Self {
        let is_given = |basis: &Option<Basis>| point.estimate(&counter.metric(*basis)).is_some();
        let metric = counter.metric(Basis::OF_COUNTERS.into_iter().find(is_given).flatten());
        let Unit { name: unit, size } = Unit::usual(&metric.unit);
        let estimate = point.estimate(&metric).map(|estimate| estimate.per(size));
        Self { point, name: counter.name, is_simulated, estimate, unit }
    }
}

pub(crate) fn table(summary: &Summary) -> Result<Option<Table>> {
    let mut totals = Vec::new();
    for point in &summary.points {
        for &(counter, is_simulated) in point.counters() {
            totals.push(Total::new(point, &summary.data.counters[counter], is_simulated));
        }
    }
    if totals.is_empty() {
        return Ok(None);
    }
    let points = Vec::from_iter(totals.iter().map(|total| total.point));
    let frame = Frame::of_points(summary, &points, &summary.swept)?
        .text("counter", totals.iter().map(|total| total.name))?
        .estimates("value", totals.iter().map(|total| total.estimate))?
        .text("unit", totals.iter().map(|total| &total.unit))?
        .marks(&points)?
        .flags(Mark::Simulated.word(), totals.iter().map(|total| Some(total.is_simulated)))?;

    let mut columns = frame.show_names(&summary.swept)?;
    let names = totals
        .iter()
        .map(|total| total.name.to_owned() + if total.is_simulated { " (simulated)" } else { "" });
    columns.extend([
        Column::words("Counter", names),
        frame.show("value", "Mean", "", Shown::Number)?,
        frame.show("unit", "Unit", "", Shown::Text)?,
        Column::notes(&points, |_| Vec::new()),
    ]);
    let title = format!("Counters of {}", summary.load_in_words(&points));
    Ok(Some(Table::new("counters", title, summary.caption(&points, &[]), frame, vec![columns])))
}
