//! `pmbench crash replay`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use pmbench_crash_program::{Fuzz, ReplayedCase, replay_case};
use pmbench_host::interrupt;
use pmbench_runner::fresh_folder;
use pmbench_tester::Severity;
use pmbench_tester::report::explain;

use super::unless_interrupted;
use crate::{Outcome, output};

#[derive(Args)]
#[command(after_help = "Exit status: 1 if the finding shows again, and 0 if it does not.")]
pub(crate) struct ReplayArguments {
    /// A result folder of `crash fs`, `app` or `fuzz`
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The id of a finding, or its start; or case-N, for any case of a fuzzer
    finding: String,
    /// Also write its crash image to this new or empty folder, as crash.img; of a fuzzer, also start.img and input
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

pub(super) fn replay(arguments: &ReplayArguments) -> Result<Outcome> {
    let out = arguments.out.as_deref().map(|out| fresh_folder(Some(out), "")).transpose()?;
    interrupt::catch()?;
    let case = arguments.finding.strip_prefix("case-").and_then(|number| number.parse().ok());
    if let Some(number) = case.filter(|_| Fuzz::is_started_in(&arguments.folder)) {
        return unless_interrupted(
            replay_case(&arguments.folder, number, out.as_deref()),
            show_case,
        );
    }
    let (replay, place): (fn(_, _, _) -> _, _) =
        match pmbench_crash_program::is_result_folder(&arguments.folder) {
            true => (pmbench_crash_program::replay, ""),
            false => (pmbench_crash_fs::replay, " in a clean guest"),
        };
    let replayed = replay(&arguments.folder, &arguments.finding, out.as_deref());
    unless_interrupted(replayed, |replayed| {
        let (finding, is_same) = (&replayed.finding, replayed.outcome == replayed.finding.outcome);
        output::result(explain(finding))?;
        out.inspect(|out| output::status(format_args!("The files are in {}.", out.display())));
        if let Some(shows) = replayed.shows_again {
            output::result(if shows {
                "Reproduced: the case shows it again."
            } else {
                "Not reproduced: the case no longer shows it."
            })?;
            return Ok(if shows { Outcome::Failed } else { Outcome::Fine });
        }
        output::result(match (&replayed.failure, is_same) {
            (Some(failure), true) => format!("Reproduced{place}: {failure}"),
            (None, true) => format!(
                "Reproduced{place}. The image recovers to this:\n{}",
                replayed.outcome.trim_end()
            ),
            (Some(failure), false) => {
                format!("Not reproduced, but the recovery fails in another way: {failure}")
            }
            (None, false) => {
                let diff =
                    pmbench_tester::diff(("then", &finding.outcome), ("now", &replayed.outcome));
                format!("Not reproduced. The image now recovers differently:\n{}", diff.trim_end())
            }
        })?;
        Ok(if is_same || replayed.failure.is_some() { Outcome::Failed } else { Outcome::Fine })
    })
}

fn show_case(case: ReplayedCase) -> Result<Outcome> {
    let steps = String::from_iter(case.steps.iter().map(|step| format!("\n    {step}")));
    output::result(format_args!(
        "Inputs of the runs that lead here:{steps}\n\nOutput:\n{}",
        case.output
    ))?;
    for finding in &case.findings {
        output::result(explain(&pmbench_tester::Finding {
            id: finding.rule.clone(),
            ..finding.clone()
        }))?;
    }
    output::result(match (&case.failure, case.is_same) {
        (Some(failure), _) => format!("The program {failure}."),
        (_, Some(true)) => "It leaves the same image as when it was found.".into(),
        (_, Some(false)) => "It leaves another image than when it was found.".into(),
        (_, None) => "The image that it leaves was not kept.".into(),
    })?;
    let has_errors = case.findings.iter().any(|finding| finding.severity == Severity::Error);
    Ok(if has_errors || case.failure.is_some() { Outcome::Failed } else { Outcome::Fine })
}
