//! `pmbench crash check`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;
use pmbench_crash_program::{Check, Concluded};
use pmbench_host::interrupt;
use pmbench_report::Status;
use pmbench_store::Folder;

use super::accepted::{Accepted, write_baseline};
use super::options::time_limit;
use super::{conclude_with, show_unsaved};
use crate::{Outcome, output};

const CHECK_EXAMPLES: &str = "\
The program keeps standard input and output, and the findings go to standard error. It needs no
root, no PM and no rebuild; with -g, findings have files and lines.

Examples:
  pmbench crash check --pm pool -- ./store pool
  pmbench crash check --pm data/ --pm log.set -- ./server data log.set
  echo 'n 1000' | pmbench crash check --pm pool --suppress known.txt -- ./mapcli btree pool";

#[derive(Args)]
#[command(after_help = CHECK_EXAMPLES)]
pub(crate) struct CheckArguments {
    /// A file that the program maps as persistent memory, a folder of such files, or a PMDK pool
    /// set; the path need not exist yet; may be repeated
    #[arg(long, value_name = "PATH", required = true)]
    pm: Vec<PathBuf>,
    /// Stop the program after this time [default: after 60s without a store, flush or fence, unless
    /// its input is a terminal]
    #[arg(long, value_name = "DURATION", value_parser = time_limit)]
    timeout: Option<Duration>,
    #[command(flatten)]
    accepted: Accepted,
    /// Also write every event to OUT/trace, for `pmbench crash trace`
    #[arg(long)]
    trace: bool,
    /// The result folder, which must be new or empty [default: results/PROGRAM-TIMESTAMP]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// The program to check, and its arguments
    #[arg(last = true, required = true, value_name = "PROGRAM")]
    command: Vec<OsString>,
}

/// `is_cut_short`: an interrupt may have left something out.
pub(super) fn outcome(
    Concluded { report, obstacle }: Concluded,
    is_cut_short: bool,
) -> Result<Outcome> {
    match (obstacle, interrupt::signal().filter(|_| is_cut_short)) {
        (_, Some(signal)) => Ok(Outcome::Interrupted { signal }),
        (Some(obstacle), _) => bail!("{obstacle}"),
        _ => Ok(if report.has_errors() { Outcome::Failed } else { Outcome::Fine }),
    }
}

pub(super) fn check(arguments: &CheckArguments) -> Result<Outcome> {
    let CheckArguments { pm, timeout, accepted, trace, out, command } = arguments;
    let check = Check {
        pm,
        command,
        timeout: *timeout,
        suppressions: &accepted.suppress,
        keeps_trace: *trace,
    };
    let baseline = accepted.plan_baseline()?;
    interrupt::catch()?;
    let out = Folder::claim(out.as_deref(), &check.name())?;
    // Standard output is the program's.
    let print = |text| {
        output::status(text);
        Ok(())
    };
    let concluded =
        pmbench_crash_program::check(&check, &out).map_err(|error| show_unsaved(error, print))?;
    conclude_with(&concluded.report, &out, print)?;
    write_baseline(baseline, &concluded.report)?;
    let is_cut_short = concluded.report.tests.iter().any(|test| test.status == Status::Failed);
    outcome(concluded, is_cut_short)
}
