//! JUnit XML: a suite for each test, and a case for each operation.

use pmbench_schema::text::escape;

use super::{Report, explain};
use crate::{Finding, Operation, Severity, Status, TestResult};

pub(super) fn suites(report: &Report) -> String {
    let suites = String::from_iter(report.tests.iter().map(|test| suite(report, test)));
    let totals = totals(&report.tests);
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites name=\"{}\" {totals}>\n{suites}</testsuites>\n",
        escape(&report.name)
    )
}

/// It was checked without crashes.
fn is_one_run(test: &TestResult) -> bool {
    test.status == Status::Checked && test.operations.is_empty()
}

fn errors_of(test: &TestResult) -> Vec<&Finding> {
    test.findings.iter().filter(|finding| finding.severity == Severity::Error).collect()
}

fn totals(tests: &[TestResult]) -> String {
    let having = |status| tests.iter().filter(|test| test.status == status).count();
    let operations = || tests.iter().flat_map(|test| &test.operations);
    let (errors, skipped) = (having(Status::Failed), having(Status::Skipped));
    let runs = || tests.iter().filter(|test| is_one_run(test));
    let failures = operations().filter(|operation| operation.breaks_promise).count()
        + runs().filter(|run| !errors_of(run).is_empty()).count();
    let all = operations().count() + runs().count() + errors + skipped;
    format!("tests=\"{all}\" failures=\"{failures}\" errors=\"{errors}\" skipped=\"{skipped}\"")
}

fn suite(report: &Report, test: &TestResult) -> String {
    let case = |name: &str, body: String| {
        let class = escape(&format!("{}.{}", report.name, test.name));
        format!("    <testcase classname=\"{class}\" name=\"{}\">{body}</testcase>\n", escape(name))
    };
    let of_operation = |operation: &Operation| {
        let findings = report.findings().filter(|finding| operation.findings.contains(&finding.id));
        let name = format!("{} {}", operation.checkpoint, operation.label);
        case(name.trim_end(), problem("failure", &Vec::from_iter(findings)))
    };
    let cases = match test.status {
        _ if is_one_run(test) => case(&test.name, problem("failure", &errors_of(test))),
        Status::Checked => test.operations.iter().map(of_operation).collect(),
        Status::Skipped => {
            case(&test.name, format!("<skipped message=\"{}\"/>", escape(&test.reason)))
        }
        Status::Failed => case(&test.name, problem("error", &errors_of(test))),
    };
    let totals = totals(std::slice::from_ref(test));
    format!("  <testsuite name=\"{}\" {totals}>\n{cases}  </testsuite>\n", escape(&test.name))
}

/// Readers take one such element for a case.
fn problem(element: &str, findings: &[&Finding]) -> String {
    let Some(Finding { rule, message, .. }) = findings.first() else { return String::new() };
    let text = Vec::from_iter(findings.iter().map(|finding| explain(finding))).join("\n");
    format!(
        "<{element} type=\"{}\" message=\"{}\">{}</{element}>",
        escape(rule),
        escape(message),
        escape(&text)
    )
}
