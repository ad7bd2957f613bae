//! `pmbench crash check` and `pmbench crash app`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;
use pmbench_config::values::duration;
use pmbench_crash_program::{App, Check, Concluded};
use pmbench_host::interrupt;
use pmbench_report::Status;
use pmbench_schema::text::count;
use pmbench_store::Folder;

use super::options::Search;
use super::{conclude, conclude_with, show_unsaved};
use crate::{Outcome, output, progress};

const CHECK_EXAMPLES: &str = "\
The program keeps standard input and output, and the findings go to standard error. It needs no
root, no PM and no rebuild; with -g, findings have files and lines.

Examples:
  pmbench crash check --pm pool -- ./store pool
  echo 'n 1000' | pmbench crash check --pm pool --suppress known.txt -- ./mapcli btree pool";

const APP_EXAMPLES: &str = "\
Examples:
  pmbench init program && pmbench crash app program.toml
  pmbench crash app store.toml --strategy exhaustive --set crash.crashes=3
  pmbench crash app store.toml --strategy random --max-images 1000 --seed 7";

#[derive(Args)]
#[command(after_help = CHECK_EXAMPLES)]
pub(crate) struct CheckArguments {
    /// The file that the program maps as persistent memory; it need not exist yet
    #[arg(long, value_name = "FILE")]
    pm: PathBuf,
    /// Stop the program after this time [default: after 60s without a store, unless its input is a terminal]
    #[arg(long, value_name = "DURATION", value_parser = |text: &str| duration(Duration::from_millis(100)..=Duration::from_secs(365 * 86_400))(text))]
    timeout: Option<Duration>,
    /// A file of findings to accept, with a rule and a place on each line; give it once for each
    #[arg(long, value_name = "FILE")]
    suppress: Vec<PathBuf>,
    /// Also write every event to OUT/trace, for `pmbench crash trace`
    #[arg(long)]
    trace: bool,
    /// The result folder, which must be new or empty [default: results/PROGRAM-TIMESTAMP]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// The program and its arguments
    #[arg(last = true, required = true, value_name = "PROGRAM")]
    command: Vec<OsString>,
}

#[derive(Args)]
#[command(after_help = APP_EXAMPLES)]
pub(crate) struct AppArguments {
    /// The commands to crash, and the one that recovers (`pmbench init program` writes one)
    #[arg(value_name = "TEST.toml")]
    test: PathBuf,
    #[command(flatten)]
    search: Search,
    /// A file of findings to accept, with a rule and a place on each line; give it once for each
    #[arg(long, value_name = "FILE")]
    suppress: Vec<PathBuf>,
}

fn outcome(Concluded { report, obstacle }: Concluded) -> Result<Outcome> {
    let is_cut_short = report.tests.iter().any(|test| test.status == Status::Failed);
    match (obstacle, interrupt::signal().filter(|_| is_cut_short)) {
        (_, Some(signal)) => Ok(Outcome::Interrupted { signal }),
        (Some(obstacle), _) => bail!("{obstacle}"),
        _ => Ok(if report.has_errors() { Outcome::Failed } else { Outcome::Fine }),
    }
}

pub(super) fn check(arguments: &CheckArguments) -> Result<Outcome> {
    let CheckArguments { pm: pool, timeout, suppress: suppressions, trace, out, command } =
        arguments;
    let check = Check { pool, command, timeout: *timeout, suppressions, keeps_trace: *trace };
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
    outcome(concluded)
}

pub(super) fn app(AppArguments { test, search, suppress }: &AppArguments) -> Result<Outcome> {
    let app = App::plan(test, &search.overrides(), suppress)?;
    interrupt::catch()?;
    let out = Folder::claim(search.out.as_deref(), app.name())?;
    let jobs = search.jobs_or_cpus();
    output::status(app.describe());
    let (spinner, images) = (progress::spinner(), AtomicUsize::new(0));
    let show = || spinner.set_message(count(images.fetch_add(1, Relaxed) + 1, "image"));
    let concluded = app.run(&out, jobs, &show);
    spinner.finish_and_clear();
    let concluded = concluded.map_err(|error| show_unsaved(error, output::result))?;
    conclude(&concluded.report, &out)?;
    outcome(concluded)
}
