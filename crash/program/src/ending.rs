//! A run that has not ended well, or was not seen whole, in words.

use std::path::PathBuf;
use std::time::Duration;

use pmbench_native::{Ending, Seen, Tracer};
use pmbench_schema::units::format_duration;
use pmbench_tester::{Finding, Severity, TestResult};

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
        let Finding { role, location, source, stack, .. } =
            Places(tracer).finding("", Severity::Error, "accessed", *stack);
        *finding = Finding { role, location, source, stack, ..finding.clone() };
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
    let child = |why| Finding {
        severity,
        fix: "if it never touches the file, suppress this with `untraced-program *`".into(),
        ..hint(
            test,
            "untraced-program",
            format!("a program that the run starts is not traced: {why}"),
        )
    };
    let built_in = |path: PathBuf| {
        let message = format!(
            "{} has libpmemobj built in, so its transactions are not recognised, and its volatile data is judged",
            path.display()
        );
        Finding { fix: "link libpmemobj dynamically".into(), ..hint(test, "static-pmdk", message) }
    };
    seen.obstacles()
        .into_iter()
        .map(child)
        .chain(tracer.code().with_static_pmdk().into_iter().map(built_in))
        .collect()
}

pub(crate) fn hint(test: &str, rule: &str, message: String) -> Finding {
    Finding {
        test: test.into(),
        rule: rule.into(),
        severity: Severity::Hint,
        message,
        count: 1,
        ..Finding::default()
    }
}
