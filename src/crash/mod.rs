//! `pmbench crash`.

mod fs;
mod fuzz;
mod options;
mod program;
mod replay;
mod trace;

use std::path::Path;

use anyhow::Result;
use clap::Subcommand;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use pmbench_host::interrupt;
use pmbench_schema::replace_file;
use pmbench_tester::report::Report;

use crate::{Outcome, output};
pub(crate) use fs::merge;

#[derive(Subcommand)]
pub(crate) enum CrashCommand {
    /// Crash-test a file system in a virtual machine
    Fs(fs::FsArguments),
    /// Check one run of a program for missing and needless flushes, fences and logs
    Check(program::CheckArguments),
    /// Crash-test a program together with its recovery
    App(program::AppArguments),
    /// Find the inputs that expose a program's faults
    Fuzz(fuzz::FuzzArguments),
    /// Reproduce one finding, with its diff and its stacks
    Replay(replay::ReplayArguments),
    /// Print, filter and explain a trace
    Trace(trace::TraceArguments),
    /// Write each distinct crash image of a trace to OUT/*.img
    Images(trace::ImagesArguments),
}

pub(crate) fn run(command: &CrashCommand) -> Result<Outcome> {
    match command {
        CrashCommand::Fs(arguments) => fs::test(arguments),
        CrashCommand::Check(arguments) => program::check(arguments),
        CrashCommand::App(arguments) => program::app(arguments),
        CrashCommand::Fuzz(arguments) => fuzz::fuzz(arguments),
        CrashCommand::Replay(arguments) => replay::replay(arguments),
        CrashCommand::Trace(arguments) => trace::show(arguments),
        CrashCommand::Images(arguments) => trace::images(arguments),
    }
}

/// An interrupt ends the guests or programs, and so shows as an error first.
fn unless_interrupted<T>(
    result: Result<T>,
    then: impl FnOnce(T) -> Result<Outcome>,
) -> Result<Outcome> {
    match (result, interrupt::signal()) {
        (Err(_), Some(signal)) => {
            output::status("Interrupted.");
            Ok(Outcome::Interrupted { signal })
        }
        (result, _) => then(result?),
    }
}

/// Writes the report's files, and gives its text.
fn summary(report: &Report, folder: &Path) -> Result<String> {
    let mut svg = None;
    if !report.progress.is_empty() {
        std::fs::create_dir_all(folder.join("figures"))?;
        for (ending, contents) in pmbench_analysis::coverage_figure(&report.name, &report.progress)?
        {
            replace_file(&folder.join(format!("figures/coverage.{ending}")), &contents)?;
            svg = svg.or((ending == "svg").then_some(contents));
        }
    }
    report.write(folder, svg.as_deref())?;
    output::status("");
    Ok(format!("{}\n\nReport: {}", report.terminal(folder), folder.join("report.html").display()))
}

fn conclude(report: &Report, folder: &Path) -> Result<()> {
    output::result(summary(report, folder)?)
}

/// `pmbench report`, if the folder is that of a crash test.
pub(crate) fn rebuild_report(folder: &Path) -> Option<Result<()>> {
    let report = pmbench_crash_fs::stored_report(folder)
        .or_else(|| pmbench_crash_program::stored_report(folder));
    report.map(|report| conclude(&report?, folder))
}

/// For an enum of a crate that does not know clap.
fn one_of<T: Copy + Send + Sync + 'static>(
    all: &'static [T],
    name: fn(T) -> &'static str,
) -> impl TypedValueParser<Value = T> {
    let find =
        move |text: String| all.iter().copied().find(|&it| name(it) == text).ok_or("unknown value");
    PossibleValuesParser::new(all.iter().map(|&it| name(it))).try_map(find)
}
