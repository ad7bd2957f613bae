//! What a figure shows by default, and what its keys change.

use super::draw::Look;
use super::*;

#[test]
fn a_figure_for_a_paper_has_its_choices_and_keeps_its_marks() {
    let runs = sweep(&["a".into(), "b".into(), "c".into()], &["any"], &[1, 4], &[4096, 16384]);
    let config = "[[figure]]\nname = 'sizes'\nx = 'bs'\nonly.numjobs = 4\ntargets = ['c', 'a']\nlabels.c = 'C'\n\
                  metrics = 'bandwidth'\naxis.bandwidth.reference.goal = 3\ncolours.a = '#123456'\ncaption = false\n\
                  [[figure]]\nname = 'none'\nonly.numjobs = 9";
    let figures =
        configured(runs.into_iter().map(|run| Run { emulated: true, ..run }).collect(), config);
    let [figure] = &figures.all[..] else { panic!("{} figures", figures.all.len()) };
    let words =
        Vec::from_iter(texts(figure).into_iter().filter(|text| text.contains(char::is_alphabetic)));
    assert_eq!(
        words,
        ["C", "a", "goal", "Bandwidth (GiB/s)", "4 KiB", "16 KiB", "Block size", "emulated PM"]
    );
    let styles =
        figure.panels[0].curves.iter().map(|curve| (curve.style.place, curve.style.colour));
    assert!(styles.eq([(2, 0x009e73), (0, 0x123456)]));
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
    let runs = sweep(&["a".into()], &["local", "remote"], &[1, 2], &[4096, 16384]);
    let figures =
        configured(runs, "[report]\nfigures = 'efficiency'\nlabels.remote = 'Other socket'").all;
    assert!(figures.iter().map(|f| &f.name).eq(["efficiency-bs-4KiB", "efficiency-bs-16KiB"]));
    assert_eq!(
        figures[0].title,
        "Bandwidth, power, energy cost and CPU cost of sequential 4 KiB writes"
    );
    assert!(figures[0].panels.len() == 8 && figures[0].arrangement == Arrangement::Matrix(2));
    let texts = texts(&figures[0]);
    for once in ["local", "Other socket", "Bandwidth (GiB/s)", "CPU cost (s/GiB)"] {
        assert_eq!(texts.iter().filter(|text| *text == once).count(), 1, "{once}");
    }
}

#[test]
fn bars_are_the_default_unless_a_number_is_swept() {
    let look = |placements: &[&str], jobs: &[u32], keys: &str| {
        let figure = asked(sweep(&names(2, "t"), placements, jobs, &[4096]), keys);
        let ticks = figure.panels[0].x.ticks.iter().map(|(_, label)| label.as_str());
        (figure.panels[0].curves[0].look, Vec::from_iter(ticks).join(" "), legend(&figure).len())
    };
    let keys = "metrics = 'bandwidth'";
    assert_eq!(look(&["any"], &[4], keys), (Look::Bars, "t0 t1".into(), 0));
    assert_eq!(
        look(&["local", "remote"], &[4], keys),
        (Look::GroupedBars, "local remote".into(), 2)
    );
    assert_eq!(look(&["any"], &[1, 4], keys), (Look::Joined, "1 4".into(), 2));
    let keys = "metrics = 'bandwidth'\nkind = 'bars'";
    assert_eq!(look(&["any"], &[1, 4], keys), (Look::GroupedBars, "1 4".into(), 2));
    let keys = "metrics = 'bandwidth'\nx = 'target'";
    assert_eq!(look(&["any"], &[1, 4], keys), (Look::GroupedBars, "t0 t1".into(), 2));
}

#[test]
fn each_kind_of_interval_has_its_ends() {
    for (kind, expected) in [
        ("ci95", Some((3.0 - 6.572_411, 3.0 + 6.572_411))),
        ("sd", Some((3.0 - 7f64.sqrt(), 3.0 + 7f64.sqrt()))),
        ("range", Some((1.0, 6.0))),
        ("none", None),
    ] {
        let figure = asked(repeated("a", &[1.0, 2.0, 6.0]), &format!("intervals = '{kind}'"));
        let reading = readings(&figure)[0][0].unwrap();
        let rounded =
            |ends: Option<(f64, f64)>| ends.map(|(low, high)| format!("{low:.4} {high:.4}"));
        assert_eq!((reading.value, rounded(reading.interval)), (3.0, rounded(expected)), "{kind}");
    }
}

