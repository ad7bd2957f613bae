//! Runs, grouped into points: the repetitions of one target under one load.

use std::collections::{BTreeMap, BTreeSet};

use pmbench_schema::{Results, Run, SkippedKind, Status, Warning};

use crate::marks::Mark;
use crate::metric::Metric;
use crate::parameter::{Parameter, Value, describe};
use crate::statistics::Estimate;

pub(crate) struct Summary<'a> {
    pub(crate) results: &'a Results,
    /// In the order of the config.
    pub(crate) targets: Vec<&'a str>,
    /// By target, then by settings.
    pub(crate) points: Vec<Point<'a>>,
    /// The parameters that differ between points.
    pub(crate) swept: Vec<Parameter>,
}

pub(crate) struct Point<'a> {
    /// An index into the summary's targets.
    pub(crate) target: usize,
    settings: [Value; Parameter::ALL.len()],
    /// At least one, failed ones included.
    pub(crate) runs: Vec<&'a Run>,
    estimates: [Option<Estimate>; Metric::ALL.len()],
}

impl<'a> Summary<'a> {
    pub(crate) fn new(results: &'a Results) -> Self {
        let mut targets: Vec<&str> =
            results.manifest.targets.iter().map(|target| target.name.as_str()).collect();
        let mut groups: BTreeMap<_, Vec<&Run>> = BTreeMap::new();
        for run in &results.runs {
            let target = targets.iter().position(|&name| name == run.target).unwrap_or_else(|| {
                targets.push(&run.target);
                targets.len() - 1
            });
            let settings = Parameter::ALL.map(|parameter| parameter.of(run));
            groups.entry((target, settings)).or_default().push(run);
        }
        let point = |((target, settings), runs): (_, Vec<&'a Run>)| {
            let ok = || runs.iter().filter(|run| run.status == Status::Ok);
            let estimates = Metric::ALL.map(|metric| {
                let mut estimate = Estimate::of(ok().filter_map(|run| metric.of(run)))?;
                // Repetitions share one baseline, so they say nothing of its spread.
                estimate.margin.take_if(|_| metric == Metric::IdlePower);
                Some(estimate)
            });
            Point { target, settings, runs, estimates }
        };
        let points: Vec<_> = groups.into_iter().map(point).collect();
        let varies = |&parameter: &Parameter| {
            // A share of reads that only the mixed patterns have is no sweep.
            let values = values(&points, parameter).into_iter();
            values
                .filter(|value| **value != Value::Absent || parameter != Parameter::Rwmixread)
                .count()
                > 1
        };
        let swept = Parameter::ALL.into_iter().filter(varies).collect();
        Self { results, targets, points, swept }
    }

    /// The name of the sweep, and the settings that all of `points` share.
    pub(crate) fn title(&self, points: &[&Point]) -> String {
        let shared = Parameter::ALL.into_iter().filter_map(|parameter| {
            let values = values(points.iter().copied(), parameter);
            let value = values.first().copied().filter(|_| values.len() == 1)?;
            let matters = self.swept.contains(&parameter) || !parameter.goes_without_saying(value);
            matters.then_some((parameter, value))
        });
        let manifest = &self.results.manifest;
        let details = match (&manifest.config.command, manifest.targets.first()) {
            (Some(_), Some(command)) => command.description.clone(),
            _ => describe(shared),
        };
        format!("{}: {details}", manifest.name).trim_end_matches([':', ' ']).into()
    }

    /// What a reader of the numbers in `points` must know, in sentences.
    pub(crate) fn caption(&self, points: &[&Point]) -> Vec<String> {
        let counts: BTreeSet<_> =
            points.iter().map(|point| point.ok_runs()).filter(|&count| count > 0).collect();
        let mut sentences = Vec::new();
        sentences.extend(counts.first().zip(counts.last()).map(|counts| match counts {
            (1, 1) => "One run each, so there are no intervals.".into(),
            (min, max) if min == max => format!("Means of {min} runs, with 95% intervals."),
            (min, max) => format!("Means of {min} to {max} runs, with 95% intervals."),
        }));
        sentences.extend(common_marks(points).iter().map(|mark| mark.sentence().to_owned()));

        let manifest = &self.results.manifest;
        let has = |metric| points.iter().any(|point| point.estimate(metric).is_some());
        let domain = points.iter().find_map(|point| point.energy_domain());
        sentences.extend(match domain {
            _ if counts.is_empty() => None,
            Some(domain)
                if has(Metric::EnergyCost) || (has(Metric::Power) && !has(Metric::Bytes)) =>
            {
                Some(format!("Energy domain: {domain}."))
            }
            Some(domain) if has(Metric::Power) => {
                Some(format!("No energy cost: {domain} has no idle baseline."))
            }
            Some(domain) => Some(format!("No power or energy cost: the meter ({domain}) failed.")),
            None => Some("No power or energy cost: there was no meter.".into()),
        });
        let runs = points.iter().flat_map(|point| &point.runs);
        let sources = BTreeSet::from_iter(
            runs.clone()
                .filter_map(|run| byte_source(&run.bytes_source))
                .filter(|_| manifest.config.command.is_some()),
        );
        sentences.extend(sources.into_iter().map(|source| format!("Bytes: {source}.")));
        if !counts.is_empty() && !has(Metric::Bandwidth) {
            sentences.push("No bandwidth or costs: the bytes are not known.".into());
        } else if !counts.is_empty() && !has(Metric::CpuCost) {
            sentences.push("No CPU cost: no CPU time was seen.".into());
        }
        match runs.filter(|run| run.status == Status::Failed).count() {
            0 => {}
            1 => sentences.push("1 run failed.".into()),
            failed => sentences.push(format!("{failed} runs failed.")),
        }
        let skipped = manifest.skipped.iter().filter(|skip| skip.kind != SkippedKind::Collector);
        let skipped: Vec<_> = skipped.map(|skip| skip.name.as_str()).collect();
        if !skipped.is_empty() {
            sentences.push(format!("Skipped: {}.", list_some(&skipped, 6)));
        }
        if manifest.finished.is_none() {
            sentences.push("The sweep is unfinished.".into());
        }
        sentences
    }
}

