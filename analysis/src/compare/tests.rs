use pmbench_schema::{Driver, Run, Status};

use super::overload::Trend;
use super::pair::Verdict;
use super::*;
use crate::input::Source;
use crate::summary::tests::{run, source};

/// Three runs for each job count from 1 on, within `noise` of its bandwidth.
fn curve(target: &str, bandwidths: &[f64], noise: f64) -> Vec<Run> {
    let point = |(jobs, bandwidth): (u32, &f64)| {
        [1.0 - noise, 1.0, 1.0 + noise].map(|factor| run(target, jobs, bandwidth * factor))
    };
    (1..).zip(bandwidths).flat_map(point).collect()
}

fn judge(old: Vec<Run>, new: Vec<Run>, tolerance: &str) -> Judgement {
    judge_sources(&[source("old", old), source("new", new)], tolerance)
}

fn judge_sources(sources: &[Source], tolerance: &str) -> Judgement {
    judge_by(Gate { tolerance: tolerance.parse().unwrap(), is_strict: false }, sources)
}

fn judge_by(gate: Gate, sources: &[Source]) -> Judgement {
    let summary = Summary::new(sources).unwrap();
    let pairing = Pairing::new(&summary, Baseline::Source(0), &usual_metrics(&summary));
    gate.judge(&summary, &pairing)
}

fn texts(findings: Vec<Finding>) -> Vec<String> {
    findings.into_iter().map(|finding| finding.text).collect()
}

#[test]
fn a_verdict_follows_the_interval_and_the_direction_of_its_metric() {
    let runs = [
        curve("base", &[1.0, 1.0], 0.02),
        curve("other", &[2.0, 1.01], 0.02),
        vec![run("once", 1, 9.0)],
    ];
    let sources = [source("test", runs.concat())];
    let summary = Summary::new(&sources).unwrap();
    let pairing = Pairing::new(&summary, Baseline::Target(0), &usual_metrics(&summary));
    let (better, same, few) = (Verdict::Better, Verdict::NoDifference, Verdict::TooFewRuns);
    assert!(pairing.pairs.iter().map(Pair::verdict).eq([better, same, better, same, few, few]));
    assert_eq!(
        sentences::ratios(&summary, &pairing)[1].text,
        "The CPU cost of other is 0.500 to 0.990 times that of base: better at 1, no difference shown at 1 of 2 loads."
    );
    assert_eq!(pairing.gaps, ["not compared: 1 load that only one of once and base has"]);
}

#[test]
fn the_best_must_differ_from_every_other() {
    let runs = [
        curve("a", &[3.0, 2.0, 1.0], 0.01),
        curve("b", &[1.0, 1.99, 3.0], 0.01),
        curve("c", &[1.0, 1.0, 1.0], 0.01),
    ];
    let sources = [source("test", runs.concat())];
    let summary = Summary::new(&sources).unwrap();
    let points = summary.all();
    assert_eq!(
        texts(sentences::best(
            &summary,
            &contests(&points, std::slice::from_ref(&names::BANDWIDTH))
        )),
        [
            "a has the highest bandwidth at 1 of 3 loads, b at 1; for the other 1, no difference is shown \
             between the leading targets."
        ]
    );
}

#[test]
fn overload_needs_a_lasting_fall_that_the_intervals_show() {
    for (bandwidths, noise, expected) in [
        (&[1.0, 1.88, 1.9, 1.85, 1.4, 0.9][..], 0.01, (Trend::Overload, Some(5), Some((2, 4)))),
        (&[1.0, 1.88, 1.9, 1.85, 1.7, 1.6], 0.3, (Trend::Unproven, None, Some((2, 4)))),
        (&[1.0, 2.0, 1.2, 1.99], 0.01, (Trend::Saturated, None, Some((2, 4)))),
        (&[1.0, 2.0, 3.0], 0.01, (Trend::Rising, None, None)),
    ] {
        let sources = [source("test", curve("a", bandwidths, noise))];
        let summary = Summary::new(&sources).unwrap();
        let course = courses(&summary, &summary.all()).remove(0);
        let limits = course.limits.and_then(|(fewest, most)| fewest.jobs().zip(most.jobs()));
        assert_eq!((course.trend, course.onset.and_then(|point| point.jobs()), limits), expected);
    }
}

