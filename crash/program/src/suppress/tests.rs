use pmbench_report::Details;
use pmbench_trace::Symbol;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::*;

/// What means something to the parser or to `glob`, and some that does not.
const NOISE: &str =
    r"(missing-flush|\*|\*|\[|\]|!|\?|/|#|:|-| | |\t|\n|\r|\x00|\u{a0}|a|\PC){0,24}";
/// Few letters, so that generated places often match generated functions.
const FUNCTION: &str = r"[ab\[\]?!/ü][ab\[\]?!/#ü]{0,3}";
const PLACE: &str = r"[ab\[\]?!/ü*][ab\[\]?!/#ü*]{0,2}\*{0,4}";

fn finding(rule: Rule, stack: Vec<Frame>) -> Finding {
    Finding { stack, ..Finding::new(rule, Details::Access { offset: 0 }) }
}

/// The meaning of a pattern, without `glob`.
fn is_like(pattern: &str, text: &str) -> bool {
    let Some((literal, rest)) = pattern.split_once('*') else { return pattern == text };
    let Some(text) = text.strip_prefix(literal) else { return false };
    (0..=text.len()).filter_map(|at| text.get(at..)).any(|end| is_like(rest, end))
}

#[derive(Clone, Debug)]
struct Line {
    text: String,
    /// The patterns of its rule and its place, unless it is blank or a comment.
    meaning: Option<(String, String)>,
}

fn rule_pattern() -> impl Strategy<Value = String> {
    let rules = Rule::VARIANTS.iter().filter(|rule| rule.can_be_suppressed());
    let names = Vec::from_iter(rules.map(|rule| rule.name()));
    (select(names), any::<Index>(), 0..4).prop_map(|(name, cut, form)| {
        let (start, end) = name.split_at(cut.index(name.len()));
        match form {
            0 => name.into(),
            1 => format!("{start}*"),
            2 => format!("*{end}"),
            _ => "*".into(),
        }
    })
}

fn valid_line() -> impl Strategy<Value = Line> {
    let parts = ("[ \t]{0,2}", rule_pattern(), "[ \t]{1,3}", PLACE, r"([ \t](#[ #*a]{0,4})?)?");
    let suppression = parts.prop_map(|(indent, rule, gap, place, rest)| Line {
        text: format!("{indent}{rule}{gap}{place}{rest}"),
        meaning: Some((rule, place)),
    });
    let idle = r" ?(# ?\* \*)?".prop_map(|text| Line { text, meaning: None });
    prop_oneof![3 => suppression, 1 => idle]
}

fn file_of(lines: &[Line]) -> String {
    lines.iter().map(|line| format!("{}\n", line.text)).collect()
}

fn error_of(text: &str) -> Option<String> {
    Suppressions::parse(text, "known").err().map(|error| format!("{error:#}"))
}

#[test]
fn a_line_matches_any_frame_by_function_module_file_or_line() {
    let stack =
        ["put+0x10 [libkv.so]", "kv::Map::operator[](int) at src/map.cc:41", "main at main.c:7"];
    let finding = finding(Rule::MissingFlush, stack.map(|it| it.to_owned().into()).into());
    let covers = |line| Suppressions::parse(line, "").unwrap().origin_of_match(&finding).is_some();
    for line in [
        "* put",
        "* put+0x10",
        "missing-* libkv.so # why",
        "* kv::Map::operator[]",
        "* map.cc:41",
        " *\tsrc/map.cc",
        "* *.c",
        "* **",
        "* p***t",
    ] {
        assert!(covers(line), "{line}");
    }
    for line in ["overwrite put", "* pu", "* map.cc:4", "* ap.cc", "# * *", ""] {
        assert!(!covers(line), "{line}");
    }
}

#[test]
fn nothing_suppresses_a_failed_or_unrepeatable_test() {
    let mut everything = Suppressions::parse("* *", "known").unwrap();
    let mut origin = |rule| everything.origin_of_match(&finding(rule, Vec::new()));
    assert_eq!(origin(Rule::UntracedProgram).as_deref(), Some("known:1"));
    assert_eq!([Rule::TestFailed, Rule::Unrepeatable].map(origin), [None, None]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn any_text_is_read_or_refused_at_its_first_bad_line(text in NOISE, frame in NOISE) {
        match text.lines().position(|line| error_of(line).is_some()) {
            Some(index) => {
                let error = error_of(&text).unwrap();
                prop_assert!(error.starts_with(&format!("known:{}: ", index + 1)), "{}", error);
            }
            None => {
                let mut suppressions = Suppressions::parse(&text, "known").unwrap();
                let all = suppressions.unused().len();
                let finding = finding(Rule::MissingFlush, vec![frame.into()]);
                let is_matched = suppressions.origin_of_match(&finding).is_some();
                prop_assert_eq!(is_matched, suppressions.unused().len() < all);
            }
        }
    }

    #[test]
    fn a_bad_line_among_valid_ones_is_named(
        before in vec(valid_line(), 0..5),
        bad in select(&["missing-flush", "* # put", "mising-flush put", "test-failed *", "? put"][..]),
        after in vec(valid_line(), 0..3),
    ) {
        let error = error_of(&format!("{}{bad}\n{}", file_of(&before), file_of(&after))).unwrap();
        prop_assert!(error.starts_with(&format!("known:{}: ", before.len() + 1)), "{}", error);
    }

    #[test]
    fn a_valid_file_suppresses_what_it_says_and_names_its_idle_lines(
        lines in vec(valid_line(), 0..8),
        findings in vec((select(Rule::VARIANTS), vec(FUNCTION, 1..4)), 8),
    ) {
        let mut suppressions = Suppressions::parse(&file_of(&lines), "known").unwrap();
        let meanings = Vec::from_iter(lines.iter().zip(1..).filter_map(|(line, number)| {
            Some((format!("known:{number}"), line.meaning.as_ref()?))
        }));
        let mut unused = Vec::from_iter(meanings.iter().map(|(origin, _)| origin.as_str()));
        for (rule, functions) in findings {
            let matching = meanings.iter().filter(|(_, (rules, place))| {
                rule.can_be_suppressed()
                    && is_like(rules, rule.name())
                    && functions.iter().any(|function| is_like(place, function))
            });
            let origins = Vec::from_iter(matching.map(|(origin, _)| origin.as_str()));
            unused.retain(|origin| !origins.contains(origin));

            let frame = |function| Frame(Symbol { function, ..Symbol::default() });
            let finding = finding(rule, functions.into_iter().map(frame).collect());
            let origin = suppressions.origin_of_match(&finding);
            prop_assert_eq!(origin.as_deref(), origins.first().copied());
        }
        prop_assert_eq!(suppressions.unused(), unused);
    }
}
