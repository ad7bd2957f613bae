//! `report` and `compare` on sweeps with parameters of their own, and with costs per operation.

use pmbench_schema::{Driver, Run};
use pmbench_testing::synthetic::{Study, Synthetic};
use pmbench_testing::{Lab, Row, assert_mentions, number, parse_rows};

/// Drawing takes most of the time.
const NO_FIGURES: &str = "--set report.figures=power";
const ONE_KIND: &str = "--set report.figures=efficiency";

fn lab_with(study: &Study) -> Lab {
    let lab = Lab::new();
    study.write(&lab.path("out")).unwrap();
    lab
}

fn engines(targets: &str) -> Study {
    let parameters = [("ioengine", "psync libaio io_uring"), ("iodepth", "1 2 4 8 16 32 64")];
    let complete = |run: &mut Run| (run.rw, run.bs_bytes) = ("randread".into(), Some(4096));
    Study { driver: Driver::Fio, complete, ..Study::of(targets, &parameters) }
}

/// Each job has settings of its own, and only `write` has bytes.
fn jobs(targets: &str, names: &str) -> Study {
    let complete = |run: &mut Run| {
        let job = run.parameters["job"].as_str();
        run.rw = if job == "stat" { "read" } else { "write" }.into();
        run.numjobs = Some(if job == "unlink" { 4 } else { 1 });
        run.bs_bytes = (job == "write").then_some(4096);
    };
    Study { driver: Driver::Fio, complete, ..Study::of(targets, &[("job", names)]) }
}

fn databases(targets: &str) -> Study {
    let complete = |run: &mut Run| {
        run.energy_domain = Some("rapl".into());
        (run.power_w, run.idle_power_w) = (Some(100.0), Some(70.0));
    };
    Study {
        complete,
        ..Study::of(targets, &[("database", "sqlite rocksdb"), ("threads", "1 2 4")])
    }
}

/// The names of the figures, without their endings.
fn figures(lab: &Lab) -> Vec<String> {
    let files = lab.list("out/figures");
    files.iter().filter_map(|file| Some(file.strip_suffix(".svg")?.to_owned())).collect()
}

/// Each text of a figure in the order of drawing, with its distance from the left edge.
fn texts(lab: &Lab, figure: &str) -> Vec<(String, f64)> {
    let svg = lab.read(&format!("out/figures/{figure}.svg"));
    let document = roxmltree::Document::parse(&svg).unwrap();
    let texts = document.descendants().filter(|node| node.has_tag_name("text"));
    let placed = |node: roxmltree::Node| {
        (node.text().unwrap().trim().to_owned(), node.attribute("x").unwrap().parse().unwrap())
    };
    texts.map(placed).collect()
}

/// The place of the last text of each of `words`. Ticks of x are drawn after those of y.
#[track_caller]
fn places<const N: usize>(texts: &[(String, f64)], words: [&str; N]) -> [f64; N] {
    words.map(|word| texts.iter().rfind(|(text, _)| text == word).expect(word).1)
}

/// Only the lines that join points have this width.
fn has_lines(lab: &Lab, figure: &str) -> bool {
    lab.read(&format!("out/figures/{figure}.svg")).contains(r#"stroke-width="20""#)
}

#[track_caller]
fn row<'a>(rows: &'a [Row], cells: &[(&str, &str)]) -> &'a Row {
    let has_cells = |row: &&Row| cells.iter().all(|&(column, cell)| row[column] == cell);
    let found = Vec::from_iter(rows.iter().filter(has_cells));
    assert_eq!(found.len(), 1, "{cells:?}");
    found[0]
}

#[track_caller]
fn assert_near(row: &Row, column: &str, expected: f64) {
    assert!((number(row, column) / expected - 1.0).abs() < 1e-9, "{column} of {row:?}");
}

#[test]
fn engines_become_columns_over_a_logarithmic_axis_of_depths() {
    for targets in ["ext4", "ext4 xfs btrfs f2fs"] {
        let lab = lab_with(&engines(targets));
        lab.run("report out").expect(0, &[]);
        assert_eq!(figures(&lab), ["breakdown", "efficiency", "pareto"]);
        let texts = texts(&lab, "efficiency");
        let engines = ["psync", "libaio", "io_uring"];
        assert!(places(&texts, engines).is_sorted());
        let [low, middle, high, _] = places(&texts, ["1", "8", "64", "iodepth"]);
        assert!(((middle - low) / (high - middle) - 1.0).abs() < 0.05, "{texts:?}");
        assert!(has_lines(&lab, "efficiency"));

        let points = lab.rows("out/summary.csv");
        let point = row(&points, &[("target", "ext4"), ("ioengine", "libaio"), ("iodepth", "4")]);
        assert_near(point, "cpu_us_per_op", 60.0);
        assert_eq!([&point["runs"], &point["driver"]], ["3", "fio"]);
    }
}