#[test]
fn overload_is_advised_on_with_its_likely_cause() {
    let mut sources = [source("test", curve("nova", &[1.9, 1.9, 0.95], 0.01))];
    sources[0].results.manifest.machine.numa_nodes.insert(0, vec![0, 1]);
    let summary = Summary::new(&sources).unwrap();
    assert_eq!(
        texts(sentences::overload(&summary, &courses(&summary, &summary.all()))),
        [
            "Overload of nova begins at 3 jobs: with 3 jobs it has 50% of its peak of 1.90 ± 0.05 GiB/s. \
          The recommended job limit is 1 job, and at most 2; the CPU cost is 0.526 s/GiB there, and 3.16 \
          with 3 jobs. The jobs had only 2 CPUs, which may be the cause."
        ]
    );
}

#[test]
fn no_limit_is_recommended_on_top_of_a_strategy() {
    for (strategy, is_advised) in [("none", true), ("semaphore", false)] {
        let runs = curve("pm", &[1.9, 1.9, 1.9], 0.01).into_iter();
        let runs = runs.map(|run| Run { strategy: Some(strategy.into()), ..run });
        let sources = [source("test", runs.collect())];
        let summary = Summary::new(&sources).unwrap();
        let text =
            texts(sentences::overload(&summary, &courses(&summary, &summary.all()))).concat();
        assert_eq!(text.contains("The recommended job limit is 1 job"), is_advised, "{text}");
        assert_eq!(text.contains("limits its writers already"), !is_advised, "{text}");
    }
}

#[test]
fn the_gate_fails_on_what_is_shown_and_doubts_what_is_not() {
    let counts = |new: f64, noise, tolerance| {
        let Judgement { failures, doubts } =
            judge(curve("a", &[1.0], 0.01), curve("a", &[new], noise), tolerance);
        (failures.len(), doubts.len())
    };
    assert_eq!(counts(0.8, 0.01, "10%"), (2, 0));
    assert_eq!(counts(0.8, 0.01, "1.3"), (0, 0));
    assert_eq!(counts(2.0, 0.01, "0%"), (0, 0));
    assert_eq!(counts(0.8, 0.4, "10%"), (0, 2));
    assert_eq!(judge(vec![run("a", 1, 1.0)], vec![run("a", 1, 0.5)], "10%").failures.len(), 2);
    assert!(
        ["5", "0.1", "-5%", "nan", "much"].iter().all(|text| text.parse::<Tolerance>().is_err())
    );
}

#[test]
fn the_gate_does_not_pass_what_it_cannot_check() {
    let metered = |domain: &str| Run {
        energy_domain: Some(domain.into()),
        energy_j_per_gib: Some(9.0),
        ..run("a", 1, 1.0)
    };
    for (new, cause) in [
        (Run { status: Status::Failed, ..metered("rapl") }, "1 run of a (new) failed"),
        (run("a", 1, 1.0), "only the baseline has it"),
        (metered("pdu"), "the energy domains differ (pdu, rapl)"),
        (Run { bs_bytes: Some(64), ..metered("rapl") }, "they differ in bs"),
    ] {
        let failures = judge(vec![metered("rapl")], vec![new], "10%").failures;
        assert!(failures.len() == 1 && failures[0].contains(cause), "{failures:?}");
    }
    let mut sources = ["old", "new"].map(|label| source(label, vec![run("a", 1, 1.0)]));
    sources[1].results.runs[0].runtime_s = Some(5.0);
    assert!(judge_sources(&sources, "10%").failures.is_empty());
    sources[1].results.manifest.finished = None;
    assert_eq!(judge_sources(&sources, "10%").failures, ["cannot be checked: new is unfinished"]);
}

