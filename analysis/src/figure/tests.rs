use pmbench_schema::{Run, Status};

use super::canvas::{Anchor, Canvas};
use super::*;
use crate::summary::Summary;
use crate::summary::tests::{results, run};

fn figures(runs: Vec<Run>) -> Vec<Figure> {
    all(&Summary::new(&results(runs))).collect()
}

fn texts(figure: &Figure) -> Vec<String> {
    layout::draw(figure).unwrap().labels.into_iter().map(|label| label.text).collect()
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
        let ((x, y), long) = (label.at, canvas.text_width(&label.text, label.size));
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
    let many_jobs: Vec<_> = (1..=64).collect();
    let many_sizes: Vec<_> = (6..=24).map(|power| 1 << power).collect();
    for (count, name) in [(1, "t".into()), (12, "nova-semaphore".into()), (3, "W".repeat(99))] {
        let targets: Vec<_> = (0..count).map(|index| format!("{name}{index}")).collect();
        for placements in [&["any"][..], &["local", "remote"], &["0", "1", "2", "3"]] {
            for (jobs, sizes) in [(&[1][..], &[256][..]), (&many_jobs, &[256]), (&[1], &many_sizes)]
            {
                let figures = figures(sweep(&targets, placements, jobs, sizes));
                assert_eq!(figures.len(), 1);
                assert_legible(&layout::draw(&figures[0]).unwrap());
            }
        }
    }
}

#[test]
fn placements_become_columns_and_other_parameters_figures() {
    let figures = figures(sweep(&["a".into()], &["local", "remote"], &[1, 2], &[4096, 16384]));
    assert!(figures.iter().map(|f| &f.name).eq(["efficiency-bs-4KiB", "efficiency-bs-16KiB"]));
    assert_eq!(figures[0].title, "test: rw=write, bs=4 KiB, runtime=30 s");
    assert!(figures[0].rows.iter().map(Vec::len).eq([2; 4]));
    let texts = texts(&figures[0]);
    for once in ["local", "remote", "Bandwidth (GiB/s)", "Energy cost (J/GiB)"] {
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
    let names = figure.legend.iter().map(|(name, style)| (name.as_str(), style.0));
    assert!(names.eq([("pm (emulated)", 0), ("dram", 2)]));
    assert!(figure.rows.iter().map(Vec::len).eq([2]));
    let drawn = figure.rows[0][0].curves[0].estimates.iter().map(Option::is_some);
    assert!(drawn.eq([true, false, true]));
    assert!(
        figure.caption.contains("there was no meter") && figure.caption.contains("2 runs failed")
    );
    assert!(figures(vec![failed("broken", 1)]).is_empty());
}

#[test]
fn names_stay_text_and_the_files_are_reproducible() {
    let render = || figures(vec![run("<a href=\"x\">&\u{1}", 1, 1.0)])[0].render().unwrap();
    let files = render();
    assert!(files == render());
    let [("png", png), ("svg", svg)] = &files[..] else { panic!("other files") };
    let svg = str::from_utf8(svg).unwrap();
    assert!(
        svg.starts_with("<svg width=\"504pt\"")
            && svg.contains("&lt;a href=&quot;x&quot;&gt;&amp;")
    );
    assert!(png.starts_with(b"\x89PNG"));
}
