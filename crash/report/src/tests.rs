//! Findings on their way into files and back.

use std::path::Path;

use pmbench_trace::Symbol;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};
use strum::VariantArray;

use crate::*;

fn place(line: u32) -> Location {
    let (file, function) = (Some("src/kv.c".into()), Some("put".into()));
    Location { file, line: Some(line), function, module: None }
}

fn broken(damage: Damage) -> Finding {
    let rule = damage.rule();
    let broken = BrokenPromise { run: "t".into(), checkpoint: 3, label: "put".into(), damage };
    Finding::new(rule, Details::BrokenPromise(broken))
}

fn killed(signal: &str, how: &str) -> Finding {
    let details = Details::ProgramEnded { signal: Some(signal.into()), how: how.into() };
    Finding::new(Rule::ProgramCrash, details)
}

fn one_of_each_kind() -> Vec<Finding> {
    let windows = vec![Window { after: place(1), before: place(2), thread: Some(1) }];
    let fault = ReadFault::Reordered { kept: place(2), windows };
    let read = BadRead { offset: u64::MAX, reader: place(9), fault };
    let later_crash = Some(LaterCrash { number: 2, checkpoint: 5 });
    vec![
        Finding::new(Rule::MissingFlush, Details::Access { offset: 64 }),
        Finding { location: place(1), ..Finding::new(Rule::NotRobust, Details::BadRead(read)) },
        broken(Damage::SeveralFinalStates { states: 2 }),
        Finding { later_crash, ..broken(Damage::NewState) },
        Finding { rule: Rule::Unrepeatable, later_crash, ..broken(Damage::HalfDone) },
        killed("SIGSEGV", "was killed"),
        Finding::new(Rule::UntracedProgram, Details::UntracedProgram { why: "static".into() }),
        Finding::new(Rule::StaticPmdk, Details::StaticPmdk { program: "kv".into() }),
        TestResult::failed("t", "it hangs".into(), String::new()).findings.remove(0),
    ]
}

fn read(stored: &Value) -> Finding {
    serde_json::from_str(&stored.to_string()).unwrap()
}

/// As the first release has stored it.
fn without_details(finding: &Finding) -> Value {
    let mut stored = json!(finding);
    stored.as_object_mut().unwrap().retain(|key, _| key != "details" && key != "later_crash");
    stored
}

#[test]
fn rules_keep_their_names_and_only_those_of_programs_can_be_suppressed() {
    let names = |can_be_suppressed: bool| {
        let rules = Rule::VARIANTS.iter().filter(|it| it.can_be_suppressed() == can_be_suppressed);
        Vec::from_iter(rules.map(|rule| rule.name())).join(" ")
    };
    assert_eq!(
        names(true),
        "unlogged-store missing-flush missing-fence epoch-not-durable no-order strand-order \
         redundant-flush flush-nothing redundant-logging redundant-epoch-fence overwrite \
         cross-failure-race cross-failure-semantic not-robust not-atomic multiple-final-states \
         extraction-error recovery-crash lost-operation diverges program-crash program-hang \
         untraced-change untraced-program untraced-file unsynced-change static-pmdk"
    );
    assert_eq!(
        names(false),
        "lost-data unrepeatable test-failed unordered-flushes redundant-fence"
    );
    for rule in Rule::VARIANTS {
        assert_eq!(json!(rule), rule.name());
        let verdict = rule.verdict().filter(|_| *rule != Rule::Diverges);
        assert!(verdict.is_none_or(|verdict| verdict.name() == rule.name()));
    }
}

