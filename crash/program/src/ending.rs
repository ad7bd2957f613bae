//! A run that has not ended well, or was not seen whole, in words.

use std::time::Duration;

use pmbench_native::{Ending, Seen, Tracer};
use pmbench_report::{Details, Finding, Role, Rule, Severity, TestResult};
use pmbench_schema::units::format_duration;

use crate::places::Places;

/// What follows the command's name in a sentence. None if it has succeeded.
pub(crate) fn describe(ending: &Ending, limit: Duration) -> Option<String> {
    let limit = format_duration(limit);
    Some(match ending {
        Ending::Success => return None,
        Ending::Status(status) => format!("exited with status {status}"),
        Ending::Killed(signal) => format!("was killed by {signal}"),
        Ending::ChildKilled(_) => {
            "has a process that was killed after it had accessed the file".into()
        }
        Ending::TimedOut { has_exited: false } => format!("hangs: it was stopped after {limit}"),
        Ending::TimedOut { has_exited: true } => {
            format!("has left a process running, which was stopped after {limit}")
        }
        Ending::Interrupted => "was interrupted".into(),
        Ending::Untraceable { why, .. } => format!("was stopped: {why}"),
    })
}

/// With the place of an instruction that cannot be traced.
pub(crate) fn failed(
    name: &str,
    reason: String,
    log: String,
    ending: &Ending,
    tracer: &Tracer,
) -> TestResult {
    let mut result = TestResult::failed(name, reason, log);
    if let (Ending::Untraceable { stack, .. }, [finding]) = (ending, &mut result.findings[..]) {
        *finding = finding.clone().at(Places(tracer).related(Role::Accessed, *stack));
    }
    result
}

/// Parts of a run that the rules could not see. `severity` is for programs that are not traced at all.
pub(crate) fn blind_spots(
    test: &str,
    seen: &Seen,
    tracer: &Tracer,
    severity: Severity,
) -> Vec<Finding> {
    let finding = |rule, details| Finding { test: test.into(), ..Finding::new(rule, details) };
    let mut findings = Vec::new();
    for why in seen.obstacles() {
        let details = Details::UntracedProgram { why };
        findings.push(Finding { severity, ..finding(Rule::UntracedProgram, details) });
    }
    for path in tracer.code().with_static_pmdk() {
        let program = path.display().to_string();
        findings.push(finding(Rule::StaticPmdk, Details::StaticPmdk { program }));
    }
    findings
}