#[test]
fn jobs_are_cases_on_one_axis_whatever_settings_go_with_them() {
    let lab = lab_with(&jobs("ext4 xfs", "unlink create stat"));
    lab.run("report out").expect(0, &[]).snapshot();
    assert_eq!(figures(&lab), ["breakdown", "efficiency"]);
    let texts = texts(&lab, "efficiency");
    assert!(places(&texts, ["unlink", "create", "stat"]).is_sorted());
    assert!(!has_lines(&lab, "efficiency"));
    let drawn = lab.rows("out/figures/efficiency.csv");
    assert_near(row(&drawn, &[("target", "xfs"), ("job", "create")]), "cpu_us_per_op", 40.0);
    assert_near(row(&drawn, &[("target", "ext4"), ("job", "unlink")]), "iops", 150_010.001_000_1);
}

#[test]
fn databases_become_columns_over_threads() {
    let lab = lab_with(&databases("ext4 xfs"));
    lab.run(&format!("report out {ONE_KIND}")).expect(0, &[]);
    assert_eq!(figures(&lab), ["efficiency"]);
    let texts = texts(&lab, "efficiency");
    assert!(places(&texts, ["sqlite", "rocksdb"]).is_sorted());
    let [one, two, four, ..] = places(&texts, ["1", "2", "4", "threads", "CPU cost (µs/op)"]);
    assert!(((four - two) / (two - one) - 2.0).abs() < 0.05 && has_lines(&lab, "efficiency"));
    // 30 W over idle, for the 10 µs of one and a half CPUs.
    assert_near(&lab.rows("out/figures/efficiency.csv")[0], "energy_uj_per_op", 200.0);
    lab.run("compare out").expect(0, &[]).prints(&["energy cost per operation of xfs is 2.00"]);
}

#[test]
fn keys_that_change_together_share_one_axis() {
    let complete = |run: &mut Run| {
        let depth = if run.parameters["job"] == "create" { "1" } else { "8" };
        run.parameters.insert("iodepth".into(), depth.into());
    };
    let study =
        Study { complete, ..Study::of("ext4", &[("iodepth", "1"), ("job", "create stat")]) };
    let lab = lab_with(&study);
    lab.run(&format!("report out {ONE_KIND}")).expect(0, &[]);
    assert_eq!(figures(&lab), ["efficiency"]);
    places(&texts(&lab, "efficiency"), ["create", "stat"]);
    assert_mentions(&lab.read("out/report.html"), &["also differ in iodepth"]);
}

#[test]
fn any_key_takes_any_role_and_any_column_or_counter_is_a_metric() {
    let lab = lab_with(&engines("ext4 xfs"));
    lab.write(
        "paper.toml",
        "[[figure]]\nname = 'lines'\nseries = 'ioengine'\n\
         metrics = ['active_cpus', 'perf/context-switches', 'perf/context-switches:per_op']\n\
         [[figure]]\nname = 'targets'\nx = 'target'\nonly.iodepth = 8\nmetrics = 'cpu_user_seconds'\n\
         [[figure]]\nname = 'one'\nseries = 'iodepth'\nx = 'ioengine'\ncolumns = 'none'\nmetrics = 'iops'",
    );
    lab.run("report out --config paper.toml").expect(0, &[]);
    assert_eq!(figures(&lab), ["lines", "one-target-ext4", "one-target-xfs", "targets"]);
    places(&texts(&lab, "lines"), ["ext4", "xfs", "libaio", "(events/GiB)", "iodepth"]);
    let drawn = lab.rows("out/figures/lines.csv");
    assert_near(&drawn[0], "active_cpus", 1.5);
    assert_near(&drawn[0], "perf/context-switches:per_op", 2.0);
    assert_near(&drawn[0], "perf/context-switches:per_gib", 2.0 * 262_144.0);
    places(&texts(&lab, "targets"), ["ext4", "xfs", "psync", "User time (s)"]);
    assert_eq!(lab.rows("out/figures/targets.csv").len(), 6);
    assert_mentions(&lab.read("out/figures/one-target-xfs.svg"), &["on xfs", "iodepth 64"]);

    let ratios = lab.run("compare out --metric perf/context-switches,cpu_irq_seconds --format csv");
    let ratios = parse_rows(&ratios.expect(0, &[]).stdout);
    let point = [("ioengine", "psync"), ("iodepth", "1"), ("metric", "cpu_irq_seconds")];
    assert_near(row(&ratios, &point), "ratio", 2.0);
    assert_eq!(ratios.len(), 2 * 21);
}

