use pmbench_schema::{ConfigSource, Run, Status};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::draw::{Anchor, Canvas, Swatch};
use super::*;
use crate::Options;
use crate::summary::tests::{inputs, run};

fn configured(runs: Vec<Run>, config: &str) -> Figures {
    let options =
        Options::read(&ConfigSource { text: config.into(), ..Default::default() }).unwrap();
    let inputs = inputs(runs);
    Figures::new(&inputs, &Summary::new(&inputs.sources).unwrap(), &options.figures).unwrap()
}

fn figures(runs: Vec<Run>) -> Vec<Figure> {
    configured(runs, "report.figures = 'efficiency'").all
}

fn texts(figure: &Figure) -> Vec<String> {
    draw::lay_out(&figure.sheet()).labels.into_iter().map(|label| label.text).collect()
}

/// Every load on every target, twice, with all four metrics.
fn sweep(targets: &[String], placements: &[&str], jobs: &[u32], sizes: &[u64]) -> Vec<Run> {
    let mut runs = Vec::new();
    for (index, target) in (1..).zip(targets) {
        for numa in placements {
            for (&numjobs, &bs) in jobs.iter().flat_map(|j| sizes.iter().map(move |bs| (j, bs))) {
                for noise in [1.0, 1.02] {
                    let bandwidth = f64::from(index * numjobs).sqrt() * noise;
                    runs.push(Run {
                        numa: (*numa).into(),
                        bs_bytes: Some(bs),
                        energy_domain: Some("rapl".into()),
                        power_w: Some(100.0 + bandwidth),
                        energy_j_per_gib: Some(3000.0 / bandwidth.powi(3)),
                        lat_p50_ns: Some(900 * u64::from(numjobs)),
                        ..run(target, numjobs, bandwidth)
                    });
                }
            }
        }
    }
    runs
}

fn assert_legible(canvas: &Canvas) {
    let boxes = canvas.labels.iter().map(|label| {
        let ((x, y), long) = (label.at, font::width(&label.text, label.size));
        let (left, width, height) = match label.anchor {
            Anchor::Left => (x, long, label.size),
            Anchor::Centre => (x - long / 2.0, long, label.size),
            Anchor::Right => (x - long, long, label.size),
            Anchor::Upright => (x - label.size / 2.0, label.size, long),
        };
        assert!(label.size >= 7.0 && long > 0.0);
        (&label.text, [left, left + width], [y - height / 2.0, y + height / 2.0])
    });
    let boxes: Vec<_> = boxes.collect();
    let apart = |a: &[f64; 2], b: &[f64; 2]| a[1] <= b[0] || b[1] <= a[0];
    for (at, (text, x, y)) in boxes.iter().enumerate() {
        let inside = x[0] >= 0.0 && x[1] <= canvas.width && y[0] >= 0.0 && y[1] <= canvas.height;
        assert!(inside, "{text} is clipped");
        for (other, other_x, other_y) in &boxes[..at] {
            assert!(apart(x, other_x) || apart(y, other_y), "{text} overlaps {other}");
        }
    }
}

#[test]
fn no_text_overlaps_or_is_clipped() {
    let many_jobs: Vec<_> = (1..=24).collect();
    let many_sizes: Vec<_> = (6..=24).map(|power| 1 << power).collect();
    for (count, name) in [(1, "t".into()), (12, "nova-semaphore".into()), (3, "W".repeat(99))] {
        let targets: Vec<_> = (0..count).map(|index| format!("{name}{index}")).collect();
        for placements in [&["any"][..], &["local", "remote"], &["0", "1", "2", "3"]] {
            for (jobs, sizes) in [(&[1][..], &[256][..]), (&many_jobs, &[256]), (&[1], &many_sizes)]
            {
                for width in ["one-column", "two-column"] {
                    let config = format!("report.width = '{width}'");
                    let figures = configured(sweep(&targets, placements, jobs, sizes), &config).all;
                    assert!(figures.len() >= 2);
                    figures
                        .iter()
                        .for_each(|figure| assert_legible(&draw::lay_out(&figure.sheet())));
                }
            }
        }
    }
}

#[test]
fn words_on_the_x_axis_all_show_and_long_labels_wrap() {
    let patterns = ["read", "write", "randread", "randwrite", "rw", "randrw"];
    let runs = patterns.iter().flat_map(|&rw| {
        ["local", "remote"].map(|numa| Run { rw: rw.into(), numa: numa.into(), ..run("a", 1, 1.0) })
    });
    let long = "a label of many words ".repeat(4);
    let config = format!(
        "[[figure]]\nwidth = 'one-column'\naxis.x.label = '{long}'\naxis.bandwidth.label = '{long}'"
    );
    let figure = configured(runs.collect(), &config).all.remove(0);
    assert!(patterns.iter().all(|&rw| texts(&figure).contains(&rw.into())));
    assert_legible(&draw::lay_out(&figure.sheet()));
}

