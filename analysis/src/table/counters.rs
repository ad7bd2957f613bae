//! The totals of `counters.csv`: a row for each point and counter.

use anyhow::Result;
use pmbench_schema::CounterRow;
use pmbench_schema::units::GIB;

use super::{Column, Frame, Shown, Table};
use crate::marks::Mark;
use crate::statistics::Estimate;
use crate::summary::Summary;

pub(crate) fn table(summary: &Summary) -> Result<Option<Table>> {
    let groups = summary.rows_by_point(
        |results| &results.counters,
        |row| row.part.is_empty().then_some((row.run, &row.counter)),
    );
    if groups.is_empty() {
        return Ok(None);
    }
    let points = Vec::from_iter(groups.iter().map(|(point, _)| *point));
    let (estimates, units): (Vec<_>, Vec<_>) = groups.iter().map(|(_, rows)| average(rows)).unzip();
    let frame = Frame::of_points(summary, &points, &summary.swept)?
        .text("counter", groups.iter().map(|(_, rows)| &rows[0].counter))?
        .estimates("value", estimates.into_iter())?
        .text("unit", units.iter())?
        .marks(&points)?
        .flags(Mark::Simulated.word(), groups.iter().map(|(_, rows)| Some(rows[0].simulated)))?;

    let mut columns = frame.show_names(&summary.swept)?;
    let names = groups.iter().map(|(_, rows)| {
        rows[0].counter.clone() + if rows[0].simulated { " (simulated)" } else { "" }
    });
    columns.extend([
        Column::words("Counter", names),
        frame.show("value", "Mean", "", Shown::Number)?,
        frame.show("unit", "Unit", "", Shown::Text)?,
        Column::notes(&points, |_| Vec::new()),
    ]);
    let title = format!("Counters of {}", summary.title(&points));
    Ok(Some(Table::new("counters", title, summary.caption(&points, &[]), frame, vec![columns])))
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