#[test]
fn every_role_and_reason_that_the_first_release_stored_is_read_and_written_again() {
    let roles = "|stored|flushed|stored or flushed|fenced|added|read|overwritten|accessed|called|\
        the transaction begins|the epoch ends|what must follow it is stored|last committed|\
        what must precede it is stored|the later store is|the last access to the pool is";
    for name in roles.split('|') {
        assert_eq!(json!(serde_json::from_value::<Role>(json!(name)).unwrap()), name);
    }
    for name in ["not flushed", "not fenced", "non-temporal, not fenced", "in the disk's cache"] {
        assert_eq!(json!(serde_json::from_value::<LossReason>(json!(name)).unwrap()), name);
    }
}

#[test]
fn the_manual_defines_every_rule() {
    let docs = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../docs/reference/crash");
    let pages = std::fs::read_dir(docs).unwrap().map(|entry| entry.unwrap().path());
    let manual: String = pages.filter_map(|page| std::fs::read_to_string(page).ok()).collect();
    for rule in Rule::VARIANTS {
        assert!(manual.contains(&format!("`{}`", rule.name())), "{rule:?}");
    }
}

#[test]
fn stored_details_give_the_sentences_whatever_words_were_stored_with_them() {
    for finding in one_of_each_kind() {
        let stored = json!(finding);
        assert_eq!(stored["message"], finding.message());
        let mut reworded = stored.clone();
        reworded["message"] = json!("other words");
        reworded["fix"] = json!("another fix");
        assert_eq!(read(&reworded).details, finding.details);
        assert_eq!(json!(read(&reworded)), stored);
    }
}

#[test]
fn a_finding_without_details_keeps_its_stored_sentences() {
    for finding in one_of_each_kind() {
        let stored = without_details(&finding);
        assert_eq!(json!(read(&stored)), stored);
        assert_eq!(explain(&read(&stored)), explain(&finding));
    }
}

#[test]
fn findings_without_a_place_are_told_apart_by_data_and_not_by_words() {
    let segv = killed("SIGSEGV", "was killed");
    assert!(segv.is_same_fault(&killed("SIGSEGV", "has died")));
    assert!(!segv.is_same_fault(&killed("SIGABRT", "was killed")));
    assert!(read(&without_details(&killed("SIGSEGV", "has died"))).is_same_fault(&segv));

    let [two, three] = [2, 3].map(|states| broken(Damage::SeveralFinalStates { states }));
    assert!(!two.is_same_fault(&three));
    assert!(!read(&without_details(&two)).is_same_fault(&read(&without_details(&three))));
    let at = |line, finding: &Finding| Finding { location: place(line), ..finding.clone() };
    assert!(at(1, &two).is_same_fault(&at(1, &three)) && !at(1, &two).is_same_fault(&at(2, &two)));
}

#[test]
fn without_files_the_terminal_has_every_finding_and_offers_no_replay() {
    let finding = |number| Finding {
        id: format!("finding-{number}"),
        event: Some(1),
        diff: "-old\n+new\n".into(),
        ..broken(Damage::HalfDone)
    };
    let test = TestResult { findings: (0..30).map(finding).collect(), ..TestResult::default() };
    let report = Report { kind: Kind::Run, tests: vec![test], ..Report::default() };
    let counts = |text: String| ["finding-", "+new", "replay"].map(|it| text.matches(it).count());
    assert_eq!(counts(report.terminal(Path::new("out"))), [21, 0, 1]);
    assert_eq!(counts(report.terminal_without_files()), [30, 30, 0]);
}

#[test]
fn a_stored_frame_has_its_parts() {
    let frame = Frame::from("kv::operator[](int)+0x1f [libkv.so] at a b/c at d.cc:41".to_owned());
    let symbol = Symbol {
        function: "kv::operator[](int)".into(),
        offset: 0x1f,
        module: "libkv.so".into(),
        file: "a b/c at d.cc".into(),
        line: 41,
    };
    assert_eq!(frame, Frame(symbol));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn any_stored_frame_is_written_as_it_was_read(text in r"(f|ü|0|7|\+0x|\+| \[|\]| at |:){0,10}") {
        prop_assert_eq!(Frame::from(text.clone()).to_string(), text);
    }
}
