//! The warnings and failures of all runs, each said once.

use std::collections::BTreeMap;

use pmbench_schema::{Run, Status, Warning};

use crate::summary::{Summary, list_some};

const MAX_NAMES: usize = 5;

pub(crate) fn warnings(summary: &Summary) -> Vec<String> {
    let runs = &summary.results.runs;
    let describe = |warning: Warning| {
        let affected: Vec<_> = runs.iter().filter(|run| run.has(warning)).collect();
        let first = affected.first()?;
        let next_step = match warning {
            Warning::SensorFailed if !first.note.is_empty() => &first.note,
            _ => warning.next_step(),
        };
        Some(format!(
            "{} in {} of {} runs ({}): {}\n  next: {next_step}",
            warning.code(),
            affected.len(),
            runs.len(),
            targets_of(summary, &affected),
            warning.finding(),
        ))
    };
    Warning::ALL.into_iter().filter_map(describe).collect()
}

/// How a command's bytes were found deserves a remark at times.
pub(crate) fn remarks(summary: &Summary) -> Option<String> {
    summary.results.manifest.config.command.as_ref()?;
    let mut notes = summary.results.runs.iter().flat_map(|run| run.note.split(". "));
    notes.find(|note| note.contains("`--bytes`") || note.contains("`--count")).map(String::from)
}

/// One entry for each target with failed runs, with the cause of the first.
pub(crate) fn failures(summary: &Summary) -> Vec<String> {
    let mut by_target: BTreeMap<usize, Vec<&Run>> = BTreeMap::new();
    for point in &summary.points {
        let failed = point.runs.iter().filter(|run| run.status == Status::Failed);
        failed.for_each(|run| by_target.entry(point.target).or_default().push(run));
    }
    let describe = |(&target, runs): (&usize, &Vec<&Run>)| {
        let first = runs.iter().min_by_key(|run| run.run)?;
        let others = match runs.len() - 1 {
            0 => String::new(),
            others => format!(" (and {others} more; runs.csv has each cause)"),
        };
        Some(format!(
            "run {} on {} failed{others}: {}",
            first.run, summary.targets[target], first.error
        ))
    };
    by_target.iter().filter_map(describe).collect()
}

fn targets_of(summary: &Summary, runs: &[&Run]) -> String {
    let named = |name: &&str| runs.iter().any(|run| run.target == *name);
    list_some(&summary.targets.iter().copied().filter(named).collect::<Vec<_>>(), MAX_NAMES)
}
