//! `pmbench report` on result folders.

use std::fs;

use pmbench_testing::synthetic::Synthetic;
use pmbench_testing::{Lab, assert_mentions, number, parse_rows};

/// The figures take most of the time, and few tests need them all.
const FEW: &str = "--set report.figures=pareto";

fn lab() -> Lab {
    Lab::with_results(&Synthetic::of(["nova", "limited"]))
}

#[track_caller]
fn assert_same_files(lab: &Lab, a: &str, b: &str) {
    let (a, b) = (lab.tree(a), lab.tree(b));
    assert!(a.keys().eq(b.keys()), "{:?}\n{:?}", a.keys(), b.keys());
    assert_eq!(a.iter().find(|(name, bytes)| b[*name] != **bytes).map(|(name, _)| name), None);
}

#[test]
fn every_figure_has_four_files_and_the_same_input_gives_the_same_bytes() {
    let lab = lab();
    lab.run("report out --out first").expect(0, &[]).snapshot();
    let names = [
        "breakdown-energy",
        "breakdown",
        "cdf",
        "efficiency",
        "latency",
        "pareto",
        "power-powenetics",
        "power-rapl",
    ];
    let files =
        names.map(|name| ["csv", "pdf", "png", "svg"].map(|ending| format!("{name}.{ending}")));
    assert_eq!(lab.list("first/figures"), files.concat());
    for (name, bytes) in lab
        .tree("first")
        .iter()
        .filter(|(name, _)| !name.ends_with("png") && !name.ends_with("pdf"))
    {
        let text = String::from_utf8_lossy(bytes);
        let has_no_power =
            ["breakdown", "cdf", "latency"].map(|it| format!("figures/{it}.svg")).contains(name);
        let marks = (text.contains("emulated"), text.contains("simulated"));
        assert!(name == ".derived" || marks == (true, !has_no_power), "{name} has other marks");
    }
    fs::rename(lab.path("out"), lab.path("moved")).unwrap();
    lab.start_under(&["env", "RAYON_NUM_THREADS=1", "TZ=Asia/Tokyo"], "report moved --out second")
        .wait()
        .expect(0, &[]);
    assert_same_files(&lab, "first", "second");
}

#[test]
fn the_numbers_beside_a_figure_and_in_the_domain_table_are_those_of_the_runs() {
    let lab = lab();
    lab.run("report out --set report.only.numa=remote").expect(0, &[]);
    let is_ours = |row: &&pmbench_testing::Row| row["target"] == "nova" && row["numjobs"] == "8";
    let runs = lab.runs();
    let runs = Vec::from_iter(runs.iter().filter(is_ours).filter(|row| row["numa"] == "remote"));
    let mean = |column| runs.iter().map(|row| number(row, column)).sum::<f64>() / 3.0;
    let drawn = lab.rows("out/figures/efficiency.csv");
    for column in ["bandwidth_gib_s", "power_w", "energy_j_per_gib", "cpu_s_per_gib"] {
        assert!(
            (number(drawn.iter().find(is_ours).unwrap(), column) / mean(column) - 1.0).abs()
                < 1e-12
        );
    }
    let domains = lab.rows("out/tables/power-domains.csv");
    let package = domains
        .iter()
        .filter(is_ours)
        .find(|row| row["energy_domain"] == "rapl/package-0")
        .unwrap();
    assert!((number(package, "share") - 0.52).abs() < 1e-9);
    assert!((number(package, "rise_w") - 0.52 * (mean("power_w") - 73.0)).abs() < 1e-9);

    let samples = lab.rows("out/figures/power-rapl.csv");
    for (panel, phase, watts) in [("idle", "idle", 73.0), ("nova", "window", mean("power_w"))] {
        let rows = samples.iter().filter(|row| {
            [&row["panel"], &row["phase"], &row["channel"]] == [panel, phase, "powenetics"]
        });
        let errors = Vec::from_iter(rows.map(|row| (number(row, "power_w") / watts - 1.0).abs()));
        assert!(errors.len() == 5 && errors.iter().all(|&error| error < 0.02), "{errors:?}");
    }
    assert_eq!(lab.rows("out/summary.csv").len(), 32, "a selection must not thin summary.csv");
}

#[test]
fn what_a_spreadsheet_saved_gives_the_same_report() {
    let lab = lab();
    lab.run("report out --out ours").expect(0, &[]);
    for name in ["out/runs.csv", "out/energy.csv", "out/samples.csv"] {
        let cell = |cell: &str| match cell.parse::<f64>() {
            Ok(_) => cell.replace('.', ","),
            Err(_) => cell.replace("true", "WAHR").replace("false", "FALSCH"),
        };
        let rows = lab
            .read(name)
            .lines()
            .map(|line| Vec::from_iter(line.split(',').map(cell)).join(";"))
            .collect::<Vec<_>>();
        lab.write(
            name,
            format!(
                "\u{feff}{}\r\n;;;\r\n\r\n{}\r\n;;;\r\n",
                rows[..3].join("\r\n"),
                rows[3..].join("\r\n")
            ),
        );
    }
    lab.run("report out --out theirs").expect(0, &[]);
    assert_same_files(&lab, "ours", "theirs");
}

