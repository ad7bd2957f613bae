//! A row for each point: what varied, and what was measured.

use anyhow::Result;

use super::{Column, Frame, Shown, Table};
use crate::metric::{Basis, Metric, names};
use crate::parameter::{Parameter, key};
use crate::summary::{Point, Summary};
use crate::words::printable;

const CHOICE_CAPTION: &str = "“Chose” is the strategy and the limit under which adaptive wrote the most bytes, with their \
     share of all bytes; “direct” is no limit.";

/// `summary.csv`, whose columns keep their places from release to release.
/// Its targets have the names of their config, and columns for their variants.
pub(crate) fn file(summary: &Summary) -> Result<Vec<u8>> {
    let names = summary.points.iter().map(|point| summary.targets[point.target].names()[1].clone());
    frame(summary)?.text("target", names)?.csv()
}

/// What the first release lacked comes after its columns, and the sweep's own parameters last.
fn frame(summary: &Summary) -> Result<Frame> {
    let points = summary.all();
    let each = || points.iter();
    let parameters = summary.data.parameters.iter().cloned();
    let (own, mut fixed): (Vec<_>, Vec<_>) = parameters.partition(Parameter::is_own);
    fixed.retain(|parameter| parameter.key != key::DRIVER);
    let add = |frame: Frame, metrics: Vec<Metric>| {
        metrics.iter().try_fold(frame, |frame, metric| {
            frame.estimates(&metric.column, each().map(|point| point.estimate(metric)))
        })
    };
    let frame = Frame::of_points(summary, &points, &[])?
        .text("engine", each().map(|point| &point.runs[0].engine))?
        .settings(&points, &fixed)?
        .counts("runs", each().map(|point| Some(point.ok_runs() as u64)))?
        .counts("failed_runs", each().map(|point| Some(point.failed_runs() as u64)))?
        .text("energy_domain", each().map(|point| point.energy_domain().unwrap_or_default()))?;
    let frame = add(frame, names::first_of_summary())?
        .marks(&points)?
        .text("warnings", each().map(|point| codes(point).join(" ")))?
        .text(key::DRIVER, each().map(|point| point.driver().name()))?;
    let frame = add(frame, names::last_of_summary())?;
    add_choices(frame, &points)?.settings(&points, &own)
}

fn add_choices(frame: Frame, points: &[&Point]) -> Result<Frame> {
    let choices = Vec::from_iter(points.iter().map(|point| point.choice()));
    let each = || choices.iter().map(Option::as_ref);
    frame
        .text("chosen_way", each().map(|choice| choice.map_or("", |choice| choice.way)))?
        .counts("chosen_limit", each().map(|choice| choice?.limit.map(u64::from)))?
        .numbers("chosen_share", each().map(|choice| choice?.share))?
        .counts("chosen_runs", each().map(|choice| Some(choice?.runs as u64)))
}

/// `workqueue-2 (93%, 2 of 3 runs)`, or nothing if the point's strategy does not choose.
fn describe_choice(point: &Point) -> String {
    let Some(choice) = point.choice() else { return String::new() };
    let mut details = Vec::from_iter(choice.share.map(|share| format!("{:.0}%", share * 100.0)));
    if choice.runs < point.ok_runs() {
        details.push(format!("{} of {} runs", choice.runs, point.ok_runs()));
    }
    let choice = printable(&choice.to_string());
    if details.is_empty() { choice } else { format!("{choice} ({})", details.join(", ")) }
}

/// The results that a reader looks for, without the latencies.
fn main_metrics(summary: &Summary) -> Vec<Metric> {
    let mut metrics = vec![&names::BANDWIDTH, &names::CPU_COST, &names::POWER, &names::ENERGY_COST];
    if summary.bases().contains(&Basis::Operations) {
        metrics.splice(2..2, [&names::IOPS, &names::CPU_PER_OP]);
        metrics.push(&names::ENERGY_PER_OP);
    }
    metrics.into_iter().cloned().collect()
}

