//! JUnit XML: a suite for each test, and a case for each operation.

use maud::{Markup, html};

use crate::{Finding, Operation, Report, Severity, Status, TestResult, Verdict, explain};

/// Numbers of cases.
#[derive(Default)]
struct Totals {
    tests: usize,
    failures: usize,
    errors: usize,
    skipped: usize,
}

pub(crate) fn suites(report: &Report) -> String {
    let Totals { tests, failures, errors, skipped } = totals(&report.tests);
    pmbench_page::xml_document(html! {
        testsuites name=(report.name)
            tests=(tests) failures=(failures) errors=(errors) skipped=(skipped) {
            "\n"
            @for test in &report.tests { "  " (suite(report, test)) "\n" }
        }
    })
}

fn suite(report: &Report, test: &TestResult) -> Markup {
    let Totals { tests, failures, errors, skipped } = totals(std::slice::from_ref(test));
    html! {
        testsuite name=(test.name)
            tests=(tests) failures=(failures) errors=(errors) skipped=(skipped) {
            "\n"
            @for (name, body) in cases(report, test) {
                "    "
                testcase classname={ (report.name) "." (test.name) } name=(name) { (body) }
                "\n"
            }
            "  "
        }
    }
}

/// The name and the body of each.
fn cases(report: &Report, test: &TestResult) -> Vec<(String, Markup)> {
    let of_operation = |operation: &Operation| {
        let findings = report.findings().filter(|finding| operation.findings.contains(&finding.id));
        let name = format!("{} {}", operation.checkpoint, operation.label);
        let body = if is_unfinished(operation) {
            html! { skipped message="the time limit was reached first" {} }
        } else {
            failure(&Vec::from_iter(findings))
        };
        (name.trim_end().to_owned(), body)
    };
    let body = match test.status {
        Status::Checked if is_one_run(test) => failure(&errors_of(test)),
        Status::Checked => return test.operations.iter().map(of_operation).collect(),
        Status::Skipped => html! { skipped message=(test.reason) {} },
        Status::Failed => error(&errors_of(test)),
    };
    vec![(test.name.clone(), body)]
}

/// Readers take one such element for a case.
fn failure(findings: &[&Finding]) -> Markup {
    html! {
        @if let Some(first) = findings.first() {
            failure type=(first.rule.name()) message=(first.message()) { (explain_all(findings)) }
        }
    }
}

fn error(findings: &[&Finding]) -> Markup {
    html! {
        @if let Some(first) = findings.first() {
            error type=(first.rule.name()) message=(first.message()) { (explain_all(findings)) }
        }
    }
}

fn explain_all(findings: &[&Finding]) -> String {
    Vec::from_iter(findings.iter().map(|finding| explain(finding))).join("\n")
}

fn is_unfinished(operation: &Operation) -> bool {
    operation.verdict == Verdict::Unfinished && !operation.breaks_promise
}

/// It was checked without crashes.
fn is_one_run(test: &TestResult) -> bool {
    test.status == Status::Checked && test.operations.is_empty()
}

fn errors_of(test: &TestResult) -> Vec<&Finding> {
    test.findings.iter().filter(|finding| finding.severity == Severity::Error).collect()
}

fn totals(tests: &[TestResult]) -> Totals {
    let mut totals = Totals::default();
    for test in tests {
        totals.tests += test.operations.len().max(1);
        totals.failures += test.operations.iter().filter(|it| it.breaks_promise).count();
        totals.skipped += test.operations.iter().filter(|it| is_unfinished(it)).count();
        match test.status {
            Status::Checked if is_one_run(test) && !errors_of(test).is_empty() => {
                totals.failures += 1;
            }
            Status::Checked => {}
            Status::Skipped => totals.skipped += 1,
            Status::Failed => totals.errors += 1,
        }
    }
    totals
}
