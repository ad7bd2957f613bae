//! What `sweep` and `measure` share: say what will run, run it, and show the results.

use std::path::Path;

use anyhow::Result;
use pmbench_analysis::Report;
use pmbench_runner::{Ending, Sweep};
use pmbench_schema::units::format_duration;
use pmbench_schema::{Results, SkippedKind};

use crate::Outcome;
use crate::output::{self, runs};
use crate::progress::Progress;

/// `unfinished` is told the result folder if not all runs were done.
pub(crate) fn carry_out(
    mut sweep: Sweep,
    strict: bool,
    progress: Progress,
    unfinished: impl Fn(&Path),
) -> Result<Outcome> {
    output::status(overview(&sweep));
    sweep.check(strict)?;
    sweep.open_folder()?;
    output::status("");

    let folder = sweep.folder().to_owned();
    let ending = sweep.run(&mut |event| progress.show(event));
    drop(progress);

    // Whatever ended the sweep, the finished runs get their summary.
    let outcome = match (ending, conclude(&folder)) {
        (Ok(Ending::Complete), Ok(outcome)) => return Ok(outcome),
        (Ok(Ending::Interrupted { signal }), concluded) => {
            concluded.err().inspect(|error| output::error(format_args!("{error:#}")));
            output::status("Interrupted.");
            Outcome::Interrupted { signal }
        }
        (Err(error), _) | (_, Err(error)) => {
            output::error(format_args!("{error:#}"));
            Outcome::Failed
        }
    };
    unfinished(&folder);
    Ok(outcome)
}

/// What will run and what will not, with each cause and remedy.
pub(crate) fn overview(sweep: &Sweep) -> String {
    let time = match sweep.duration() {
        (time, true) => format!("{} of measuring plus set-up", format_duration(time)),
        (time, false) => format!("{} plus the time that the work takes", format_duration(time)),
    };
    let mut lines = vec![match (sweep.pending().len(), sweep.finished_before()) {
        (0, 0) => format!("{}: no runs", sweep.name()),
        (0, done) => format!("{}: all {} are finished", sweep.name(), runs(done)),
        (pending, 0) => format!("{}: {}, {time}", sweep.name(), runs(pending)),
        (pending, done) => {
            format!("{}: {} after the {done} finished, {time}", sweep.name(), runs(pending))
        }
    }];
    lines.extend(sweep.targets().iter().map(|t| format!("  target {}: {}", t.name, t.description)));
    lines.extend(
        Some(sweep.sensors())
            .filter(|all| !all.is_empty())
            .map(|all| format!("  collectors: {}", all.join(", "))),
    );
    lines.extend(sweep.energy_domain().map(|domain| format!("  energy domain: {domain}")));
    lines.extend(sweep.skipped().iter().map(|skip| match skip.kind {
        SkippedKind::Collector => format!("  skipped collector {}: {}", skip.name, skip.reason),
        _ => format!("  skipped {} ({}): {}", skip.name, runs(skip.runs as usize), skip.reason),
    }));
    lines.extend(sweep.notes().iter().map(|note| format!("  note: {note}")));
    lines.join("\n")
}

/// Reads the results back from disk, so that what is shown is what was stored.
fn conclude(folder: &Path) -> Result<Outcome> {
    let results = Results::read(folder)?;
    let report = Report::new(&results);
    let figures = report.write(folder);
    if !results.runs.is_empty() {
        output::status("");
        output::result(report.table())?;
        output::status("");
    }
    report.warnings().iter().for_each(output::warning);
    let failures = report.failures();
    failures.iter().for_each(output::error);

    output::result(format_args!("Results: {}", folder.display()))?;
    match &figures?[..] {
        [] => {}
        [png, _svg] => output::result(format_args!("Figure:  {}", png.display()))?,
        [first, ..] => {
            output::result(format_args!("Figures: {}", first.with_file_name("").display()))?
        }
    }
    Ok(if failures.is_empty() { Outcome::Fine } else { Outcome::Failed })
}
