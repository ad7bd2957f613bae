//! `pmbench compare`.

use pmbench_testing::synthetic::Synthetic;
use pmbench_testing::{Lab, number, parse_rows};

fn sweep() -> Synthetic {
    Synthetic::of(["nova", "limited"])
}

#[test]
fn it_gives_ratios_the_best_strategy_and_a_limit() {
    let lab = Lab::with_results(&sweep());
    lab.run("compare out --baseline nova --out tables").expect(0, &[]).prints(&[
        "limited has the lowest CPU cost at 10 of 16 loads, nova at 6",
        "Overload of nova at numa=remote begins at 4 jobs",
        "The recommended limit is 2 jobs, and at most 3",
        "emulated",
    ]);
    let ratios =
        parse_rows(&lab.run("compare --format csv --metric bandwidth out --baseline nova").stdout);
    let row = ratios.iter().find(|row| row["numa"] == "remote" && row["numjobs"] == "8").unwrap();
    assert!((number(row, "ratio") - 0.95 * 5.5).abs() < 1e-9 && row["verdict"] == "better");
    assert!(
        number(row, "ratio_low") < number(row, "ratio")
            && number(row, "ratio") < number(row, "ratio_high")
    );
    let overload = lab.rows("tables/tables/overload.csv");
    assert!(overload.iter().map(|row| &row["overload_jobs"]).eq(["4", "4", "", ""]));

    lab.run("compare out --baseline nvoa").expect(2, &["did you mean `nova`"]);
    lab.run("compare out --metric speed").expect(2, &["--metric", "bandwidth"]);
    lab.run("compare out --metric iops").expect(2, &["cannot be compared"]);
    lab.run("compare out --fail-above 5").expect(2, &["percentage or a ratio"]);
}

#[test]
fn as_a_gate_it_fails_on_a_regression_only() {
    let lab = Lab::with_results(&sweep());
    for (name, speed, host) in [("same", 1.001, "example"), ("slower", 0.8, "elsewhere")] {
        Synthetic { speed, host, ..sweep() }.write(&lab.path(name)).unwrap();
    }
    let ended = lab.run("compare same --baseline out --fail-above 0.5%");
    ended.expect(0, &["Passed"]).prints(&["no difference shown at 16 of 16 loads"]);
    assert!(!ended.stderr.contains("machines"));

    for operands in ["slower --baseline out", "out slower", "slower out --baseline ./out/"] {
        lab.run(&format!("compare {operands} --fail-above 10%")).expect(
            1,
            &[
                "worse by over 10%: the bandwidth of nova (slower)",
                "is 0.800 times",
                "the machines of out and slower differ",
            ],
        );
    }
    lab.run("compare out slower").expect(0, &[]).prints(&["worse at 16 of 16 loads"]);
    lab.run("compare out slower --fail-above 1.3").expect(0, &["Passed"]);
    lab.run("compare slower out --fail-above 0%").expect(0, &["Passed"]);
}

#[test]
fn a_gate_with_nothing_to_check_does_not_pass() {
    let lab = Lab::with_results(&sweep());
    Synthetic { block_sizes: vec![4096], ..sweep() }.write(&lab.path("small")).unwrap();
    lab.run("compare out small --fail-above 10%").expect(2, &["no load in common", "bs"]);
    Synthetic::of(["nova"]).write(&lab.path("alone")).unwrap();
    lab.run("compare alone --fail-above 10%").expect(2, &["only one target"]);
    lab.run("compare alone").expect(0, &[]).prints(&["Overload of nova"]);

    let skip =
        r#""skipped": [{"kind": "target", "name": "limited", "reason": "no module", "runs": 48}]"#;
    lab.write(
        "alone/manifest.json",
        lab.read("alone/manifest.json").replace(r#""skipped": []"#, skip),
    );
    lab.run("compare out alone --fail-above 10%")
        .expect(1, &["cannot be checked: alone skipped limited"]);
    lab.run("compare out alone --fail-above 10% --set report.targets=nova").expect(0, &["Passed"]);
}
