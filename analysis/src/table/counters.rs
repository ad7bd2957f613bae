//! The totals of `counters.csv` for a terminal: a row for each point and counter.

use std::collections::HashMap;

use pmbench_schema::CounterRow;
use pmbench_schema::units::GIB;

use super::terminal::{Column, lay_out, point_columns, with_margins};
use crate::marks::Mark;
use crate::statistics::Estimate;
use crate::summary::{Summary, common_marks};

pub(crate) fn render(summary: &Summary) -> Option<String> {
    let mut by_run: HashMap<u32, Vec<&CounterRow>> = HashMap::new();
    for row in summary.results.counters.iter().filter(|row| row.part.is_empty()) {
        by_run.entry(row.run).or_default().push(row);
    }
    let (mut points, mut names, mut estimates, mut units) =
        (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for point in &summary.points {
        let rows: Vec<_> =
            point.runs.iter().filter_map(|run| by_run.get(&run.run)).flatten().collect();
        for (at, first) in rows.iter().enumerate() {
            if rows[..at].iter().all(|earlier| earlier.counter != first.counter) {
                let same: Vec<_> = rows
                    .iter()
                    .filter(|row| row.counter == first.counter)
                    .map(|row| **row)
                    .collect();
                let (estimate, unit) = average(&same);
                points.push(point);
                names.push(
                    first.counter.clone() + if first.simulated { " (simulated)" } else { "" },
                );
                estimates.push(estimate);
                units.push(unit);
            }
        }
    }
    points.first()?;
    let mut columns = point_columns(summary, &points);
    columns.extend([
        Column::left("Counter", names),
        Column::right("Mean", with_margins(&estimates)),
        Column::left("Unit", units),
    ]);
    // Those that the caption gives for all rows need not be repeated.
    let common = common_marks(&points);
    let emulated =
        points.iter().map(|point| point.has(Mark::Emulated) && !common.contains(&Mark::Emulated));
    let notes =
        emulated.map(|emulated| if emulated { Mark::Emulated.word() } else { "" }.to_owned());
    columns.push(Column::left("Notes", notes.collect()));
    Some(lay_out(columns))
}

/// Per GiB where the bytes are known. Bytes per GiB read best as GiB per GiB.
fn average(rows: &[&CounterRow]) -> (Option<Estimate>, String) {
    let unit = rows[0].unit.as_str();
    let (scale, shown) = if unit == "B" { (GIB as f64, "GiB") } else { (1.0, unit) };
    match Estimate::of(rows.iter().filter_map(|row| Some(row.per_gib? / scale))) {
        Some(per_gib) => (Some(per_gib), format!("{shown}/GiB")),
        None => {
            (Estimate::of(rows.iter().filter_map(|row| Some(row.value? / scale))), shown.into())
        }
    }
}
