//! The warnings and failures of all runs, each said once.

use std::collections::BTreeSet;

use pmbench_schema::{Manifest, Status, Warning};
use strum::IntoEnumIterator;

use crate::summary::Summary;
use crate::words::{distinct, list};

const MAX_NAMES: usize = 5;

pub(crate) fn warnings(summary: &Summary) -> Vec<String> {
    let runs =
        || summary.points.iter().flat_map(|point| point.runs.iter().map(move |run| (point, run)));
    let describe = |warning: Warning| {
        let affected: Vec<_> = runs().filter(|(_, run)| run.has(warning)).collect();
        let (point, first) = affected.iter().min_by_key(|(_, run)| run.run)?;
        let next_step = match warning {
            Warning::SensorFailed if !first.note.is_empty() => &first.note,
            _ => warning.next_step(),
        };
        let culprits = match warning {
            Warning::BusyIdle => busy_processes(&summary.source(point).results.manifest),
            _ => String::new(),
        };
        Some(format!(
            "{} in {} of {} runs ({}): {}{culprits}\n  next: {next_step}",
            warning.code(),
            affected.len(),
            runs().count(),
            list(&distinct(affected.iter().map(|(point, _)| summary.label(point))), MAX_NAMES),
            warning.finding(),
        ))
    };
    Warning::iter().filter_map(describe).collect()
}

/// A line of its own that names those of the busiest baseline, or nothing.
fn busy_processes(manifest: &Manifest) -> String {
    let baselines = manifest.baselines.iter();
    let busiest =
        baselines.max_by(|a, b| a.busy_cpus.unwrap_or(0.0).total_cmp(&b.busy_cpus.unwrap_or(0.0)));
    let mut names = Vec::new();
    for process in busiest.into_iter().flat_map(|baseline| &baseline.busy_processes) {
        names.push(format!("{:?} (pid {}, {:.2} CPUs)", process.name, process.pid, process.cpus));
    }
    if names.is_empty() { String::new() } else { format!("\n  busy: {}", list(&names, MAX_NAMES)) }
}

/// How a command's bytes were found deserves a remark at times.
pub(crate) fn remarks(summary: &Summary) -> Vec<String> {
    let commands =
        summary.sources.iter().filter(|source| source.results.manifest.config.command.is_some());
    let remarks = commands.filter_map(|source| {
        let mut notes = source.results.runs.iter().flat_map(|run| run.note.split(". "));
        notes.find(|note| note.contains("`--bytes`") || note.contains("`--count")).map(String::from)
    });
    distinct(remarks)
}

pub(crate) fn machines(summary: &Summary) -> Vec<String> {
    let used = BTreeSet::from_iter(summary.targets.iter().map(|target| target.source));
    let mut sources = used.into_iter().map(|at| &summary.sources[at]);
    let first = sources.next();
    sources.filter_map(|other| first?.differs_in_machine(other)).collect()
}

/// One entry for each target with failed runs, with the cause of the first.
pub(crate) fn failures(summary: &Summary) -> Vec<String> {
    let describe = |target: usize| {
        let runs = summary.points_of(target).iter().flat_map(|point| &point.runs);
        let failed: Vec<_> = runs.filter(|run| run.status == Status::Failed).collect();
        let first = failed.iter().min_by_key(|run| run.run)?;
        let others = match failed.len() - 1 {
            0 => String::new(),
            others => format!(" (and {others} more; runs.csv has each cause)"),
        };
        Some(format!(
            "run {} on {} failed{others}: {}",
            first.run, summary.targets[target].label, first.error
        ))
    };
    (0..summary.targets.len()).filter_map(describe).collect()
}
