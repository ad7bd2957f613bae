use pmbench_schema::{Driver, Manifest, Results, Run, Status, TargetInfo};

use super::*;
use crate::Inputs;
use crate::metric::names;
use crate::options::Only;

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

pub(crate) fn source(label: &str, runs: Vec<Run>) -> Source {
    let manifest =
        Manifest { name: "test".into(), finished: Some("".into()), ..Manifest::default() };
    let runs = (1..).zip(runs).map(|(number, run)| Run { run: number, ..run }).collect();
    Source {
        label: label.into(),
        folder: Some("/nowhere".into()),
        results: Results { manifest, runs, ..Results::default() },
        imported_histograms: HashMap::new(),
    }
}

pub(crate) fn inputs(runs: Vec<Run>) -> Inputs {
    Inputs { sources: vec![source("test", runs)], ..Inputs::default() }
}

#[test]
fn points_follow_the_config_and_count_only_what_was_measured() {
    let failed = Run { status: Status::Failed, ..run("a", 2, 100.0) };
    let metered = Run { power_w: Some(80.0), ..run("a", 2, 3.0) };
    let mut inputs =
        inputs(vec![run("a", 10, 5.0), failed, run("z", 2, 7.0), run("a", 2, 1.0), metered]);
    inputs.sources[0].results.manifest.targets = vec![TargetInfo::new("z".into(), "".into())];
    let summary = Summary::new(&inputs.sources).unwrap();

    let order = summary
        .points
        .iter()
        .map(|point| (summary.label(point), point.setting(key::NUMJOBS).to_string()));
    assert!(order.eq([("z", "2".into()), ("a", "2".into()), ("a", "10".into())]));
    assert_eq!(crate::parameter::keys_of(&summary.swept), "numjobs");
    let seen = |metric| summary.points[1].estimate(metric).map(|e| (e.mean, e.count));
    assert_eq!(seen(&names::BANDWIDTH), Some((2.0, 2)));
    assert_eq!(seen(&names::POWER), Some((80.0, 1)));
    assert_eq!(seen(&names::ENERGY_COST), None);
}

#[test]
fn the_caption_says_what_is_unreal_and_what_is_missing() {
    let guest = |run| Run { guest: true, ..run };
    let failed = Run { status: Status::Failed, ..run("a", 2, 1.0) };
    let emulated = Run { emulated: true, ..run("b", 1, 1.0) };
    let mut inputs = inputs(vec![guest(run("a", 1, 1.0)), guest(emulated), failed]);
    inputs.sources[0].results.manifest.finished = None;
    let summary = Summary::new(&inputs.sources).unwrap();
    let points: Vec<_> = summary.points.iter().collect();
    assert_eq!(summary.title(&points), "test: sequential 16 KiB writes");
    assert_eq!(
        summary.caption(&points, std::slice::from_ref(&names::ENERGY_COST)).join(" "),
        "Each point has one run, so there are no intervals. Measured in a guest (a virtual \
         machine). Power and energy cost are not known, since no meter was available. 1 run \
         failed. The sweep is unfinished."
    );
}

#[test]
fn two_sources_are_never_averaged_and_a_selection_keeps_each_look() {
    let sources = [
        source("old", vec![run("a", 1, 1.0), run("b", 1, 5.0), run("b", 2, 6.0)]),
        source("new", vec![run("a", 1, 3.0)]),
    ];
    let selected = Summary::new(&sources)
        .unwrap()
        .select(&Selection {
            targets: Some(vec!["b".into(), "a".into()]),
            labels: vec![("a".into(), "A".into())],
            only: vec![Only { key: "numjobs".into(), values: vec!["1".into()], ..Only::default() }],
        })
        .unwrap();
    let seen = selected.points.iter().map(|point| {
        (
            selected.label(point),
            selected.targets[point.target].place,
            point.estimate(&names::BANDWIDTH).unwrap().mean,
        )
    });
    assert!(seen.eq([("b", 1, 5.0), ("A (old)", 0, 1.0), ("A (new)", 2, 3.0)]));
    assert!(selected.swept.is_empty() && selected.title(&selected.all()).ends_with("with 1 job"));
}

#[test]
fn runs_of_two_drivers_are_never_averaged_and_the_caption_says_so() {
    let through_fio = Run { driver: Some(Driver::Fio), ..run("a", 1, 3.0) };
    let inputs = inputs(vec![run("a", 1, 1.0), through_fio]);
    let summary = Summary::new(&inputs.sources).unwrap();
    let seen = summary
        .points
        .iter()
        .map(|point| (summary.label(point), point.estimate(&names::BANDWIDTH).unwrap().mean));
    assert!(seen.eq([("a/fio", 3.0), ("a/pmbench", 1.0)]));
    let caption = summary.caption(&summary.all(), &[]).join(" ");
    assert!(caption.ends_with("pmbench drove a/pmbench; fio drove a/fio."), "{caption}");
}
