//! `pmbench crash fuzz`.

use std::cell::Cell;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;
use pmbench_config::values::size;
use pmbench_crash_program::{Concluded, Counts, Fuzz, Limits};
use pmbench_host::interrupt;
use pmbench_schema::text::count;
use pmbench_schema::units::format_size_roughly;
use pmbench_store::{Folder, Kind};

use super::accepted::{Accepted, write_baseline};
use super::options::{Search, time_limit};
use super::{conclude, show_unsaved};
use crate::{Outcome, output, progress};

const EXAMPLES: &str = "\
The test file needs a [fuzz] table, with `seeds`, and with `command` unless the inputs go to the
socket of its [server]. Ctrl-C ends early, with the report.

Examples:
  pmbench crash fuzz store.toml --time 10min
  pmbench crash fuzz store.toml --time 8h --resume --disk 4GiB
  pmbench crash replay results/store-TIMESTAMP case-12";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct FuzzArguments {
    /// The test file, with the program, its seed inputs and its recovery (`pmbench init program`
    /// writes one)
    #[arg(value_name = "TEST.toml")]
    test: PathBuf,
    /// Fuzz for this long, as in 10min; with --resume, fuzz for this much longer
    #[arg(long, value_name = "DURATION", value_parser = time_limit)]
    time: Duration,
    /// End the fuzzing as soon as an error is found and minimized
    #[arg(long)]
    until_error: bool,
    /// The most disk space that the fuzzer's corpus may take
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = |text: &str| size(1 << 14..=u64::MAX)(text))]
    disk: u64,
    /// Continue an earlier corpus: the corpus in --out, or else the latest of this name in results/
    #[arg(long)]
    resume: bool,
    #[command(flatten)]
    search: Search,
    #[command(flatten)]
    accepted: Accepted,
}

fn status(counts: &Counts) -> String {
    let counted = |number: u64, noun| count(number as usize, noun);
    format!(
        "{:.0} s: {} ({:.0}/s), {}, {}, {} in {}, {}",
        counts.seconds,
        counted(counts.runs, "run"),
        counts.runs as f64 / counts.seconds,
        counted(counts.pm_paths, "PM path"),
        counted(counts.cases, "case"),
        counted(counts.images, "image"),
        format_size_roughly(counts.bytes),
        counted(counts.errors, "error")
    )
}

pub(super) fn fuzz(arguments: &FuzzArguments) -> Result<Outcome> {
    let FuzzArguments { test, time, until_error, disk, resume, search, accepted } = arguments;
    let fuzz = Fuzz::plan(test, &search.overrides(), &accepted.suppress)?;
    let baseline = accepted.plan_baseline()?;
    interrupt::catch()?;
    let out = Folder::open(Kind::Corpus, search.out.as_deref(), fuzz.name(), *resume)?;
    let limits = Limits {
        time: *time,
        jobs: search.jobs_or_cpus(),
        disk_bytes: *disk,
        ends_at_error: *until_error,
    };
    output::status(format_args!("{}, on {}", fuzz.describe(), count(limits.jobs, "CPU")));
    let (spinner, logged) = (progress::spinner(), Cell::new(f64::NEG_INFINITY));
    let show = |counts: &Counts| {
        spinner.set_message(status(counts));
        if spinner.is_hidden()
            && counts.seconds - logged.get() >= progress::LOG_INTERVAL.as_secs_f64()
        {
            logged.set(counts.seconds);
            output::status(status(counts));
        }
    };
    let concluded = fuzz.run(&out, &limits, &show);
    spinner.finish_and_clear();
    let Concluded { report, obstacle } =
        concluded.map_err(|error| show_unsaved(error, output::result))?;
    conclude(&report, &out)?;
    write_baseline(baseline, &report)?;
    match (obstacle, interrupt::signal()) {
        (Some(obstacle), _) => bail!("the fuzzing has ended early: {obstacle}"),
        (_, Some(signal)) => Ok(Outcome::Interrupted { signal }),
        _ => Ok(if report.has_errors() { Outcome::Failed } else { Outcome::Fine }),
    }
}
