//! One traced run of a test's operations, and whether it can be judged.

use anyhow::Result;
use pmbench_model::Image;
use pmbench_native::Ending;
use pmbench_report::{Details, Finding, Rule, Severity, TestResult};
use pmbench_tester::Outcome;
use pmbench_trace::Mark;

use super::config::Config;
use super::examine::Examiner;
use super::record::{Recorded, Recording, Workload};
use super::recover::Recoverer;
use super::sandbox::Feed;
use super::setup::check_recovery_is_stable;
use super::state::one_line;
use crate::ending;
use crate::places::name_files_of;

pub(super) const SERVER_START: &str = "the start of the server";

/// A run that has not got as far as its crashes.
pub(super) struct Stopped {
    pub(super) result: TestResult,
    /// That is for pmbench's limits, and no fault of the program.
    pub(super) is_obstacle: bool,
}

/// The commands of a run, as the labels of their operations.
pub(super) fn labels(config: &Config) -> Vec<String> {
    let start = config.server.as_ref().map(|_| SERVER_START.into());
    start.into_iter().chain(config.run.iter().map(|command| one_line(command))).collect()
}

/// Blind spots go to the examiner's ledger.
pub(super) fn operate(
    examiner: &mut Examiner,
    name: &str,
    start: &Image,
    pauses: u64,
) -> Result<Result<Recorded, Stopped>> {
    let Examiner { config, shell, .. } = *examiner;
    let obstacle = |result| Ok(Err(Stopped { result, is_obstacle: true }));
    let mut recording = Recording::new(shell, start, Workload::Operations { pauses })?;
    let server_start = config.server.as_ref().map(|server| (&server.start, Some(server)));
    for (command, server) in
        server_start.into_iter().chain(config.run.iter().map(|command| (command, None)))
    {
        log::info!("{name}: tracing `{command}`");
        recording.mark(Mark::Start)?;
        let finished = match server {
            Some(server) => recording.start_server(server)?,
            None => recording.command(command, Feed::default())?,
        };
        if let Some(complaint) = finished.complaint() {
            let is_obstacle =
                matches!(finished.ending, Ending::Untraceable { .. } | Ending::Status(126 | 127));
            let reason = format!("`{command}` {complaint}");
            let result =
                ending::failed(name, reason, finished.log, &finished.ending, &shell.tracer);
            return Ok(Err(Stopped { result, is_obstacle }));
        }
        // Its stores would be missing from the trace, and its operation would look atomic.
        if let Some(why) =
            recording.seen().obstacles().first().filter(|_| recording.has_untraced_change())
        {
            let reason =
                format!("`{command}` changes the pool where the tracer cannot see it: {why}");
            return obstacle(TestResult::failed(name, reason, finished.log));
        }
    }
    let recorded = recording.finish()?;
    let Recorded { facts, seen, sight, result, .. } = &recorded;
    for finding in ending::blind_spots(name, seen, &shell.tracer, Severity::Hint) {
        examiner.ledger.add(finding);
    }
    for finding in sight.findings(seen, result, &Recoverer::plain(config, shell))? {
        examiner.ledger.add(Finding { test: name.into(), ..finding });
    }
    // A verdict without the file could be false either way.
    if let Some(reason) =
        examiner.ledger.first_blind_spot().filter(|_| seen.has_mapped || !seen.has_mapped_others())
    {
        return obstacle(TestResult::skipped(name, reason));
    }
    if facts.stores == 0 {
        let subject = if config.server.is_some() { "the server" } else { "`run`" };
        let reason = if seen.has_mapped {
            format!("{subject} makes no store to {{pool}}, so there is nothing to crash")
        } else {
            format!("{subject} never maps {{pool}}: {}", seen.why_unmapped())
        };
        return obstacle(TestResult::failed(name, reason, String::new()));
    }
    if let Some(offset) = facts.untraced {
        let mut finding = Finding::new(Rule::UntracedChange, Details::Access { offset });
        name_files_of(&mut finding, result.files());
        examiner.ledger.add(Finding { test: name.into(), ..finding });
    }
    if pauses == 0
        && let Outcome::State(state) = check_recovery_is_stable(config, shell, result)?
    {
        examiner.tally.failing_then = state.first_failure;
    }
    Ok(Ok(recorded))
}
