//! The CPU cost in parts: by what the CPUs ran, and by whose work that was.

use anyhow::Result;
use pmbench_schema::Run;

use super::{Column, Frame, Shown, Table};
use crate::data::CpuSeconds;
use crate::statistics::Estimate;
use crate::summary::{Point, Summary};

const POINTS_IN_BRIEF: usize = 12;

/// The column, the heading and the CPU time of each part.
const PARTS: [(&str, &str, CpuSeconds); 6] = [
    ("total", "Total", |run| run.cpu_seconds),
    ("user", "User", |run| run.cpu_user_seconds),
    ("system", "System", |run| run.cpu_system_seconds),
    ("interrupt", "Interrupt", |run| run.cpu_irq_seconds),
    ("workload", "Workload", |run| run.workload_cpu_seconds),
    ("rest", "Rest", |run| Some(run.cpu_seconds? - run.workload_cpu_seconds?)),
];

/// A run in which the clock's tick saw nothing has no CPU cost, and so no parts of one.
fn is_split(run: &Run) -> bool {
    run.cpu_user_seconds.is_some() && run.cpu_seconds > Some(0.0)
}

/// `seconds` for the work of `run`, in the [`unit`] of its `point`.
pub(super) fn cost(point: &Point, run: &Run, seconds: f64) -> Option<f64> {
    point.basis().map_or(Some(seconds), |basis| basis.cost_of(seconds, run))
}

/// That of the point's CPU cost, or seconds if its work is not known.
pub(super) fn unit(point: &Point) -> &'static str {
    point.basis().map_or("s", |basis| &basis.cpu_cost().unit)
}

pub(crate) fn table(summary: &Summary) -> Result<Option<Table>> {
    let has_parts = |point: &Point| point.measured_runs().any(is_split);
    let points = Vec::from_iter(summary.points.iter().filter(|point| has_parts(point)));
    if points.is_empty() {
        return Ok(None);
    }
    let table = table_of(summary, &points)?;
    let few = summary.few(POINTS_IN_BRIEF, has_parts);
    Ok(Some(table.with_brief(table_of(summary, &few)?, &few)))
}

fn table_of(summary: &Summary, points: &[&Point]) -> Result<Table> {
    let mut frame = Frame::of_points(summary, points, &summary.swept)?
        .text("unit", points.iter().map(|point| unit(point)))?;
    let mut columns = frame.show_names(&summary.swept)?;
    let shared_unit =
        Some(unit(points[0])).filter(|&first| points.iter().all(|point| unit(point) == first));
    if shared_unit.is_none() {
        columns.push(frame.show("unit", "Unit", "", Shown::Text)?);
    }
    for (name, heading, seconds) in PARTS {
        let estimate = |point: &&Point| {
            let runs = point.measured_runs().filter(|run| is_split(run));
            Estimate::of(runs.filter_map(|run| cost(point, run, seconds(run)?)))
        };
        frame = frame.estimates(name, points.iter().map(estimate))?;
        columns.push(frame.show(name, heading, shared_unit.unwrap_or_default(), Shown::Number)?);
    }
    columns.push(Column::notes(points, |_| Vec::new()));

    let mut caption = vec![
        "User, system and interrupt time add up to the total. The total also splits into the \
         workload's own processes and the rest: kernel threads and other programs."
            .into(),
    ];
    caption.extend(summary.caption(points, &[]));
    let title = format!("CPU time of {}", summary.load_in_words(points));
    Ok(Table::new("cpu-time", title, caption, frame.marks(points)?, vec![columns]))
}