#[test]
fn a_misspelt_name_gets_the_nearest_one() {
    let lab = lab_with(&databases("ext4 xfs"));
    for (setting, nearest) in [
        ("report.x=thread", "`threads`"),
        ("report.series=databse", "`database`"),
        ("report.only.database=rockdb", "`rocksdb`"),
        ("figure.own.metrics=cpu_per_op", "`cpu_us_per_op`"),
    ] {
        lab.run(&format!("report out --set {setting}")).expect(2, &[setting, nearest]);
    }
    lab.run("compare out --metric perf/context-switch").expect(2, &["`perf/context-switches`"]);
    lab.run("report out --set figure.own.metrics=perf/context-switch")
        .expect(0, &["`perf/context-switches`", "own is left out"]);

    let lab = Lab::with("[[target]]\nname = 'null'\nengine = 'null'");
    lab.sweep("--set report.series=numjob").expect(2, &["`numjobs`"]);
    lab.sweep("--set figure.own.metrics=activ_cores").expect(2, &["`active_cores`"]);
    assert!(!lab.path("out").exists());
}

#[test]
fn a_parameter_in_the_names_of_targets_is_an_axis_only_on_request() {
    let mut study = Study::of("mail", &[("iodepth", "1 8 16")]);
    study.parameters[0].is_in_target_name = true;
    let lab = lab_with(&study);
    let ratios = parse_rows(&lab.run("compare out --metric cpu_us_per_op --format csv").stdout);
    assert_near(row(&ratios, &[("target", "mail iodepth=16")]), "ratio", 3.0);
    assert!(!ratios[0].contains_key("iodepth"));

    lab.run(&format!("report out {ONE_KIND} --set report.x=iodepth")).expect(0, &[]);
    let drawn = lab.rows("out/figures/efficiency.csv");
    assert_near(row(&drawn, &[("target", "mail"), ("iodepth", "16")]), "cpu_us_per_op", 30.0);
    assert!(has_lines(&lab, "efficiency"));
}

#[test]
fn a_parameter_replaces_no_column_and_its_values_stay_text() {
    let lab = lab_with(&Study::of("a b", &[("value", "=1+1 <b>"), ("shift", "-1 2")]));
    lab.run(&format!("report out {NO_FIGURES} --set report.baseline=a")).expect(0, &[]);
    let ratios = lab.rows("out/tables/ratios.csv");
    let point = [("parameter_value", "'=1+1"), ("shift", "-1"), ("metric", "cpu_us_per_op")];
    assert_near(row(&ratios, &point), "value", 20.0);
    assert!(!lab.read("out/report.html").contains("<b>"));
}

#[test]
fn a_folder_with_and_without_bytes_has_each_point_by_its_own_costs() {
    let mixed = || jobs("ext4 xfs", "write create stat");
    let lab = lab_with(&mixed());
    lab.run(&format!("report out {ONE_KIND}")).expect(0, &[]).prints(&["s/GiB", "µs/op"]);
    assert_eq!(figures(&lab), ["efficiency-per-op", "efficiency"]);

    Study { cost: 1.5, ..mixed() }.write(&lab.path("slower")).unwrap();
    let ended = lab.run("compare out slower --fail-above 10% --format csv");
    ended.expect(1, &["the CPU cost per operation of xfs (slower) at job=stat"]);
    let ratios = parse_rows(&ended.stdout);
    let metrics_of = |job: &str| {
        let own = ratios.iter().filter(|row| row["job"] == job && row["target"] == "xfs (slower)");
        Vec::from_iter(own.map(|row| row["metric"].as_str()))
    };
    assert_eq!(metrics_of("write"), ["bandwidth_gib_s", "cpu_s_per_gib"]);
    assert_eq!(metrics_of("stat"), ["iops", "cpu_us_per_op"]);
    lab.run("compare slower out --fail-above 10% --strict").expect(0, &["rule out"]);
}

