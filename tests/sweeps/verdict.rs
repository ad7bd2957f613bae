//! The verdict, and what `adaptive` chose.

use pmbench_testing::synthetic::Synthetic;
use pmbench_testing::{Lab, assert_mentions, number};

fn lab_with(strategy: &'static str) -> Lab {
    let sweep = Synthetic::of(["nova", "<limited>", "other"]);
    Lab::with_results(&Synthetic { strategy: Some(strategy), ..sweep })
}

fn verdict_in(output: &str) -> &str {
    output.split_once("\nVerdict\n\n").expect(output).1
}

#[test]
fn report_and_compare_end_with_three_sentences_that_the_page_has_too() {
    let lab = lab_with("semaphore");
    let report = lab.run("report out --set report.figures=pareto --set report.labels.nova=<N&>");
    let verdict = verdict_in(&report.expect(0, &[]).stdout);
    lab.snapshot_stored("the verdict", verdict);
    assert_eq!(verdict.lines().count(), 3);
    let page = lab.read("out/report.html");
    assert_mentions(&page, &["On &lt;N&amp;&gt; (emulated", verdict.lines().nth(1).unwrap()]);
    assert_mentions(&lab.read("out/report.tex"), &["use semaphore with a limit of 3"]);

    let comparison = lab.run("compare out --set report.labels.nova=<N&>");
    assert_eq!(verdict_in(&comparison.expect(0, &[]).stdout), verdict);
    for only_tables in ["--format csv", "--table overload"] {
        assert!(!lab.run(&format!("compare out {only_tables}")).stdout.contains("Verdict\n\n"));
    }

    let chosen = lab.run("compare out --set report.verdict=other --set report.only.numa=remote");
    lab.snapshot_stored("without a strategy", verdict_in(&chosen.stdout));
    lab.run("compare out --set report.verdict=nova,ohter").refuses();
}

#[test]
fn the_summary_has_what_adaptive_chose_in_most_runs_of_a_point() {
    let lab = lab_with("adaptive");
    let report = lab.run("report out --set report.figures=pareto --set report.only.numjobs=1,8");
    let choices = ["semaphore-3 (80%)", "workqueue-3 (85%, 2 of 3 runs)"];
    report.expect(0, &[]).prints(&choices).prints(&["adaptive (it chose workqueue-3)"]);
    assert_mentions(&lab.read("out/report.html"), &choices);

    let summary = lab.rows("out/summary.csv");
    assert_eq!(summary.len(), 48);
    for row in &summary {
        let cells = ["chosen_way", "chosen_limit", "chosen_runs"].map(|column| &*row[column]);
        let (expected, share) = match (&*row["strategy"], &*row["numa"]) {
            ("adaptive", "local") => (["semaphore", "3", "3"], Some(0.8)),
            ("adaptive", _) => (["workqueue", "3", "2"], Some(0.85)),
            _ => (["", "", ""], None),
        };
        assert_eq!(cells, expected);
        match share {
            Some(share) => assert!((number(row, "chosen_share") - share).abs() < 1e-9),
            None => assert_eq!(row["chosen_share"], ""),
        }
    }
}

#[test]
fn a_strategy_is_held_against_the_target_that_differs_in_nothing_else() {
    let lab = Lab::with(
        "[[target]]\nname = 'dram'\nmemory = 'dram'\n\
         [[target]]\nname = 'pm'\nmemory = 'emulated-optane'\n\
         [[target]]\nname = 'limited'\nmemory = 'emulated-optane'\nmitigation.strategy = 'semaphore'\n\
         [report]\nfigures = 'pareto'\nbaseline = ['lost', 'pm']\n\
         [[target]]\nname = 'lost'\ndirectory = 'nowhere'",
    );
    let ended = lab.sweep("--set workload.numjobs=1,2");
    let verdict = verdict_in(&ended.expect(0, &[]).stdout);
    assert!(verdict.starts_with("On pm (emulated") && verdict.lines().count() == 3, "{verdict}");
    assert_eq!(lab.manifest()["targets"][2]["unmitigated"], "pm");
    assert!(lab.rows("out/tables/ratios.csv").iter().all(|row| row["baseline"] == "pm"));
}
