//! The kinds of figures, their fonts and the gallery, through the binary.

use std::fs;

use pmbench_testing::synthetic::{Study, Synthetic};
use pmbench_testing::{Lab, ROOT, Row, assert_mentions, number};

fn lab_with(figures: &str) -> Lab {
    let lab = Lab::with_results(&Synthetic::of(["nova", "limited"]));
    lab.write("paper.toml", figures);
    lab.run("report out --config paper.toml").expect(0, &[]);
    lab
}

/// The mean of `column` over the runs of `target` with 8 remote jobs.
fn mean(lab: &Lab, target: &str, column: &str) -> f64 {
    let is_meant =
        |row: &Row| [&row["target"], &row["numa"], &row["numjobs"]] == [target, "remote", "8"];
    lab.runs().into_iter().filter(is_meant).map(|row| number(&row, column)).sum::<f64>() / 3.0
}

#[track_caller]
fn assert_near(drawn: f64, expected: f64) {
    assert!((drawn / expected - 1.0).abs() < 1e-6, "{drawn} is not {expected}");
}

#[test]
fn a_distribution_has_the_percentiles_of_the_runs_and_ends_where_operations_get_rare() {
    let lab = lab_with(
        "[report]\nonly = { numa = 'remote', numjobs = 8 }\n[[figure]]\nkind = 'cdf'\n\
         [[figure]]\nkind = 'cdf'\nname = 'relative'\nrelative_to = 'limited'\ntargets = 'nova'",
    );
    let at = |figure: &str, percentile: &str, column: &str| {
        let rows = lab.rows(&format!("out/figures/{figure}.csv"));
        let row =
            rows.iter().find(|row| row["target"] == "nova" && row["percentile"] == percentile);
        number(row.unwrap(), column)
    };
    for (percentile, column) in
        [("50.0", "lat_p50_ns"), ("99.0", "lat_p99_ns"), ("99.9", "lat_p999_ns")]
    {
        assert_near(at("cdf", percentile, "latency_ns"), mean(&lab, "nova", column));
        let ratio = mean(&lab, "nova", column) / mean(&lab, "limited", column);
        assert_near(at("relative", percentile, "latency_ns_drawn"), ratio);
    }
    // Each run has 100,000 operations.
    assert_eq!(lab.rows("out/figures/cdf.csv").last().unwrap()["percentile"], "99.99");
}

#[test]
fn energy_is_stacked_by_domains_that_do_not_include_each_other() {
    let lab = lab_with(
        "[report]\ntargets = 'nova'\nonly = { numa = 'remote', numjobs = 8 }\n\
         [[figure]]\nkind = 'breakdown'\nname = 'rails'\nmetrics = 'energy_cost'\n\
         [[figure]]\nkind = 'breakdown'\nname = 'chosen'\nmetrics = 'energy_cost'\n\
         channels = ['rapl/package-0', 'rapl/package-1']",
    );
    let cost = mean(&lab, "nova", "energy_j_per_gib");
    let shares = |figure: &str| {
        let rows = lab.rows(&format!("out/figures/{figure}.csv"));
        Vec::from_iter(
            rows.iter().map(|row| format!("{} {:.2}", row["part"], number(row, "value") / cost)),
        )
    };
    assert_eq!(
        shares("rails"),
        [
            "powenetics/atx-5v 0.01",
            "powenetics/atx-12v 0.19",
            "powenetics/eps-12v-1 0.40",
            "powenetics/eps-12v-2 0.40",
            "total 1.00"
        ]
    );
    assert_eq!(shares("chosen"), ["rapl/package-0 0.52", "rapl/package-1 0.24", "total 0.76"]);

    // A package includes its cores, and `psys` includes everything.
    let energy = lab.read("out/energy.csv").replace("powenetics/atx-12v", "rapl/package-0/core");
    lab.write("out/energy.csv", energy.replace("pdu", "rapl/psys"));
    lab.write("out/runs.csv", lab.read("out/runs.csv").replace("powenetics", "rapl"));
    lab.run("report out --config paper.toml").expect(0, &[]);
    assert_eq!(
        shares("rails"),
        [
            "rapl/package-0 0.52",
            "rapl/package-0/dram 0.15",
            "rapl/package-1 0.24",
            "rapl/package-1/dram 0.04",
            "total 0.95"
        ]
    );
}

#[test]
fn the_top_functions_are_stacked_and_the_rest_is_one_part() {
    let lab = Lab::new();
    Study { has_profile: true, ..Study::of("ext4 xfs", &[]) }.write(&lab.path("out")).unwrap();
    lab.run("report out --set report.figures=breakdown").expect(0, &[]);
    let rows = lab.rows("out/figures/breakdown-functions.csv");
    let of_xfs = rows.iter().filter(|row| row["target"] == "xfs");
    let parts =
        Vec::from_iter(of_xfs.map(|row| format!("{} {:.3}", row["part"], number(row, "value"))));
    assert_eq!(parts[..2], ["function_1 5.000", "function_2 2.500"]);
    assert_eq!(parts[5..], ["function_6 0.156", "other 10.156", "total 20.000"]);
}

#[test]
fn a_font_file_is_embedded_and_a_bad_one_is_refused_before_any_run() {
    let lab = Lab::with("[[target]]\nname = 'null'\nengine = 'null'\n[report]\nfigures = 'bars'");
    let font = dejavu::serif::italic();
    lab.write("paper.ttf", font);
    lab.write("cut.ttf", &font[..font.len() / 3]);
    lab.write("web.woff2", "wOF2 and more");
    for bad in ["absent.ttf", "test.toml", "cut.ttf", "web.woff2", "/dev/zero", "times"] {
        lab.sweep(&format!("--set report.font={bad}")).refuses();
    }
    assert!(!lab.path("out").exists());

    lab.sweep("--set report.font=paper.ttf").expect(0, &[]);
    for file in ["out/figures/bars.svg", "out/report.html"] {
        assert_mentions(&lab.read(file), &["@font-face{font-family:'DejaVuSerif-Italic'"]);
    }
    fs::remove_file(lab.path("paper.ttf")).unwrap();
    lab.run("report out").expect(0, &["paper.ttf", "serif"]);
    assert_mentions(&lab.read("out/figures/bars.svg"), &["STIX Two"]);
    lab.run("report out --font paper.ttf").refuses();
}

/// With `INSTA_UPDATE=always`, as for the snapshots, this draws the pictures anew.
#[test]
fn the_gallerys_pictures_are_what_its_lines_draw() {
    let page = fs::read_to_string(format!("{ROOT}/docs/reference/results/figures.md")).unwrap();
    let blocks = page.split("```toml\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let lab = Lab::new();
    lab.write("paper.toml", String::from_iter(blocks));
    lab.run(&format!("report '{ROOT}/results/overload' --config paper.toml --out paper"))
        .expect(0, &[])
        // The label `none` is one strategy's, so the verdict keeps the target's name.
        .prints(&["On optane (emulated"]);

    let mut drawn = lab.tree("paper/figures");
    drawn.retain(|name, _| name.ends_with(".png"));
    assert_eq!(drawn.len(), page.matches("<img ").count());
    for (name, picture) in drawn {
        assert_mentions(&page, &[&format!("src=\"../../figures/{name}\"")]);
        let path = format!("{ROOT}/docs/figures/{name}");
        if pmbench_testing::is_updating() {
            fs::write(&path, &picture).unwrap();
        }
        assert!(
            fs::read(&path).unwrap() == picture,
            "{path} is outdated; run this test with INSTA_UPDATE=always"
        );
    }
}