#[test]
fn the_cpu_cost_is_given_in_parts_by_thread_and_by_function() {
    let lab = lab_with(&Study { has_profile: true, ..jobs("ext4", "create write") });
    lab.run(&format!("report out {NO_FIGURES}")).expect(0, &[]).snapshot();
    let parts = lab.rows("out/tables/cpu-time.csv");
    let create = row(&parts, &[("job", "create"), ("unit", "µs/op")]);
    for (part, cost_us) in [("user", 2.5), ("system", 7.0), ("interrupt", 0.5), ("rest", 2.0)] {
        assert_near(create, part, cost_us);
    }
    let per_gib = 20e-6 * 262_144.0;
    assert_near(row(&parts, &[("job", "write"), ("unit", "s/GiB")]), "workload", 0.8 * per_gib);

    let profile = lab.rows("out/tables/profile.csv");
    let of_create = |name| row(&profile, &[("job", "create"), ("name", name)]);
    assert_near(of_create("function_1"), "value", 2.5);
    assert_near(of_create("(the rest)"), "share", 0.5 + 1.0 / 2048.0);
    // It cost 30% of 10.1 µs in one run of three, and nothing in the others.
    assert_near(of_create("'=stray"), "value", 1.01);
    assert_near(row(&profile, &[("job", "write"), ("name", "jbd2")]), "value", 0.2 * per_gib);
    assert_mentions(&lab.read("out/report.html"), &["table-cpu-time", "function_10", "&lt;sh&gt;"]);

    lab.write("out/profile.csv", "run,kind,name,cpu_seconds,object\n1,thread,a,much,b\n");
    lab.run(&format!("report out {NO_FIGURES}")).expect(0, &["profile.csv, line 2"]);
    assert!(!lab.path("out/tables/profile.csv").exists());
}

#[test]
fn different_drivers_are_named_wherever_they_are_compared() {
    let lab = lab_with(&Study { driver: Driver::Pmbench, ..engines("ext4") });
    Study { cost: 1.5, ..engines("ext4") }.write(&lab.path("new")).unwrap();
    let narrowed = "--set report.only.iodepth=1 --set report.only.ioengine=psync";
    lab.run(&format!("compare out new --fail-above 10% {narrowed}")).expect(1, &[]).snapshot();
    lab.run("compare new out --fail-above 10%").expect(0, &["the drivers differ"]);
    lab.run("compare new out --fail-above 10% --strict").expect(1, &["with the same driver"]);
    lab.run(&format!("report out new --out both {ONE_KIND} {narrowed}")).expect(0, &[]);
    assert_mentions(&lab.read("both/figures/efficiency.svg"), &["drivers"]);
}

#[test]
fn the_baseline_is_ranked_with_the_others() {
    let lab = Lab::new();
    for (name, speed) in [("a", 1.84), ("b", 1.0), ("c", 0.5)] {
        Synthetic { speed, ..Synthetic::of([name]) }.write(&lab.path(name)).unwrap();
        Synthetic { speed, ..Synthetic::of(["x", "y"]) }.write(&lab.path(&name.repeat(2))).unwrap();
    }
    for (operands, best) in
        [("a b c", "a"), ("a b", "a"), ("c b --baseline a", "a"), ("aa bb cc", "x (aa)")]
    {
        let only = "--metric cpu_cost --set report.only.numjobs=1";
        let ended = lab.run(&format!("compare {operands} {only}"));
        let sentence = format!("\n{best} has the lowest CPU cost at all 2 loads.");
        ended.expect(0, &[]).prints(&["is 1.84 times that of", &sentence]);
    }
}

#[test]
fn a_strict_gate_fails_where_a_regression_is_not_ruled_out() {
    let lab = lab_with(&databases("ext4"));
    let mut fewer_threads = databases("ext4");
    fewer_threads.parameters[1].values.pop();
    for (study, cause) in [
        (Study { repetitions: 1, ..databases("ext4") }, "one run, no interval"),
        (Study { cost: 1.09, ..databases("ext4") }, "may be worse by over 10%"),
        (fewer_threads, "2 loads that only one of"),
    ] {
        study.write(&lab.path("new")).unwrap();
        lab.run("compare out new --fail-above 10%").expect(0, &[]);
        lab.run("compare out new --fail-above 10% --strict").expect(1, &[cause]);
    }
    lab.run("compare out new --strict").expect(2, &["--fail-above"]);
    lab.run("compare out new --fail-above 10% --strict --metric bytes").expect(2, &["bytes"]);
}
