//! `pmbench compare`.

use pmbench_testing::synthetic::Synthetic;
use pmbench_testing::{Lab, number, parse_rows};

fn sweep() -> Synthetic {
    Synthetic::of(["nova", "limited"])
}

#[test]
fn it_gives_ratios_the_best_strategy_and_a_limit() {
    let lab = Lab::with_results(&sweep());
    lab.run("compare out --baseline nova --out tables").expect(0, &[]).snapshot();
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

    lab.run("compare out --baseline nvoa").refuses();
    lab.run("compare out --metric speed").refuses();
    lab.run("compare out --metric iops").refuses();
    lab.run("compare out --fail-above 5").refuses();
}

#[test]
fn as_a_gate_it_fails_on_a_regression_only() {
    let lab = Lab::with_results(&sweep());
    for (name, speed, host) in [("same", 1.001, "example"), ("slower", 0.8, "elsewhere")] {
        Synthetic { speed, host, ..sweep() }.write(&lab.path(name)).unwrap();
    }
    let ended = lab.run("compare same --baseline out --fail-above 0.5%");
    ended.expect(0, &[]).snapshot_stderr().snapshot_about(&["nova (same)"]);

    let [first, others @ ..] =
        ["slower --baseline out", "out slower", "slower out --baseline ./out/"].map(|operands| {
            lab.run(&format!("compare {operands} --fail-above 10% --set report.only.numjobs=8"))
        });
    first.expect(1, &[]).snapshot_stderr();
    for other in others {
        assert_eq!(other.expect(1, &[]).stderr, first.stderr);
    }
    lab.run("compare out slower").expect(0, &[]).snapshot_about(&["nova (slower)"]);
    lab.run("compare out slower --fail-above 1.3").expect(0, &[]).snapshot_stderr();
    lab.run("compare slower out --fail-above 0%").expect(0, &[]).snapshot_stderr();
}

#[test]
fn a_gate_with_nothing_to_check_does_not_pass() {
    let lab = Lab::with_results(&sweep());
    Synthetic { block_sizes: vec![4096], ..sweep() }.write(&lab.path("small")).unwrap();
    lab.run("compare out small --fail-above 10%").refuses();
    Synthetic::of(["nova"]).write(&lab.path("alone")).unwrap();
    lab.run("compare alone --fail-above 10%").refuses();
    lab.run("compare alone").expect(0, &[]).snapshot();

    let skip =
        r#""skipped": [{"kind": "target", "name": "limited", "reason": "no module", "runs": 48}]"#;
    lab.write(
        "alone/manifest.json",
        lab.read("alone/manifest.json").replace(r#""skipped": []"#, skip),
    );
    lab.run("compare out alone --fail-above 10%").expect(1, &[]).snapshot_errors();
    lab.run("compare out alone --fail-above 10% --set report.targets=nova")
        .expect(0, &[])
        .snapshot_stderr();
}
