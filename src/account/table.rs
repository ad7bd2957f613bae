//! An account as text: each device, its processes, and their threads.

use comfy_table::{CellAlignment, Table, presets};
use pmbench_accounting::{Gaps, Report, Row, Source};
use pmbench_schema::text::count;
use pmbench_schema::units::{format_number, format_size_roughly};

/// Of a device, and of a process. JSON has them all.
const MOST_ROWS: usize = 12;

pub(super) fn interval(report: &Report) -> String {
    let cpus = |seconds: f64| format!("{:.2} CPUs", seconds / report.seconds);
    let rate =
        |bytes: u64| format!("{}/s", format_size_roughly((bytes as f64 / report.seconds) as u64));
    lay_out(&format!("At {:.1} s", report.time), report, cpus, rate)
}

pub(super) fn total(report: &Report) -> String {
    let seconds = |seconds: f64| format!("{seconds:.2} s");
    lay_out(
        &format!("In all, over {} s", format_number(report.seconds)),
        report,
        seconds,
        format_size_roughly,
    )
}

pub(super) fn gaps(gaps: &Gaps) -> Vec<String> {
    let all = [
        (
            gaps.lost_samples,
            "lost sample",
            "the counts are too low; give pmbench more CPU time, or raise --period",
        ),
        (
            gaps.throttles,
            "pause",
            "the kernel paused the sampling, since samples came too often; raise --period",
        ),
        (
            gaps.unreadable_samples,
            "unreadable sample",
            "the sampled process had ended, is a 32-bit program, or has memory that you may not \
             read",
        ),
        (
            gaps.unsized_samples,
            "sample",
            "the sampled instructions have no fixed size, so their bytes are missing",
        ),
    ];
    let told = all.into_iter().filter(|&(number, ..)| number > 0);
    told.map(|(number, noun, meaning)| format!("{}: {meaning}", count(number as usize, noun)))
        .collect()
}

fn lay_out(
    title: &str,
    report: &Report,
    time: impl Fn(f64) -> String,
    bytes: impl Fn(u64) -> String,
) -> String {
    let has_bytes = report.source != Source::Timer;
    let how = match report.source {
        Source::Timer => "CPU time is from timer samples, and bytes are not measured".into(),
        source => format!("bytes estimated from {} samples", source.name().to_uppercase()),
    };
    let mut lines = vec![format!("{title} ({how}; {} lost)", report.gaps.lost_samples)];

    let mut table = Table::new();
    let mut headings =
        vec!["Device, process, thread", "ID", "Writing", "Reading", "Of its CPU time"];
    headings.extend(["Written", "Read"].into_iter().filter(|_| has_bytes));
    table.load_style(presets::NOTHING).set_header(headings.iter().chain(&[""]));
    let add = |table: &mut Table, indent: &str, row: &Row| {
        let name = row.name.as_ref().unwrap_or(&row.device).replace(char::is_control, "\u{fffd}");
        let mut cells = vec![
            format!("{indent}{name}"),
            row.tid.or(row.pid).map(|id| id.to_string()).unwrap_or_default(),
            time(row.write_seconds),
            time(row.read_seconds),
            row.share.map(|share| format!("{:.0}%", 100.0 * share)).unwrap_or_default(),
        ];
        cells.extend([row.written_bytes, row.read_bytes].into_iter().flatten().map(&bytes));
        cells.push(if row.pinned { "pinned" } else { "" }.into());
        table.add_row(cells);
    };
    let add_rest = |table: &mut Table, indent: &str, all: usize| {
        table
            .add_rows((all > MOST_ROWS).then(|| [format!("{indent}and {} more", all - MOST_ROWS)]));
    };
    for device in &report.devices {
        add(&mut table, "", device);
        let processes =
            Vec::from_iter(report.processes.iter().filter(|row| row.device == device.device));
        for process in processes.iter().take(MOST_ROWS) {
            add(&mut table, "  ", process);
            let threads = report
                .threads
                .iter()
                .filter(|row| (&row.device, row.pid) == (&device.device, process.pid));
            let threads = Vec::from_iter(threads);
            if threads.iter().any(|thread| thread.tid != thread.pid) {
                threads.iter().take(MOST_ROWS).for_each(|thread| add(&mut table, "    ", thread));
                add_rest(&mut table, "    ", threads.len());
            }
        }
        add_rest(&mut table, "  ", processes.len());
    }
    for (at, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2)).set_cell_alignment(if at == 0 {
            CellAlignment::Left
        } else {
            CellAlignment::Right
        });
    }
    lines.push(if report.devices.is_empty() {
        "No access to PM was sampled.".into()
    } else {
        table.trim_fmt()
    });
    lines.extend(gaps(&report.gaps));
    lines.join("\n")
}
