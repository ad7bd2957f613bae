//! What is missing, unreal or cut off is said, and never drawn as data.

use super::*;

fn failed(target: &str, jobs: u32) -> Run {
    Run { status: Status::Failed, ..run(target, jobs, 1.0) }
}

#[test]
fn a_missing_point_breaks_its_line_and_a_failed_target_is_named() {
    let emulated = |jobs| Run { emulated: true, ..run("pm", jobs, 1.0) };
    let runs =
        vec![emulated(1), failed("pm", 2), emulated(3), failed("broken", 1), run("dram", 1, 2.0)];
    let figure = figures(runs).remove(0);
    assert_eq!(legend(&figure), ["pm (emulated)", "dram", "broken (failed)"]);
    assert!(figure.panels[0].curves.iter().map(|curve| curve.style.place).eq([0, 2]));
    assert!(figure.panels.len() == 2 && figure.marks.is_empty());
    assert!(readings(&figure)[0].iter().map(Option::is_some).eq([true, false, true]));
    let caption = figure.caption.join(" ");
    assert!(caption.contains("no meter was available") && caption.contains("2 runs failed"));
    assert!(figures(vec![failed("broken", 1)]).is_empty());
}

#[test]
fn a_failed_target_keeps_its_place_among_bars_and_stacks() {
    let mut runs = sweep(&names(1, "t"), &["any"], &[1], &[16384]);
    runs.push(Run { numa: "any".into(), ..failed("broken", 1) });
    for keys in ["metrics = 'bandwidth'", "kind = 'breakdown'\nmetrics = 'cpu_cost'"] {
        let figure = asked(runs.clone(), &format!("{keys}\ncaption = false"));
        assert!(texts(&figure).contains(&"broken (failed)".into()), "{keys}");
        assert_eq!(readings(&figure).last().unwrap().last(), Some(&None), "{keys}");
    }
}

#[test]
fn an_energy_cost_that_is_not_above_idle_is_not_drawn() {
    let costs = [(1, 30.0), (1, 32.0), (2, 5.0), (2, -1.0), (3, -2.0), (3, -3.0)];
    let runs =
        costs.map(|(jobs, cost)| Run { energy_j_per_gib: Some(cost), ..run("a", jobs, 1.0) });
    let figure = asked(runs.into(), "metrics = 'energy_cost'");
    assert!(readings(&figure)[0].iter().map(Option::is_some).eq([true, false, false]));
    assert!(figure.caption.join(" ").contains("No energy cost is drawn at 2 points"));
    assert!(String::from_utf8(figure.data.csv().unwrap()).unwrap().contains(",-2.5,"));
}

#[test]
fn a_point_that_a_limit_cuts_off_has_its_value_at_the_edge() {
    let runs = vec![run("a", 1, 0.5), run("a", 2, 1.5), run("a", 3, 23.4), run("b", 3, 567.0)];
    for kind in ["efficiency", "bars"] {
        let keys = format!(
            "kind = '{kind}'\nmetrics = 'bandwidth'\naxis.bandwidth = {{ min = 1, max = 2 }}"
        );
        let figure = asked(runs.clone(), &keys);
        assert!(
            ["↓0.500", "23.4", "567"].iter().all(|&value| texts(&figure).contains(&value.into()))
        );
        assert_eq!(figure.caption.last().unwrap(), "Outside the axes: 3 points.");
    }
}

#[test]
fn power_shows_the_idle_level_and_only_metered_figures_are_marked_as_simulated() {
    let runs = sweep(&names(1, "t"), &["any"], &[1, 2], &[4096]);
    let runs = Vec::from_iter(runs.into_iter().map(|run| Run { simulated: true, ..run }));
    let power = asked(runs.clone(), "metrics = 'power'");
    assert_eq!(
        (legend(&power), power.panels[0].y.levels[0].value),
        (vec!["t0".into(), "idle".into()], 90.0)
    );
    assert!(texts(&power).contains(&"simulated sensor".into()));
    for keys in ["metrics = 'bandwidth'", "metrics = 'bandwidth'\nrelative_to = 't0'"] {
        assert!(texts(&asked(runs.clone(), keys)).iter().all(|text| !text.contains("imulated")));
    }
}

#[test]
fn a_baseline_without_results_leaves_the_values_plain_and_says_so() {
    let figures =
        configured(vec![run("a", 1, 2.0), failed("base", 1)], "[[figure]]\nrelative_to = 'base'");
    assert_eq!(readings(&figures.all[0])[0][0].unwrap().value, 2.0);
    assert!(texts(&figures.all[0]).contains(&"Bandwidth (GiB/s)".into()));
    assert!(figures.warnings[0].contains("show plain values: base has no results"));
}
