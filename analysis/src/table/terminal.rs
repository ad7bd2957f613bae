//! The table that a sweep prints: what varied and what was measured, rounded.

use std::time::Duration;

use comfy_table::{CellAlignment, Table, presets};
use pmbench_schema::units::{format_duration, format_size_roughly};

use crate::marks::Mark;
use crate::metric::Metric;
use crate::statistics::Estimate;
use crate::summary::{Point, Summary, common_marks};

const METRICS: [Metric; 6] = [
    Metric::Bandwidth,
    Metric::CpuCost,
    Metric::Power,
    Metric::EnergyCost,
    Metric::LatencyP50,
    Metric::LatencyP99,
];
/// These are results too where no `runtime` fixes the window.
const TOTALS: [Metric; 3] = [Metric::Bytes, Metric::Seconds, Metric::CpuSeconds];
const UNMEASURED: &str = "-";

pub(super) struct Column {
    heading: String,
    cells: Vec<String>,
    alignment: CellAlignment,
}

impl Column {
    pub(super) fn left(heading: &str, cells: Vec<String>) -> Self {
        Self { heading: heading.into(), cells, alignment: CellAlignment::Left }
    }

    pub(super) fn right(heading: &str, cells: Vec<String>) -> Self {
        Self { alignment: CellAlignment::Right, ..Self::left(heading, cells) }
    }
}

pub(crate) fn render(summary: &Summary) -> String {
    let points: Vec<_> = summary.points.iter().collect();
    let mut columns = point_columns(summary, &points);
    let is_open_ended = points.iter().any(|point| point.runs[0].runtime_s.is_none());
    let metrics = TOTALS.iter().filter(|_| is_open_ended).chain(&METRICS);
    columns.extend(metrics.filter_map(|&metric| metric_column(&points, metric)));
    columns.push(Column::right(
        "Runs",
        points.iter().map(|point| point.ok_runs().to_string()).collect(),
    ));
    let common = common_marks(&points);
    columns.push(Column::left("Notes", points.iter().map(|point| notes(point, &common)).collect()));

    let caption = summary.caption(&points).join("\n");
    let parts = [
        Some(summary.title(&points)),
        Some(lay_out(columns)),
        super::counters::render(summary),
        Some(caption),
    ];
    Vec::from_iter(parts.into_iter().flatten()).join("\n\n")
}

/// The target, and each setting that varies.
pub(super) fn point_columns(summary: &Summary, points: &[&Point]) -> Vec<Column> {
    let targets = Column::left(
        "Target",
        points.iter().map(|point| summary.targets[point.target].into()).collect(),
    );
    let settings = summary.swept.iter().map(|&parameter| {
        Column::right(
            parameter.key(),
            points.iter().map(|point| point.setting(parameter).to_string()).collect(),
        )
    });
    [targets].into_iter().chain(settings).collect()
}

/// Leaves out the columns that are empty.
pub(super) fn lay_out(mut columns: Vec<Column>) -> String {
    let rows = columns.first().map_or(0, |column| column.cells.len());
    columns.retain(|column| column.cells.iter().any(|cell| !cell.is_empty()));
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(columns.iter().map(|column| &column.heading));
    table.add_rows((0..rows).map(|row| columns.iter().map(move |column| &column.cells[row])));
    for (shown, column) in table.column_iter_mut().zip(&columns) {
        shown.set_padding((0, 2)).set_cell_alignment(column.alignment);
    }
    table.trim_fmt()
}

fn metric_column(points: &[&Point], metric: Metric) -> Option<Column> {
    let estimates: Vec<_> = points.iter().map(|point| point.estimate(metric)).collect();
    estimates.iter().flatten().next()?;
    let (heading, cells) = match metric {
        Metric::LatencyP50 | Metric::LatencyP99 => {
            let time = |ns: Estimate| format_duration(Duration::from_nanos(ns.mean.round() as u64));
            let cells = estimates.iter().map(|estimate| estimate.map_or(UNMEASURED.into(), time));
            (metric.label().replace(' ', "\n"), cells.collect())
        }
        Metric::Bytes => {
            let size = |bytes: Estimate| format_size_roughly(bytes.mean.round() as u64);
            (
                metric.label().into(),
                estimates.iter().map(|e| e.map_or(UNMEASURED.into(), size)).collect(),
            )
        }
        _ => (format!("{}\n{}", metric.label(), metric.unit()), with_margins(&estimates)),
    };
    Some(Column { heading, cells, alignment: CellAlignment::Right })
}

/// Pads the margins, so that the signs stand below each other.
pub(super) fn with_margins(estimates: &[Option<Estimate>]) -> Vec<String> {
    let parts = estimates.iter().map(|estimate| {
        let (mean, margin) = estimate.map_or((UNMEASURED.into(), None), |e| e.rounded());
        (mean, margin.map(|margin| format!(" ± {margin}")).unwrap_or_default())
    });
    let parts: Vec<_> = parts.collect();
    let width = parts.iter().map(|(_, margin)| margin.chars().count()).max().unwrap_or(0);
    parts.iter().map(|(mean, margin)| format!("{mean}{margin:width$}")).collect()
}

fn notes(point: &Point, common: &[Mark]) -> String {
    let marks = Mark::ALL.into_iter().filter(|mark| point.has(*mark) && !common.contains(mark));
    let mut notes: Vec<String> = marks.map(|mark| mark.word().into()).collect();
    notes.extend(point.runs[0].engine.starts_with("fio:").then(|| "through fio".into()));
    let failed = point.runs.len() - point.ok_runs();
    notes.extend((failed > 0).then(|| format!("{failed} failed")));
    notes.extend(point.warnings().map(|warning| warning.code().into()));
    notes.join(", ")
}

#[cfg(test)]
mod tests {
    use pmbench_schema::{Run, Status};

    use super::*;
    use crate::summary::tests::{results, run};

    #[test]
    fn the_table_shows_what_varied_and_marks_each_row_that_needs_it() {
        let results = results(vec![
            run("ext4", 1, 1.0),
            run("ext4", 1, 1.1),
            Run { status: Status::Failed, ..run("ext4", 2, 1.0) },
            Run {
                emulated: true,
                warnings: "steal".into(),
                lat_p50_ns: Some(1500),
                ..run("pm", 1, 25.0)
            },
        ]);
        let expected = "\
test: rw=write, bs=16 KiB, runtime=30 s

Target  numjobs    Bandwidth        CPU cost  Latency  Runs  Notes
                       GiB/s           s/GiB      p50
ext4          1  1.05 ± 0.64   0.955 ± 0.578        -     2
ext4          2     -              -                -     0  1 failed
pm            1  25.0         0.0400           1.5 µs     1  emulated, steal

Means of 1 to 2 runs, with 95% intervals.
No power or energy cost: there was no meter.
1 run failed.";
        assert_eq!(render(&Summary::new(&results)), expected);
    }
}