pub(crate) fn table(summary: &Summary) -> Result<Table> {
    let (points, frame) = (summary.all(), frame(summary)?);
    let mut columns = frame.show_names(&summary.swept)?;
    // The totals are results too where no `runtime` fixes the window.
    if points.iter().any(|point| point.runs[0].runtime_s.is_none()) {
        for total in [&names::BYTES, &names::SECONDS, &names::CPU_SECONDS] {
            columns.push(Column::of_metric(&frame, total)?);
        }
    }
    let mut metrics = main_metrics(summary);
    let mut latencies = vec![names::LATENCY_P50.clone(), names::LATENCY_P99.clone()];
    if points.iter().any(|point| point.is_chase()) {
        latencies.insert(0, names::LATENCY_MEAN.clone());
    }
    for metric in metrics.iter().chain(&latencies) {
        columns.push(Column::of_metric(&frame, metric)?);
    }
    columns.push(frame.show("runs", "Runs", "", Shown::Exact)?);
    columns.push(Column::words("Chose", points.iter().map(|point| describe_choice(point))));
    columns.push(Column::notes(&points, |row| {
        let (point, mut notes) = (points[row], Vec::new());
        let is_ours = summary.source(point).folder.is_some();
        notes.extend(
            (is_ours && point.runs[0].engine.starts_with("fio:")).then(|| "through fio".into()),
        );
        notes.extend((point.failed_runs() > 0).then(|| format!("{} failed", point.failed_runs())));
        notes.extend(codes(point));
        notes
    }));
    // Only fio could have given the latency that it lacks.
    if summary.sources.iter().any(|source| source.folder.is_none()) {
        metrics.extend(latencies);
    }
    let mut caption = Vec::from_iter(summary.lengths(&points));
    caption.extend(summary.caption(&points, &metrics));
    if points.iter().any(|point| point.choice().is_some()) {
        caption.push(CHOICE_CAPTION.into());
    }
    Ok(Table::new("summary", summary.title(&points), caption, frame, vec![columns]))
}

fn codes(point: &Point) -> Vec<String> {
    point.warnings().map(|warning| warning.code().into()).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use pmbench_schema::{Run, Status};

    use super::*;
    use crate::summary::tests::{inputs, run};
    use crate::table::format::Format;

    #[test]
    fn names_stay_text_and_unmeasured_cells_stay_empty() {
        let inputs = inputs(vec![run("=1+1,\"", 2, 1.0), run("=1+1,\"", 2, 3.0)]);
        let text = file(&Summary::new(&inputs.sources).unwrap()).unwrap();
        let mut reader = csv::Reader::from_reader(&text[..]);
        let row: HashMap<String, String> = reader.deserialize().next().unwrap().unwrap();
        let cells = ["target", "bs_bytes", "bandwidth_gib_s", "bandwidth_gib_s_n", "power_w"];
        assert_eq!(cells.map(|column| &row[column]), ["'=1+1,\"", "16384", "2.0", "2", ""]);
        assert!(row["bandwidth_gib_s_ci95"].starts_with("12.706"));
    }

    #[test]
    fn the_table_shows_what_varied_and_marks_each_row_that_needs_it() {
        let inputs = inputs(vec![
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
test: sequential 16 KiB writes

Target  numjobs    Bandwidth        CPU cost  Latency  Runs  Notes
                       GiB/s           s/GiB      p50
ext4          1  1.05 ± 0.64   0.955 ± 0.578        -     2
ext4          2     -              -                -     0  1 failed
pm            1  25.0         0.0400           1.5 µs     1  emulated, steal

A run measures 30 s.
Values are means of 1 to 2 runs, with 95% intervals.
Power and energy cost are not known, since no meter was available.
1 run failed.";
        let table = table(&Summary::new(&inputs.sources).unwrap()).unwrap();
        assert_eq!(Format::Terminal.render(&table).unwrap(), expected);
    }
}
