//! SARIF 2.1.0, which editors and code hosts show beside the source.

use serde_json::{Value, json};

use crate::wording::capitalized;
use crate::{Finding, Location, Report, Rule, Severity, Status};

pub(crate) fn log(report: &Report) -> Value {
    let findings = report.findings().chain(&report.suppressed);
    let mut rules = Vec::from_iter(findings.map(|finding| finding.rule));
    rules.sort_by_key(|rule| rule.name());
    rules.dedup();
    let results = report
        .findings()
        .map(|it| result(it, false))
        .chain(report.suppressed.iter().map(|it| result(it, true)));
    json!({
        "version": "2.1.0",
        "runs": [{
            "tool": {"driver": {
                "name": "pmbench",
                "version": env!("CARGO_PKG_VERSION"),
                "rules": Vec::from_iter(rules.into_iter().map(descriptor)),
            }},
            "invocations": [{"executionSuccessful": report.tests.iter().all(|test| test.status != Status::Failed)}],
            "results": Vec::from_iter(results),
        }],
    })
}

fn descriptor(rule: Rule) -> Value {
    json!({"id": rule, "shortDescription": {"text": capitalized(rule.meaning()) + "."}})
}

fn result(finding: &Finding, is_suppressed: bool) -> Value {
    let mut text = finding.statement() + ".";
    if let Some(fix) = finding.fix() {
        text += &format!(" Fix: {fix}.");
    }
    if let Some(evidence) = finding.evidence() {
        text += &format!(" {evidence}");
    }
    let related = finding.related.iter().zip(1..).filter_map(|(related, number)| {
        let mut place = location(&related.location, &related.source)?;
        (place["id"], place["message"]) = (json!(number), message(related.role.words()));
        Some(place)
    });
    json!({
        "ruleId": finding.rule,
        "level": match finding.severity {
            Severity::Error => "error",
            Severity::Performance => "warning",
            Severity::Hint => "note",
        },
        "message": message(&text),
        "locations": Vec::from_iter(location(&finding.location, &finding.source)),
        "relatedLocations": Vec::from_iter(related),
        "occurrenceCount": finding.count.max(1),
        "partialFingerprints": {"pmbenchId/v1": finding.id},
        "suppressions": Vec::from_iter(is_suppressed.then(|| json!({"kind": "external"}))),
    })
}

/// Brackets would make links.
fn message(text: &str) -> Value {
    json!({"text": text.replace('\\', "\\\\").replace('[', "\\[").replace(']', "\\]")})
}

fn location(location: &Location, source: &str) -> Option<Value> {
    let mut place = json!({"logicalLocations": [{"fullyQualifiedName": location.function.as_ref()?, "kind": "function"}]});
    if let Some((file, line)) = location.file.as_ref().zip(location.line) {
        let region = json!({"startLine": line, "snippet": {"text": source}});
        place["physicalLocation"] =
            json!({"artifactLocation": {"uri": uri(file)}, "region": region});
    }
    Some(place)
}

fn uri(path: &str) -> String {
    let encoded = path.bytes().map(|byte| match byte {
        b'/' | b'-' | b'.' | b'_' | b'~' | b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => {
            char::from(byte).into()
        }
        _ => format!("%{byte:02X}"),
    });
    [if path.starts_with('/') { "file://" } else { "" }.to_owned()]
        .into_iter()
        .chain(encoded)
        .collect()
}
