//! No text overlaps another or leaves the page, whatever is drawn.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

#[track_caller]
fn assert_legible(figure: &Figure) {
    let flaw = draw::lay_out(&figure.sheet()).illegible_text();
    assert_eq!(flaw, None, "in {}: {}", figure.name, figure.title);
}

#[test]
fn no_text_overlaps_or_is_clipped() {
    let many_jobs: Vec<_> = (1..=24).collect();
    let many_sizes: Vec<_> = (6..=24).map(|power| 1 << power).collect();
    let looks = ["width = 'one-column'\nfont = 'serif'", "width = 'two-column'"];
    for targets in [names(1, "t"), names(12, "nova-semaphore"), names(3, &"W".repeat(99))] {
        for placements in [&["any"][..], &["local", "remote"], &["0", "1", "2", "3"]] {
            for (jobs, sizes) in [(&[1][..], &[256][..]), (&many_jobs, &[256]), (&[1], &many_sizes)]
            {
                for look in looks {
                    let config = format!(
                        "[report]\n{look}\nfigures = ['efficiency', 'bars', 'breakdown', 'pareto']"
                    );
                    let figures = configured(sweep(&targets, placements, jobs, sizes), &config).all;
                    assert!(figures.len() >= 3);
                    figures.iter().for_each(assert_legible);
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
    let keys =
        format!("width = 'one-column'\naxis.x.label = '{long}'\naxis.bandwidth.label = '{long}'");
    let figure = asked(runs.collect(), &keys);
    assert!(patterns.iter().all(|&rw| texts(&figure).contains(&rw.into())));
    assert_legible(&figure);
}

#[test]
fn a_legend_goes_where_it_is_asked_to_unless_it_would_cover_data() {
    let runs = || sweep(&names(2, "target"), &["any"], &[1, 2, 3, 4], &[4096]);
    let drawn = |place: &str| {
        configured(
            runs(),
            &format!(
                "[[figure]]\nmetrics = 'bandwidth'\nwidth = 'one-column'\naxis.bandwidth.max = 3\nlegend = '{place}'"
            ),
        )
    };
    let mut pictures = Vec::new();
    for place in ["top", "bottom", "right", "bottom-right", "none"] {
        let Figures { all, warnings } = drawn(place);
        assert_eq!(
            (warnings, texts(&all[0]).contains(&"target1".into())),
            (vec![], place != "none")
        );
        assert_legible(&all[0]);
        pictures.push(svg::file(&draw::lay_out(&all[0].sheet())).unwrap());
    }
    assert_eq!(distinct(&pictures).len(), 5);

    // The curves rise into this corner.
    let Figures { all, warnings } = drawn("top-right");
    assert!(warnings[0].contains("is at the top"), "{warnings:?}");
    assert!(svg::file(&draw::lay_out(&all[0].sheet())).unwrap() == pictures[0]);
}

#[test]
fn a_figure_of_many_rows_fits_a_page() {
    let runs = sweep(&names(12, "target"), &["any"], &[1, 2], &[4096]);
    let keys = "width = 'one-column'\nmetrics = ['bandwidth', 'power', 'energy_cost', 'cpu_cost', 'lat_p50']";
    assert!(draw::lay_out(&asked(runs, keys).sheet()).height <= 540.0);
}

#[test]
fn a_figure_that_no_page_holds_is_a_warning() {
    let runs = sweep(&names(60, &"long-".repeat(8)), &["any"], &[1, 2], &[4096]);
    let warnings = configured(runs, "[[figure]]\nname = 'all'\nwidth = 'one-column'").warnings;
    let is_about_height =
        |warning: &String| warning.starts_with("the figure all is") && warning.contains("in high");
    assert!(warnings.iter().any(is_about_height), "{warnings:?}");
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
        let config = format!("[report]\nwidth = 'one-column'\nfigures = ['efficiency', 'bars', 'pareto']\naxis.bandwidth = {{ {axis} }}");
        for figure in configured(runs.collect(), &config).all {
            assert_legible(&figure);
            svg::file(&draw::lay_out(&figure.sheet())).unwrap();
        }
    }
}
