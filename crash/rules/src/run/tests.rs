use super::Rule::*;
use super::*;
use crate::testing::records;

fn check(words: &str) -> (Vec<Breach>, Totals) {
    let mut checker = Checker::default();
    records(words).iter().for_each(|(record, owner)| checker.step(record, *owner));
    checker.finish(true)
}

fn broken(words: &str) -> Vec<(Rule, u64)> {
    check(words).0.iter().map(|breach| (breach.rule, breach.place.event)).collect()
}

#[test]
fn sound_runs_break_no_rule() {
    for words in [
        "0=1 f0 s 0=2 c0 64:1 s 128=1 m",
        "0=1 t2 f0 s",
        "0=1 f0 t2 f0 s",
        "library 0=1 0=2 f64 program 128=1 volatile/128 128=2",
        "tx-begin tx-add/0 0=1 0=2 allocate/64 64=1 free/64 library f0 s program tx-commit",
        "tx-begin allocate/64 64=1 tx-abort",
        "tx-begin callback 64=1 f64 s program tx-commit",
        "tx-begin t2 0=1 f0 s t1 tx-commit",
        "epoch-begin 0=1 0=2 epoch-begin 64=1 epoch-end f0 f64 s epoch-end",
        "order/0/64 64=0 f64 s 0=1 f0 s 64=1 f64 s",
        "order/0/8 0=1 8=1 f0 s",
        "order/0/64 strand-begin 0=1 f0 s strand-end strand-join strand-begin 64=1 f64 s strand-end",
        "0=1 f64 roi-begin 64=1 f64 s roi-end 128=1",
        "skip-begin 0=1 f64 skip-end",
    ] {
        assert_eq!(broken(words), [], "{words}");
    }
}

#[test]
fn each_rule_is_placed_at_its_event() {
    for (words, expected) in [
        ("0=1 f0 8=1 s", (MissingFlush, 2)),
        ("0=1 f0", (MissingFence, 0)),
        ("0:1 t2 s", (MissingFence, 0)),
        ("0=1 f0 c0 t2 8=1 f0 t1 s", (MissingFence, 3)),
        ("0=1 0=2 f0 s", (Overwrite, 0)),
        ("0=1 f0 f8 s", (RedundantFlush, 2)),
        ("0=1 c0 c0", (RedundantFlush, 2)),
        ("0=1 f0 s f0 s", (FlushNothing, 3)),
        ("tx-begin tx-add/0 8=1 tx-commit", (UnloggedStore, 2)),
        ("tx-begin 0=1 tx-add/0 library f0 s tx-commit", (UnloggedStore, 1)),
        ("tx-begin tx-add/0 tx-add/0 tx-commit", (RedundantLogging, 2)),
        ("tx-begin tx-add/0 0=1 f0 s tx-commit", (RedundantEpochFence, 4)),
        ("epoch-begin 0=1 f0 s 64=1 f64 s epoch-end", (RedundantEpochFence, 3)),
        ("epoch-begin 0=1 64=1 f64 s epoch-end f0 s", (EpochNotDurable, 1)),
        ("order/0/64 0=1 f0 64=1 f64 s", (NoOrder, 1)),
        ("order/0/64 64=1 f64 s 0=1 f0 s", (NoOrder, 4)),
        ("order/0/64 strand-begin 0=1 f0 s strand-end strand-begin 64=1 f64 s", (StrandOrder, 7)),
        ("order/0/64 strand-begin 0=1 f0 s 64=1 strand-end strand-begin f64 s", (StrandOrder, 8)),
        ("roi-begin 0=1 roi-end skip-begin skip-end", (MissingFlush, 1)),
    ] {
        assert_eq!(broken(words), [expected], "{words}");
    }
}

#[test]
fn a_line_is_forgotten_once_it_is_persistent() {
    let words = String::from_iter((0..1000).map(|line| format!("{0}=1 f{0} s ", 64 * line)));
    assert_eq!(check(&words).1.most_lines, 1);
}
