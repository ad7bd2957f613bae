//! `pmbench crash replay`.

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Args;
use pmbench_crash_program::{ReplayedCase, replay_case};
use pmbench_host::interrupt;
use pmbench_report::Severity;
use pmbench_report::explain;
use pmbench_store::{Folder, Kind};

use crate::{Outcome, output};

#[derive(Args)]
#[command(after_help = "Exit status: 1 if the finding shows again, and 0 if it does not.")]
pub(crate) struct ReplayArguments {
    /// A result folder of `crash fs`, `crash app` or `crash fuzz`
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The id of a finding, or the first characters of its id; or case-N, for any case of the
    /// fuzzer
    finding: String,
    /// Also write the finding's crash image to this new or empty folder, as crash.img; for a
    /// fuzzer's case, also write start.img and input
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

pub(super) fn replay(arguments: &ReplayArguments) -> Result<Outcome> {
    interrupt::catch()?;
    let out = arguments.out.as_deref().map(|out| Folder::claim(Some(out), "")).transpose()?;
    let (folder, id) = (&arguments.folder, &arguments.finding);
    let case = id.strip_prefix("case-").and_then(|number| number.parse().ok());
    let (replayed, place) = match (Kind::of(folder), case) {
        (Some(Kind::Corpus), Some(number)) => {
            return show_case(replay_case(folder, number, out.as_deref())?);
        }
        (Some(Kind::Corpus | Kind::Program), _) => {
            (pmbench_crash_program::replay(folder, id, out.as_deref())?, "")
        }
        (Some(Kind::Campaign), _) => {
            (pmbench_crash_fs::replay(folder, id, out.as_deref())?, " in a clean guest")
        }
        (Some(Kind::Sweep) | None, _) => bail!(
            "{} has no findings; name a result folder of `pmbench crash fs`, `crash app` or `crash fuzz`",
            folder.display()
        ),
    };
    let (finding, is_same) = (&replayed.finding, replayed.outcome == replayed.finding.outcome);
    output::result(explain(finding))?;
    out.inspect(|out| output::status(format_args!("The files are in {}.", out.display())));
    if let Some(shows) = replayed.shows_again {
        output::result(if shows {
            "Reproduced: the case shows the finding again."
        } else {
            "Not reproduced: the case no longer shows the finding."
        })?;
        return Ok(if shows { Outcome::Failed } else { Outcome::Fine });
    }
    output::result(match (&replayed.failure, is_same) {
        (Some(failure), true) => format!("Reproduced{place}: {failure}"),
        (None, true) => format!(
            "Reproduced{place}. The crash image recovers to this state:\n{}",
            replayed.outcome.trim_end()
        ),
        (Some(failure), false) => {
            format!("Not reproduced, but the recovery fails in another way: {failure}")
        }
        (None, false) => {
            let diff = pmbench_report::diff(("then", &finding.outcome), ("now", &replayed.outcome));
            format!(
                "Not reproduced. The crash image now recovers to another state:\n{}",
                diff.trim_end()
            )
        }
    })?;
    Ok(if is_same || replayed.failure.is_some() { Outcome::Failed } else { Outcome::Fine })
}

fn show_case(case: ReplayedCase) -> Result<Outcome> {
    let steps = String::from_iter(case.steps.iter().map(|step| format!("\n    {step}")));
    output::result(format_args!(
        "Inputs of the runs that lead here:{steps}\n\nOutput:\n{}",
        case.output
    ))?;
    for finding in &case.findings {
        output::result(explain(&pmbench_report::Finding {
            id: finding.rule.name().into(),
            ..finding.clone()
        }))?;
    }
    output::result(match (&case.failure, case.is_same) {
        (Some(failure), _) => format!("The program {failure}."),
        (_, Some(true)) => "The case leaves the same image as when it was found.".into(),
        (_, Some(false)) => "The case leaves a different image from when it was found.".into(),
        (_, None) => {
            "The corpus has not kept the image that this case left when it was found.".into()
        }
    })?;
    let has_errors = case.findings.iter().any(|finding| finding.severity == Severity::Error);
    Ok(if has_errors || case.failure.is_some() { Outcome::Failed } else { Outcome::Fine })
}