#[test]
fn a_strict_gate_passes_only_what_the_runs_rule_out() {
    let through_fio = |run| Run { driver: Some(Driver::Fio), ..run };
    for (new, cause) in [
        (curve("a", &[1.0, 0.99], 0.01), None),
        (curve("a", &[3.0, 3.0], 0.2), None),
        (curve("a", &[1.0, 1.0], 0.1), Some("95% interval")),
        (vec![run("a", 1, 2.0), run("a", 2, 2.0)], Some("one run, no interval")),
        (curve("a", &[1.0], 0.01), Some("1 load that only one of")),
        (
            [curve("a", &[1.0, 1.0], 0.01), curve("b", &[1.0], 0.01)].concat(),
            Some("b is not compared"),
        ),
        (
            curve("a", &[1.0, 1.0], 0.01).into_iter().map(through_fio).collect(),
            Some("drivers differ"),
        ),
    ] {
        let sources = [source("old", curve("a", &[1.0, 1.0], 0.01)), source("new", new)];
        assert_eq!(judge_sources(&sources, "10%").failures, [""; 0]);
        let gate = Gate { tolerance: "10%".parse().unwrap(), is_strict: true };
        let failures = judge_by(gate, &sources).failures;
        assert_eq!(failures.is_empty(), cause.is_none(), "{failures:?}");
        assert!(failures.iter().all(|failure| failure.contains(cause.unwrap())), "{failures:?}");
    }
}

fn with_strategy(strategy: &str, limit: u32, busy_cpus: f64, bandwidths: &[f64]) -> Vec<Run> {
    let limited = |run: Run| Run {
        strategy: Some(strategy.into()),
        limit: Some(limit),
        cpu_s_per_gib: run.bandwidth_gib_s.map(|bandwidth| busy_cpus / bandwidth),
        ..run
    };
    curve("pm", bandwidths, 0.01).into_iter().map(limited).collect()
}

/// Of the target `pm`, which has these bandwidths without a strategy, and a busy CPU for each job.
fn verdict(bandwidths: &[f64], noise: f64, strategies: &[Vec<Run>]) -> Vec<String> {
    let plain = curve("pm", bandwidths, noise).into_iter();
    let mut runs = Vec::from_iter(plain.map(|run| Run { strategy: Some("none".into()), ..run }));
    runs.extend(strategies.concat());
    let sources = [source("test", runs)];
    let summary = Summary::new(&sources).unwrap();
    verdicts(&summary, &courses(&summary, &summary.all()), None).concat()
}

#[test]
fn the_verdict_takes_the_cheapest_of_the_fastest_strategies_and_names_its_price() {
    let strategies = [
        with_strategy("semaphore", 1, 0.5, &[1.2, 1.2, 1.2, 1.2]),
        with_strategy("semaphore", 3, 3.0, &[1.6, 2.0, 2.0, 2.0]),
        with_strategy("workqueue", 2, 1.0, &[1.5, 2.0, 2.0, 2.0]),
    ];
    assert_eq!(
        verdict(&[2.0, 2.0, 1.5, 1.0], 0.01, &strategies),
        [
            "On pm, overload begins at 3 jobs (50% of the peak bandwidth is left with 4 jobs).",
            "For this load, use workqueue with a limit of 2.",
            "With 4 jobs, this takes the CPU cost from 4.00 to 0.500 s/GiB (-88%) and the bandwidth \
             from 1.00 to 2.00 GiB/s (2.00 times), but with 1 it loses 25% of the bandwidth."
        ]
    );
}

#[test]
fn the_verdict_claims_no_overload_and_no_gain_that_the_runs_do_not_show() {
    let slower = [with_strategy("workqueue", 1, 0.5, &[1.0, 1.0, 1.0])];
    assert_eq!(
        verdict(&[1.0, 2.0, 3.0], 0.01, &slower),
        [
            "On pm, no overload is shown up to 3 jobs.",
            "For this load, no mitigation strategy is shown to help without losing bandwidth.",
            "So these runs show no saving from a mitigation strategy."
        ]
    );
    assert!(
        verdict(&[3.0, 3.0, 2.0], 0.01, &slower)[1].ends_with("limit the jobs themselves to 1.")
    );

    let a_little_faster = [with_strategy("semaphore", 2, 3.0, &[2.0, 2.0, 2.0])];
    let noisy = verdict(&[2.0, 2.0, 1.7], 0.3, &a_little_faster);
    assert!(noisy.iter().all(|sentence| sentence.contains("seems")), "{noisy:?}");

    let mut played = with_strategy("dma", 1, 0.1, &[9.0, 9.0]);
    played.iter_mut().for_each(|run| run.warnings = "software-dma".into());
    assert_eq!(verdict(&[2.0, 1.0], 0.01, &[played]), [""; 0]);
}
