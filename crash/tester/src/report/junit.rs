//! JUnit XML: a suite for each test, and a case for each operation.

use pmbench_schema::text::escape;

use super::{Report, explain};
use crate::{Finding, Operation, Status, TestResult};

pub(super) fn suites(report: &Report) -> String {
    let suites = String::from_iter(report.tests.iter().map(|test| suite(&report.name, test)));
    let totals = totals(&report.tests);
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites name=\"{}\" {totals}>\n{suites}</testsuites>\n",
        escape(&report.name)
    )
}

fn totals(tests: &[TestResult]) -> String {
    let having = |status| tests.iter().filter(|test| test.status == status).count();
    let operations = || tests.iter().flat_map(|test| &test.operations);
    let (errors, skipped) = (having(Status::Failed), having(Status::Skipped));
    let failures = operations().filter(|operation| operation.breaks_promise).count();
    let all = operations().count() + errors + skipped;
    format!("tests=\"{all}\" failures=\"{failures}\" errors=\"{errors}\" skipped=\"{skipped}\"")
}

fn suite(campaign: &str, test: &TestResult) -> String {
    let case = |name: &str, body: String| {
        let class = escape(&format!("{campaign}.{}", test.name));
        format!("    <testcase classname=\"{class}\" name=\"{}\">{body}</testcase>\n", escape(name))
    };
    let of_operation = |operation: &Operation| {
        let findings =
            test.findings.iter().filter(|finding| operation.findings.contains(&finding.id));
        let name = format!("{} {}", operation.checkpoint, operation.label);
        case(name.trim_end(), problem("failure", &Vec::from_iter(findings)))
    };
    let cases = match test.status {
        Status::Checked => test.operations.iter().map(of_operation).collect(),
        Status::Skipped => {
            case(&test.name, format!("<skipped message=\"{}\"/>", escape(&test.reason)))
        }
        Status::Failed => case(&test.name, problem("error", &Vec::from_iter(&test.findings))),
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