#[test]
fn a_relative_value_is_divided_by_the_baseline_under_the_same_load() {
    let mut runs =
        [repeated("base", &[1.52, 1.61, 1.49]), repeated("other", &[1.91, 1.88, 1.95])].concat();
    runs.extend([run("base", 2, 4.0), run("other", 2, 1.0), run("other", 3, 1.0)]);
    let figure =
        asked(runs.clone(), "relative_to = 'base'\nmetrics = 'bandwidth'\nlabels.base = 'B'");
    let [base, other] = &readings(&figure)[..] else { panic!("not two curves") };
    assert!(base.iter().all(|reading| *reading == Some(draw::Reading::exact(1.0))));
    // The ends are SciPy's, as in the test of the ratios.
    let (low, high) = other[0].unwrap().interval.unwrap();
    assert_eq!(
        format!("{:.4} {low:.4} {high:.4}", other[0].unwrap().value),
        "1.2424 1.1457 1.3604"
    );
    assert_eq!(other[1..], [Some(draw::Reading::exact(0.25)), None]);
    assert_eq!(legend(&figure), ["B", "other", "B = 1"]);
    assert!(figure.caption.join(" ").contains(
        "that of B under the same load; for 1 of the points, that target has no result."
    ));

    let alone = asked(runs, "relative_to = 'base'\nmetrics = 'bandwidth'\ntargets = 'other'");
    assert_eq!(readings(&alone), std::slice::from_ref(other));
}

#[test]
fn one_variant_is_the_baseline_of_all_strategies_on_an_axis() {
    let with = |strategy: &str, limit, bandwidth| Run {
        strategy: Some(strategy.into()),
        limit,
        ..run("pm", 8, bandwidth)
    };
    let runs = vec![
        with("none", None, 0.5),
        with("semaphore", Some(1), 1.0),
        with("semaphore", Some(2), 2.0),
    ];
    let figure = asked(
        runs,
        "x = 'limit'\ntargets = 'pm/semaphore'\nrelative_to = 'pm/none'\nmetrics = 'bandwidth'",
    );
    assert!(readings(&figure)[0].iter().map(|reading| reading.unwrap().value).eq([2.0, 4.0]));
}

#[test]
fn the_parts_of_a_stack_add_up_to_the_cost() {
    let runs = sweep(&names(2, "t"), &["any"], &[4], &[4096]);
    let cost = (runs[0].cpu_s_per_gib.unwrap() + runs[1].cpu_s_per_gib.unwrap()) / 2.0;
    for (keys, total) in [("", cost), ("relative_to = 't0'", 1.0)] {
        let figure =
            asked(runs.clone(), &format!("kind = 'breakdown'\nmetrics = 'cpu_cost'\n{keys}"));
        assert_eq!(legend(&figure)[..3], ["user", "system", "interrupt"]);
        let first_stack = figure.panels[0].curves.iter().map(|curve| &curve.dots[0]);
        let shares = first_stack
            .map(|dot| format!("{:.3}+{:.3}", dot.base / total, dot.y.unwrap().value / total));
        assert!(shares.eq(["0.000+0.200", "0.200+0.700", "0.900+0.100", "0.000+1.000"]));
    }
}

#[test]
fn names_stay_text_and_the_files_are_reproducible() {
    for (font, name) in [("sans", "DejaVu Sans"), ("serif", "STIX Two Math")] {
        let runs = vec![run("<a href=\"x\">&\u{1}", 1, 1.0)];
        let render = || asked(runs.clone(), &format!("font = '{font}'")).render().unwrap();
        let files = render();
        assert!(files == render());
        let [("png", png), ("pdf", pdf), ("svg", svg), ("csv", _)] = &files else {
            panic!("other files")
        };
        let svg = str::from_utf8(svg).unwrap();
        assert!(svg.starts_with("<svg width=\"504pt\"") && svg.ends_with("</svg>\n"));
        assert!(svg.contains("&lt;a href=&quot;x&quot;&gt;&amp;"));
        assert!(svg.contains(&format!("@font-face{{font-family:'{name}'")));
        assert!(png.starts_with(b"\x89PNG") && pdf.starts_with(b"%PDF"));
    }
}
