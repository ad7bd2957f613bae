//! `pmbench crash`.

mod fs;
mod trace;

use anyhow::Result;
use clap::Subcommand;
use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::Outcome;

pub(crate) use fs::rebuild_report;

#[derive(Subcommand)]
pub(crate) enum CrashCommand {
    /// Crash-test a file system in a virtual machine
    Fs(fs::FsArguments),
    /// Reproduce one finding in a clean guest, with its diff and its stacks
    Replay(fs::ReplayArguments),
    /// Print, filter and explain a trace
    Trace(trace::TraceArguments),
    /// Write each distinct crash image of a trace to OUT/*.img
    Images(trace::ImagesArguments),
}

pub(crate) fn run(command: &CrashCommand) -> Result<Outcome> {
    match command {
        CrashCommand::Fs(arguments) => fs::test(arguments),
        CrashCommand::Replay(arguments) => fs::replay(arguments),
        CrashCommand::Trace(arguments) => trace::show(arguments),
        CrashCommand::Images(arguments) => trace::images(arguments),
    }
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
