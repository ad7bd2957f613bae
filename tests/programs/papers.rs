//! The examples of PMDebugger, XFDetector and PSan, each in a faulty and a fixed form.

use pmbench_testing::programs::{marked, place};
use pmbench_testing::{Lab, assert_mentions};

fn both_forms(source: &str, options: &str) -> [Lab; 2] {
    ["", "-DFIXED"].map(|fixed| Lab::with_program(source, &format!("{fixed} {options}")))
}

#[test]
#[ignore = "needs libpmemobj-dev"]
fn pmdebugger_has_a_fault_for_each_rule() {
    const SOURCE: &str = "papers/pmdebugger.c";
    let [faulty, fixed] = both_forms(SOURCE, "-lpmemobj");
    let errors = [
        "missing-flush",
        "missing-fence",
        "no-order",
        "epoch-not-durable",
        "strand-order",
        "unlogged-store",
    ];
    let slow = ["redundant-flush", "flush-nothing", "redundant-epoch-fence", "redundant-logging"];
    for (rules, severity) in
        [(&errors[..], "error"), (&slow, "performance"), (&["overwrite"], "hint")]
    {
        for rule in rules {
            faulty.check("", rule).expect(
                (severity == "error").into(),
                &[&format!("{severity}: {rule}.{}", marked(SOURCE, rule))],
            );
            assert_eq!(faulty.found(None).len(), 1, "{rule}");
            fixed.check("", rule).expect(0, &[]);
            assert_eq!(fixed.found(None), [""; 0]);
        }
    }
}

#[test]
#[ignore = "needs libpmemobj-dev"]
fn xfdetector_figure_1_is_mended_in_the_recovery() {
    let ([faulty, fixed], more) =
        (both_forms("papers/list.c", "-lpmemobj"), "setup = './it {pool} run'");
    faulty.app("run", "recover", more).expect(1, &[]);
    let race = faulty.finding("cross-failure-race");
    assert_eq!(
        [place(&race), place(&race["related"][0])],
        ["length", "read"].map(|it| marked("papers/list.c", it))
    );
    assert_eq!(race["shows_damage"], true);
    fixed.app("run", "recover", more).expect(0, &[]);
    assert_eq!((fixed.found(None), fixed.verdicts()), (vec![], vec!["atomic".into()]));
    assert!(fixed.covered("crashed_recoveries") > 1);
}

#[test]
fn xfdetector_figures_2_and_11_name_the_reader_and_the_last_writer() {
    const SOURCE: &str = "papers/xfdetector.c";
    let [faulty, fixed] = both_forms(SOURCE, "");
    for (figure, racing, reader, state) in
        [("2", "2-update", "read-cell", "stale"), ("11", "11-backup", "read-index", "uncommitted")]
    {
        let (run, recover) = (format!("{figure} run"), format!("{figure} recover"));
        faulty.app(&run, &recover, "").expect(1, &[]);
        let (race, semantic) =
            (faulty.finding("cross-failure-race"), faulty.finding("cross-failure-semantic"));
        assert_eq!(
            [place(&race), place(&race["related"][0])],
            [racing, reader].map(|it| marked(SOURCE, it))
        );
        assert_mentions(
            semantic["message"].as_str().unwrap(),
            &[state, &marked(SOURCE, "read-index")],
        );
        assert!(semantic["source"].as_str().unwrap().contains("pool->backup"));
        fixed.app(&run, &recover, "").expect(0, &[]);
        assert_eq!(fixed.found(None), [""; 0]);
    }
}

#[test]
fn psan_figures_name_both_stores_and_the_window() {
    const SOURCE: &str = "papers/psan.c";
    let [faulty, fixed] = both_forms(SOURCE, "");
    for strategy in ["nt", "exhaustive", "random"] {
        for figure in [1, 2, 4, 6, 7, 8] {
            let (run, recover) = (format!("{figure} run"), format!("{figure} recover"));
            let more = format!("promise = 'recoverable'\ncrash.strategy = '{strategy}'");
            let line = |marker: &str| marked(SOURCE, &format!("{figure}-{marker}"));
            faulty.app(&run, &recover, &more).expect(1, &[]);
            assert_eq!(faulty.found(None), [format!("not-robust {}", line("lost"))], "{figure}");
            let finding = faulty.finding("not-robust");
            assert_eq!(place(&finding["related"][0]), line("kept"));
            let window = match figure {
                6 => [line("lost"), line("release")],
                7 => [line("read"), line("kept")],
                _ => [line("lost"), line("kept")],
            };
            let fix = finding["fix"].as_str().unwrap();
            let [after, before] = window.each_ref().map(|place| fix.find(place).expect(fix));
            assert!(after < before, "{fix}");
            fixed.app(&run, &recover, &more).expect(0, &[]);
            if figure == 7 {
                assert_eq!([fixed.covered("threads"), fixed.covered("runs")], [3, 8]);
            }
            assert_eq!(fixed.found(None), [""; 0], "{figure}");
        }
    }
    // Figure 8 takes its second crash, and Figure 2 a model in which each line has its own prefix.
    faulty.app("8 run", "8 recover", "promise = 'recoverable'\ncrash.crashes = 1").expect(0, &[]);
    faulty
        .app("2 run", "2 recover", "promise = 'recoverable'\ncrash.model = 'eadr'")
        .expect(0, &[]);
}
