//! The warnings and failures of all runs, each said once.

use std::collections::{BTreeMap, BTreeSet};

use pmbench_schema::{Baseline, BusyProcess, Run, Status, Warning};
use strum::IntoEnumIterator;

use crate::summary::{Point, Summary};
use crate::words::{distinct, list};

const MAX_NAMES: usize = 5;

pub(crate) fn warnings(summary: &Summary) -> Vec<String> {
    let runs =
        || summary.points.iter().flat_map(|point| point.runs.iter().map(move |run| (point, run)));
    let describe = |warning: Warning| {
        let affected: Vec<_> = runs().filter(|(_, run)| run.has(warning)).collect();
        let (_, first) = affected.iter().min_by_key(|(_, run)| run.run)?;
        let next_step = match warning {
            Warning::SensorFailed if !first.note.is_empty() => &first.note,
            _ => warning.next_step(),
        };
        let culprits = match warning {
            Warning::BusyIdle => busy_processes(summary, &affected),
            _ => None,
        };
        Some(format!(
            "{} in {} of {} runs ({}): {}{}\n  next: {next_step}",
            warning.code(),
            affected.len(),
            runs().count(),
            list(&distinct(affected.iter().map(|(point, _)| summary.label(point))), MAX_NAMES),
            warning.finding(),
            culprits.unwrap_or_default(),
        ))
    };
    Warning::iter().filter_map(describe).collect()
}

/// A line of its own that names the busiest processes in the baselines of the `affected` runs.
fn busy_processes(summary: &Summary, affected: &[(&Point, &&Run)]) -> Option<String> {
    let idle_loads = affected
        .iter()
        .filter_map(|(point, run)| Some((point.source, run.idle_busy_cpus?.to_bits())));
    let mut busiest = BTreeMap::<&str, &BusyProcess>::new();
    for (source, bits) in BTreeSet::from_iter(idle_loads) {
        // A run's number does not tell its baseline, since a resume may run any number late.
        let distance = |baseline: &&Baseline| {
            baseline.busy_cpus.map_or(f64::INFINITY, |cpus| (cpus - f64::from_bits(bits)).abs())
        };
        let baselines = summary.sources[source].results.manifest.baselines.iter();
        let baseline = baselines.min_by(|a, b| distance(a).total_cmp(&distance(b)));
        for process in baseline.iter().flat_map(|baseline| &baseline.busy_processes) {
            let known = busiest.entry(&process.name).or_insert(process);
            if process.cpus > known.cpus {
                *known = process;
            }
        }
    }
    let mut busiest = Vec::from_iter(busiest.into_values());
    busiest.sort_by(|a, b| b.cpus.total_cmp(&a.cpus));
    let names =
        Vec::from_iter(busiest.iter().map(|BusyProcess { name, pid, cpus }| {
            format!("{name:?} (pid {pid}, {cpus:.2} CPUs)")
        }));
    (!names.is_empty()).then(|| format!("\n  busy: {}", list(&names, MAX_NAMES)))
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
