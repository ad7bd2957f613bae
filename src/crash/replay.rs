//! `pmbench crash replay`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use pmbench_runner::{catch_interrupts, fresh_folder};
use pmbench_tester::report::explain;

use super::{must_stop, unless_interrupted};
use crate::{Outcome, output};

#[derive(Args)]
#[command(
    after_help = "Exit status: 1 if the finding shows again, and 0 if its image now recovers to another state."
)]
pub(crate) struct ReplayArguments {
    /// A result folder of `crash fs` or `crash app`
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The id of a finding, or its start
    finding: String,
    /// Also write its crash image to this new or empty folder, as crash.img
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

pub(super) fn replay(arguments: &ReplayArguments) -> Result<Outcome> {
    let out = arguments.out.as_deref().map(|out| fresh_folder(Some(out), "")).transpose()?;
    catch_interrupts()?;
    let (replay, place): (fn(_, _, _, _) -> _, _) =
        match pmbench_crash_program::is_result_folder(&arguments.folder) {
            true => (pmbench_crash_program::replay, ""),
            false => (pmbench_crash_fs::replay, " in a clean guest"),
        };
    let replayed = replay(&arguments.folder, &arguments.finding, out.as_deref(), must_stop);
    unless_interrupted(replayed, |replayed| {
        let (finding, is_same) = (&replayed.finding, replayed.outcome == replayed.finding.outcome);
        output::result(explain(finding))?;
        out.inspect(|out| output::status(format_args!("The crash image is in {}.", out.display())));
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