impl<'a> Point<'a> {
    pub(crate) fn setting(&self, parameter: Parameter) -> &Value {
        &self.settings[parameter as usize]
    }

    pub(crate) fn estimate(&self, metric: Metric) -> Option<Estimate> {
        self.estimates[metric as usize]
    }

    pub(crate) fn ok_runs(&self) -> usize {
        self.runs.iter().filter(|run| run.status == Status::Ok).count()
    }

    pub(crate) fn has(&self, mark: Mark) -> bool {
        self.runs.iter().any(|run| mark.is_on(run))
    }

    pub(crate) fn warnings(&self) -> impl Iterator<Item = Warning> {
        Warning::ALL.into_iter().filter(|&warning| self.runs.iter().any(|run| run.has(warning)))
    }

    pub(crate) fn energy_domain(&self) -> Option<&'a str> {
        self.runs.iter().find_map(|run| run.energy_domain.as_deref())
    }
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

/// The different values that `parameter` has, in order.
pub(crate) fn values<'p>(
    points: impl IntoIterator<Item = &'p Point<'p>>,
    parameter: Parameter,
) -> BTreeSet<&'p Value> {
    points.into_iter().map(|point| point.setting(parameter)).collect()
}

/// The marks that a caption can give once, since every measured point has them.
pub(crate) fn common_marks(points: &[&Point]) -> Vec<Mark> {
    let measured = || points.iter().filter(|point| point.ok_runs() > 0);
    let is_common =
        |&mark: &Mark| measured().count() > 0 && measured().all(|point| point.has(mark));
    Mark::ALL.into_iter().filter(is_common).collect()
}

/// `a, b, c and 4 more`.
pub(crate) fn list_some(names: &[&str], limit: usize) -> String {
    match names.split_at_checked(limit) {
        Some((shown, more)) if !more.is_empty() => {
            format!("{} and {} more", shown.join(", "), more.len())
        }
        _ => names.join(", "),
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use pmbench_schema::{Manifest, TargetInfo};

    use super::*;

    pub(crate) fn run(target: &str, numjobs: u32, bandwidth: f64) -> Run {
        Run {
            target: target.into(),
            rw: "write".into(),
            bs_bytes: Some(16384),
            numjobs: Some(numjobs),
            numa: "any".into(),
            runtime_s: Some(30.0),
            status: Status::Ok,
            bandwidth_gib_s: Some(bandwidth),
            cpu_s_per_gib: Some(f64::from(numjobs) / bandwidth),
            ..Run::default()
        }
    }

    pub(crate) fn results(runs: Vec<Run>) -> Results {
        let manifest =
            Manifest { name: "test".into(), finished: Some("".into()), ..Manifest::default() };
        Results { manifest, runs, ..Results::default() }
    }

    #[test]
    fn points_follow_the_config_and_count_only_what_was_measured() {
        let failed = Run { status: Status::Failed, ..run("a", 2, 100.0) };
        let metered = Run { power_w: Some(80.0), ..run("a", 2, 3.0) };
        let mut results =
            results(vec![run("a", 10, 5.0), failed, run("z", 2, 7.0), run("a", 2, 1.0), metered]);
        results.manifest.targets = vec![TargetInfo { name: "z".into(), description: "".into() }];
        let summary = Summary::new(&results);

        let order = summary.points.iter().map(|point| {
            (summary.targets[point.target], point.setting(Parameter::Numjobs).to_string())
        });
        assert!(order.eq([("z", "2".into()), ("a", "2".into()), ("a", "10".into())]));
        assert_eq!(summary.swept, [Parameter::Numjobs]);
        let seen = |metric| summary.points[1].estimate(metric).map(|e| (e.mean, e.count));
        assert_eq!(seen(Metric::Bandwidth), Some((2.0, 2)));
        assert_eq!(seen(Metric::Power), Some((80.0, 1)));
        assert_eq!(seen(Metric::EnergyCost), None);
    }

    #[test]
    fn the_caption_says_what_is_unreal_and_what_is_missing() {
        let guest = |run| Run { guest: true, ..run };
        let failed = Run { status: Status::Failed, ..run("a", 2, 1.0) };
        let emulated = Run { emulated: true, ..run("b", 1, 1.0) };
        let mut results = results(vec![guest(run("a", 1, 1.0)), guest(emulated), failed]);
        results.manifest.finished = None;
        let summary = Summary::new(&results);
        let points: Vec<_> = summary.points.iter().collect();
        assert_eq!(summary.title(&points), "test: rw=write, bs=16 KiB, runtime=30 s");
        assert_eq!(
            summary.caption(&points).join(" "),
            "One run each, so there are no intervals. Measured in a guest (a virtual machine). \
             No power or energy cost: there was no meter. 1 run failed. The sweep is unfinished."
        );
    }

    #[test]
    fn variants_index_their_lists() {
        assert!(Metric::ALL.iter().map(|&metric| metric as usize).eq(0..Metric::ALL.len()));
        assert!(Parameter::ALL.iter().map(|&p| p as usize).eq(0..Parameter::ALL.len()));
    }
}