#[test]
fn damage_is_named_and_what_is_whole_is_used() {
    let lab = lab();
    let runs = lab.read("out/runs.csv");
    lab.write("out/runs.csv", &runs[..runs.len() - 150]);
    fs::remove_file(lab.path("out/samples.csv")).unwrap();
    lab.run("report out").expect(0, &[]).snapshot_stderr();
    assert_eq!(
        lab.rows("out/summary.csv").iter().map(|row| number(row, "runs")).sum::<f64>(),
        95.0
    );
    assert_mentions(&lab.read("out/report.html"), &["runs.csv", "samples.csv"]);

    let bandwidth = &parse_rows(&runs)[0]["bandwidth_gib_s"];
    for (text, code) in [
        (runs.replacen(bandwidth, "1.072.941", 1), 2),
        (runs.replacen(bandwidth, "1072941", 1), 0),
        (format!("{runs}{}\n", runs.lines().nth(1).unwrap()), 2),
        (String::new(), 2),
    ] {
        lab.write("out/runs.csv", text);
        lab.run(&format!("report out {FEW}")).expect(code, &[]).snapshot_stderr();
    }
    lab.run("report data").refuses();
    lab.run("report out/manifest.json").refuses();
}

#[test]
fn only_its_own_outdated_files_are_removed_and_no_results_are_overwritten() {
    let lab = lab();
    lab.run("report out --set report.figures=latency").expect(0, &[]);
    lab.write("out/figures/latency-final.pdf", "mine");
    lab.write("data/precious", "mine");
    lab.write(
        "out/.derived",
        lab.read("out/.derived") + "../data/precious\nfigures/../runs.csv\nruns.csv\n",
    );
    std::os::unix::fs::symlink("../../data/precious", lab.path("out/figures/pareto.svg.partial"))
        .unwrap();
    lab.run(&format!("report out {FEW}")).expect(0, &[]);
    assert_eq!(
        lab.list("out/figures"),
        ["latency-final.pdf", "pareto.csv", "pareto.pdf", "pareto.png", "pareto.svg"]
    );
    assert_eq!((lab.read("data/precious"), lab.runs().len()), ("mine".into(), 96));

    Synthetic::of(["other"]).write(&lab.path("other")).unwrap();
    for taken in ["data", "out"] {
        lab.run(&format!("report other --out {taken}")).refuses();
    }
}

#[test]
fn two_folders_are_drawn_together_and_never_averaged() {
    let lab = lab();
    Synthetic { speed: 0.5, host: "elsewhere", ..Synthetic::of(["nova"]) }
        .write(&lab.path("slow"))
        .unwrap();
    let ended = lab.run(&format!("report out slow --out both --format csv {FEW}"));
    ended.expect(0, &[]).snapshot_stderr();
    let mut targets = Vec::from_iter(
        parse_rows(&ended.stdout).iter().map(|row| (row["target"].clone(), row["runs"].clone())),
    );
    targets.dedup();
    assert_eq!(
        targets,
        ["nova (out)", "limited", "nova (slow)"].map(|name| (name.into(), "3".into()))
    );

    lab.run(&format!("report out slow {FEW}")).expect(0, &[]).snapshot_stderr();
    assert!(lab.path("out/report.html").exists() && lab.path("slow/report.html").exists());
}

#[test]
fn a_sweep_checks_its_figures_first_and_stores_them_for_later_reports() {
    let figure = "[[figure]]\nname = 'sizes'\nwidth = 'one-column'\nlabels = { null = 'Nothing' }";
    let lab = Lab::with(&format!("[[target]]\nname = 'null'\nengine = 'null'\n{figure}"));
    lab.sweep("--set figure.sizes.targets=nul").refuses();
    lab.sweep("--set report.widht=1").refuses();
    assert!(!lab.path("out").exists());

    lab.sweep("--set workload.bs=4k,64k").expect(0, &[]).prints(&["out/figures/sizes.png"]);
    assert_mentions(
        &lab.read("out/figures/sizes.svg"),
        &["width=\"240pt\"", "Nothing", "64 KiB", "no meter"],
    );
    let before = lab.tree("out");
    lab.run("report out").expect(0, &[]);
    assert!(lab.tree("out") == before);

    // How results look is no part of what was measured.
    lab.sweep("--set workload.bs=4k,64k --resume --set figure.sizes.title=Later").expect(0, &[]);
    assert_mentions(&lab.read("out/figures/sizes.svg"), &["Later"]);
    lab.run("measure --config test.toml --set name=other --out command -- true").expect(0, &[]);
    lab.run("report out --set workload.bs=1k").refuses();
}