#[test]
fn a_figure_for_a_paper_has_its_choices_and_keeps_its_marks() {
    let runs = sweep(&["a".into(), "b".into(), "c".into()], &["any"], &[1, 4], &[4096, 16384]);
    let config = "[[figure]]\nname = 'sizes'\nx = 'bs'\nonly.numjobs = 4\ntargets = ['c', 'a']\nlabels.c = 'C'\n\
                  metrics = 'bandwidth'\naxis.bandwidth.max = 3\ncaption = false\n\
                  [[figure]]\nname = 'none'\nonly.numjobs = 9";
    let figures =
        configured(runs.into_iter().map(|run| Run { emulated: true, ..run }).collect(), config);
    let [figure] = &figures.all[..] else { panic!("{} figures", figures.all.len()) };
    let words =
        Vec::from_iter(texts(figure).into_iter().filter(|text| text.contains(char::is_alphabetic)));
    assert_eq!(
        words,
        [
            "C",
            "a",
            "Bandwidth (GiB/s)",
            "4 KiB",
            "16 KiB",
            "Block size",
            "The persistent memory is emulated."
        ]
    );
    assert!(figure.panels[0].curves.iter().map(|curve| curve.style.0).eq([2, 0]));
    assert_eq!(figure.caption.last().unwrap(), "Outside the axes: 2 points.");
    assert!(figures.warnings[0].contains("none is left out"));
}

#[test]
fn the_front_has_the_points_that_none_beats_in_both() {
    let points =
        [(1, 1.0, 1.0), (2, 2.0, 1.5), (3, 1.5, 2.0), (4, 2.0, 3.0), (5, 2.5, 3.0), (6, 0.5, -1.0)];
    let runs = points.map(|(jobs, bandwidth, cost)| Run {
        cpu_s_per_gib: Some(cost),
        ..run("a", jobs, bandwidth)
    });
    let figure = configured(runs.into(), "report.figures = 'pareto'").all.remove(0);
    let data = String::from_utf8(figure.data.csv().unwrap()).unwrap();
    let flags = data.lines().map(|line| line.rsplit(',').next().unwrap());
    assert!(
        flags.eq(["cpu_s_per_gib_on_front", "true", "true", "false", "false", "true", "false"]),
        "{data}"
    );
}

#[test]
fn placements_become_columns_and_other_parameters_figures() {
    let figures = figures(sweep(&["a".into()], &["local", "remote"], &[1, 2], &[4096, 16384]));
    assert!(figures.iter().map(|f| &f.name).eq(["efficiency-bs-4KiB", "efficiency-bs-16KiB"]));
    assert_eq!(figures[0].title, "test: rw=write, bs=4 KiB, runtime=30 s");
    assert!(figures[0].panels.len() == 8 && figures[0].arrangement == Arrangement::Matrix(2));
    let texts = texts(&figures[0]);
    for once in ["local", "remote", "Bandwidth (GiB/s)", "CPU cost (s/GiB)"] {
        assert_eq!(texts.iter().filter(|text| *text == once).count(), 1, "{once}");
    }
}

#[test]
fn what_is_missing_or_unreal_is_said_and_not_drawn() {
    let failed = |target, jobs| Run { status: Status::Failed, ..run(target, jobs, 1.0) };
    let emulated = |jobs| Run { emulated: true, ..run("pm", jobs, 1.0) };
    let runs =
        vec![emulated(1), failed("pm", 2), emulated(3), failed("broken", 1), run("dram", 1, 2.0)];
    let figure = figures(runs).remove(0);
    let names = figure.legend.iter().map(|entry| match entry.swatch {
        Swatch::Curve(style, _) => (entry.label.as_str(), style.0),
        other => panic!("{other:?}"),
    });
    assert!(names.eq([("pm (emulated)", 0), ("dram", 2)]));
    assert_eq!(figure.panels.len(), 2);
    let drawn = figure.panels[0].curves[0].dots.iter().map(Option::is_some);
    assert!(drawn.eq([true, false, true]));
    let caption = figure.caption.join(" ");
    assert!(caption.contains("there was no meter") && caption.contains("2 runs failed"));
    assert!(figures(vec![failed("broken", 1)]).is_empty());
}

#[test]
fn names_stay_text_and_the_files_are_reproducible() {
    let render = || figures(vec![run("<a href=\"x\">&\u{1}", 1, 1.0)])[0].render().unwrap();
    let files = render();
    assert!(files == render());
    let [("png", png), ("pdf", pdf), ("svg", svg), ("csv", _)] = &files else {
        panic!("other files")
    };
    let svg = str::from_utf8(svg).unwrap();
    assert!(svg.starts_with("<svg width=\"504pt\"") && svg.ends_with("</svg>\n"));
    assert!(svg.contains("&lt;a href=&quot;x&quot;&gt;&amp;") && svg.contains("@font-face"));
    assert!(png.starts_with(b"\x89PNG") && pdf.starts_with(b"%PDF"));
}

fn any_value() -> impl Strategy<Value = f64> {
    let sign = prop_oneof![6 => Just(1.0), 1 => Just(-1.0), 1 => Just(0.0)];
    (sign, 1.0..10.0, prop_oneof![-3..4, -300..300])
        .prop_map(|(sign, digits, power)| sign * digits * 10f64.powi(power))
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 200, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_numbers_and_any_axis_stay_legible(
        points in prop::collection::vec((1..4u32, any_value(), any_value()), 1..7),
        axis in prop::sample::select(&["", "scale = 'log'", "min = 3", "max = -2", "scale = 'log', max = 1e-3", "min = 1, max = 1.0001"][..]),
    ) {
        let runs = points.iter().map(|&(jobs, bandwidth, cost)| Run { cpu_s_per_gib: Some(cost), ..run("a", jobs, bandwidth) });
        let config = format!("[report]\nwidth = 'one-column'\naxis.bandwidth = {{ {axis} }}");
        for figure in configured(runs.collect(), &config).all {
            let canvas = draw::lay_out(&figure.sheet());
            assert_legible(&canvas);
            canvas.into_svg().unwrap();
        }
    }
}
