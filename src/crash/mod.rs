//! `pmbench crash`.

mod accepted;
mod app;
mod check;
mod fs;
mod fuzz;
mod options;
mod replay;
mod trace;

use std::path::Path;

use anyhow::{Error, Result};
use clap::Subcommand;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use pmbench_analysis::{Covered, coverage_figure};
use pmbench_report::Report;
use pmbench_schema::replace_file;
use pmbench_store::{Kind, Unsaved};

use crate::{Outcome, output};
pub(crate) use app::merge as merge_program;
pub(crate) use fs::merge;

#[derive(Subcommand)]
pub(crate) enum CrashCommand {
    /// Crash-test a file system in a virtual machine
    Fs(fs::FsArguments),
    /// Check one run of a PM program for missing or needless flushes, fences and logging
    Check(check::CheckArguments),
    /// Crash-test a program together with its recovery, on mapped PM or on a real file system
    App(app::AppArguments),
    /// Fuzz a PM program, to find the inputs that expose its crash-consistency faults
    Fuzz(fuzz::FuzzArguments),
    /// Reproduce one finding, with the difference in state and the call stacks
    Replay(replay::ReplayArguments),
    /// Print, filter and explain a trace
    Trace(trace::TraceArguments),
    /// Write each distinct crash image of a trace to OUT/*.img
    Images(trace::ImagesArguments),
}

pub(crate) fn run(command: &CrashCommand) -> Result<Outcome> {
    match command {
        CrashCommand::Fs(arguments) => fs::test(arguments),
        CrashCommand::Check(arguments) => check::check(arguments),
        CrashCommand::App(arguments) => app::test(arguments),
        CrashCommand::Fuzz(arguments) => fuzz::fuzz(arguments),
        CrashCommand::Replay(arguments) => replay::replay(arguments),
        CrashCommand::Trace(arguments) => trace::show(arguments),
        CrashCommand::Images(arguments) => trace::images(arguments),
    }
}

/// Writes the report's files and shows the findings, the latter even if the disk is full.
fn conclude_with(report: &Report, folder: &Path, print: fn(String) -> Result<()>) -> Result<()> {
    let written = write_files(report, folder);
    output::status("");
    if written.is_err() {
        let _ = print(report.terminal_without_files());
        return written;
    }
    let page = folder.join("report.html");
    print(format!("{}\n\nReport: {}", report.terminal(folder), page.display()))
}

fn conclude(report: &Report, folder: &Path) -> Result<()> {
    conclude_with(report, folder, output::result)
}

fn write_files(report: &Report, folder: &Path) -> Result<()> {
    let mut svg = None;
    if !report.progress.is_empty() {
        std::fs::create_dir_all(folder.join("figures"))?;
        let subject = if report.fuzzed.is_some() { Covered::FileSystem } else { Covered::Program };
        for (ending, contents) in coverage_figure(&report.name, subject, &report.progress)? {
            replace_file(&folder.join(format!("figures/coverage.{ending}")), &contents)?;
            svg = svg.or((ending == "svg").then_some(contents));
        }
    }
    report.write(folder, svg.as_deref())
}

/// Shows the findings that an error carries, which no file has.
fn show_unsaved(error: Error, print: fn(String) -> Result<()>) -> Error {
    match error.downcast::<Unsaved<Report>>() {
        Ok(Unsaved { result, cause }) => {
            output::status("");
            let _ = print(result.terminal_without_files());
            cause
        }
        Err(error) => error,
    }
}

/// `pmbench report`, if the folder is that of a crash test.
pub(crate) fn rebuild_report(folder: &Path) -> Option<Result<()>> {
    let report = match Kind::of(folder)? {
        Kind::Sweep => return None,
        Kind::Campaign => pmbench_crash_fs::stored_report(folder),
        Kind::Program | Kind::Corpus => pmbench_crash_program::stored_report(folder),
    };
    Some(report.and_then(|report| conclude(&report, folder)))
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
