//! `findings.json`. `docs/reference/formats.md` describes each field.

use serde_json::{Map, Value, json};

use crate::cause::Cause;
use crate::{Report, TestResult};

const FORMAT: u32 = 1;

pub(crate) fn findings(report: &Report) -> Value {
    let settings = report.facts.iter().map(|(name, value)| (name.clone(), json!(value)));
    let status = |test: &TestResult| json!({"name": test.name, "status": test.status, "reason": test.reason});
    let mut coverage = json!(report.coverage());
    for (name, number) in &report.counts {
        coverage[name] = json!(number);
    }
    json!({
        "format": FORMAT,
        "name": report.name,
        "settings": Map::from_iter(settings),
        "findings": Vec::from_iter(report.findings()),
        "causes": Vec::from_iter(report.causes().iter().map(cause)),
        "operations": Vec::from_iter(report.tests.iter().flat_map(|test| &test.operations)),
        "tests": Vec::from_iter(report.tests.iter().map(status)),
        "coverage": coverage,
        "suppressed": report.suppressed,
    })
}

fn cause(cause: &Cause) -> Value {
    let worst = cause.worst();
    json!({
        "id": worst.id,
        "severity": worst.severity,
        "location": worst.location,
        "shows_damage": cause.shows_damage(),
        "findings": Vec::from_iter(cause.findings.iter().map(|finding| &finding.id)),
    })
}
