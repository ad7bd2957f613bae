//! The caption that goes with any choice of points.

use std::collections::{BTreeMap, BTreeSet};

use pmbench_schema::{Driver, SkippedKind, Status};

use super::{Point, Summary, common_marks};
use crate::input::Source;
use crate::metric::{Basis, Metric, names};
use crate::options::Intervals;
use crate::words::{counted, distinct, list};

impl Summary<'_> {
    /// What a reader of `metrics` at `points` must know, in sentences.
    pub(crate) fn caption(&self, points: &[&Point], metrics: &[Metric]) -> Vec<String> {
        let mut sentences = Vec::from_iter(repetitions(points, Intervals::Ci95));
        sentences.extend(common_marks(points).iter().map(|mark| mark.sentence().to_owned()));
        sentences.extend(self.circumstances(points, metrics));
        sentences
    }

    /// Where the numbers come from, and what is missing or may mislead.
    pub(crate) fn circumstances(&self, points: &[&Point], metrics: &[Metric]) -> Vec<String> {
        let mut sentences = Vec::new();
        if points.iter().any(|point| point.ok_runs() > 0) {
            sentences.extend(self.origins(points, metrics));
        }
        sentences.extend(self.differing_drivers(points));
        let runs = points.iter().flat_map(|point| &point.runs);
        let failed = runs.filter(|run| run.status == Status::Failed).count();
        let failures = counted(failed, "run");
        match &self.failed_targets(points)[..] {
            _ if failed == 0 => {}
            [] => sentences.push(format!("{failures} failed.")),
            names => {
                sentences.push(format!("{failures} failed, including all of {}.", list(names, 6)))
            }
        }

        let sources = self.sources_of(points);
        let manifests = || sources.iter().map(|source| &source.results.manifest);
        let originals = distinct(sources.iter().filter_map(|it| Some(&it.stands_in_for()?.name)));
        for name in originals {
            sentences
                .push(format!("This is the stand-in of the config {name}, on a model of Optane."));
        }
        let skipped = manifests().flat_map(|manifest| &manifest.skipped);
        let skipped = distinct(
            skipped.filter(|skip| skip.kind != SkippedKind::Collector).map(|skip| &skip.name),
        );
        sentences.extend((!skipped.is_empty()).then(|| format!("Skipped: {}.", list(&skipped, 6))));
        if manifests().any(|manifest| manifest.finished.is_none()) {
            sentences.push("The sweep is unfinished.".into());
        }
        if sources.windows(2).any(|pair| pair[0].differs_in_machine(pair[1]).is_some()) {
            sentences.push("The results may be from different machines.".into());
        }
        sentences
    }

    /// The labels of the targets that have some of `points`, but no run there that did not fail.
    pub(crate) fn failed_targets(&self, points: &[&Point]) -> Vec<&str> {
        let mut has_results = BTreeMap::new();
        for point in points {
            *has_results.entry(point.target).or_insert(false) |= point.ok_runs() > 0;
        }
        has_results.retain(|_, has_results| !*has_results);
        has_results.keys().map(|&target| self.targets[target].label.as_str()).collect()
    }

    /// The driver's own work is in each cost.
    fn differing_drivers(&self, points: &[&Point]) -> Option<String> {
        let mut targets = BTreeMap::<Driver, Vec<&str>>::new();
        for point in points.iter().filter(|point| point.ok_runs() > 0) {
            targets.entry(point.driver()).or_default().push(self.label(point));
        }
        let describe = |(driver, labels): (Driver, Vec<&str>)| {
            format!("{} drove {}", driver.name(), list(&distinct(labels), 3))
        };
        let drivers = Vec::from_iter(targets.into_iter().map(describe));
        (drivers.len() > 1).then(|| {
            format!(
                "The drivers differ, and their own costs may explain a difference between \
                 targets: {}.",
                drivers.join("; ")
            )
        })
    }

    /// Where the numbers come from, and why some are missing.
    fn origins(&self, points: &[&Point], metrics: &[Metric]) -> Vec<String> {
        let has = |metric: &Metric| points.iter().any(|point| point.estimate(metric).is_some());
        let is_wanted = |metric: &Metric| metrics.iter().any(|wanted| wanted.is(metric));
        let lacks = |metric: &Metric| is_wanted(metric) && !has(metric);
        // The bytes decide if any point has them.
        let has_bytes = has(&names::BYTES);
        let is_per_operation = |point: &&Point| point.basis() == Some(Basis::Operations);
        let has_operations = points.iter().any(is_per_operation);
        let basis = if has_operations && !has_bytes { Basis::Operations } else { Basis::Bytes };
        let (sources, mut sentences) = (self.sources_of(points), Vec::new());
        let from_fio = sources.iter().filter(|source| source.folder.is_none()).count();
        let wants_energy = metrics.iter().any(|metric| metric.needs_meter());

        if from_fio > 0 && (wants_energy || is_wanted(&names::CPU_COST)) {
            sentences.push(
                "fio's output gives no costs, since it has no power and only the CPU time of \
                 fio's own threads."
                    .into(),
            );
        }
        if from_fio < sources.len() {
            let domains = distinct(points.iter().filter_map(|point| point.energy_domain()));
            let domain = list(&domains, 4);
            sentences.extend(wants_energy.then(|| match domains.len() {
                0 => "Power and energy cost are not known, since no meter was available.".into(),
                _ if !has(&names::POWER) => format!("Power and energy cost are not known, since the meter ({domain}) failed."),
                _ if lacks(basis.energy_cost()) && (has_bytes || has_operations) => format!("The energy cost is not known, since {domain} has no idle baseline."),
                1 => format!("Energy domain: {domain}."),
                _ => format!("The energy domains differ ({domain}), so power and energy cost are not comparable."),
            }));
            let commands = points.iter().filter(|point| point.driver() == Driver::Command);
            let counters = commands
                .flat_map(|point| &point.runs)
                .filter_map(|run| byte_source(&run.bytes_source));
            sentences
                .extend(distinct(counters).into_iter().map(|counter| format!("Bytes: {counter}.")));
            if has_operations && is_wanted(&names::BANDWIDTH) {
                sentences.push("The costs of runs that count no bytes are per operation.".into());
            }
            if lacks(&names::BANDWIDTH) && !has_operations {
                sentences.push(
                    "Bandwidth and costs per GiB are not known, since no bytes were counted."
                        .into(),
                );
            } else if lacks(basis.cpu_cost()) {
                sentences.push("The CPU cost is not known, since no CPU time was counted.".into());
            }
        }
        let lacks_percentiles =
            |point: &Point| point.ok_runs() > 0 && point.estimate(&names::LATENCY_P50).is_none();
        let timeless = points.iter().filter(|point| lacks_percentiles(point) && !point.is_chase());
        let is_percentile =
            |metric: &Metric| metric.is_latency() && !metric.is(&names::LATENCY_MEAN);
        if points.iter().any(|point| point.is_chase()) && metrics.iter().any(is_percentile) {
            sentences.push("A pointer chase gives a mean latency, and no percentiles.".into());
        }
        let timeless = distinct(timeless.map(|point| self.label(point)));
        if !timeless.is_empty() && metrics.iter().any(|metric| metric.is_latency()) {
            let reason = if from_fio > 0 {
                "to combine several jobs or directions, run fio with --output-format=json+"
            } else {
                "none was recorded"
            };
            sentences
                .push(format!("The latency of {} is not known: {reason}.", list(&timeless, 4)));
        }
        sentences
    }

    /// All of them, if there are no points to tell by.
    pub(super) fn sources_of(&self, points: &[&Point]) -> Vec<&Source> {
        let used = BTreeSet::from_iter(points.iter().map(|point| point.source));
        let sources = self.sources.iter().enumerate();
        sources
            .filter(|(at, _)| used.is_empty() || used.contains(at))
            .map(|(_, source)| source)
            .collect()
    }
}

/// How many runs stand behind each of `points`, and what shows their spread.
pub(crate) fn repetitions(points: &[&Point], intervals: Intervals) -> Option<String> {
    let counts = points.iter().map(|point| point.ok_runs()).filter(|&count| count > 0);
    let counts = BTreeSet::from_iter(counts);
    let runs = match (counts.first()?, counts.last()?) {
        (1, 1) => return Some("Each point has one run, so there are no intervals.".into()),
        (min, max) if min == max => min.to_string(),
        (min, max) => format!("{min} to {max}"),
    };
    Some(match intervals.words() {
        Some(spread) => format!("Values are means of {runs} runs, with {spread}."),
        None => format!("Values are means of {runs} runs."),
    })
}

fn byte_source(code: &str) -> Option<String> {
    let (counter, direction) = code.split_once('-').unwrap_or((code, ""));
    let direction = if direction == "both" { "read and written" } else { direction };
    match counter {
        "option" => Some("as given by --bytes".into()),
        "fio" => Some("counted by fio".into()),
        "kernel" => {
            Some(format!("those {direction} in system calls, by the kernel's I/O counters"))
        }
        "storage" => {
            Some(format!("those {direction} on block devices, by the kernel's I/O counters"))
        }
        _ => None,
    }
}
