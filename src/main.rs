//! The `pmbench` command: it parses the arguments, calls the other crates, and prints.
//!
//! # Invariants
//!
//! - No measuring or judging happens here. Only this crate prints, and only `main` chooses the exit
//!   status.
//! - The doc comments of the arguments are the `--help` text, from which the man pages and
//!   `docs/reference/commands.md` are generated.
//! - A shard's command line is rebuilt from what clap has parsed, so a new option reaches the
//!   shards by itself.

mod account;
mod again;
mod c_library;
mod cli;
mod cluster;
mod compare;
mod crash;
mod doctor;
mod init;
mod install;
mod logging;
mod measure;
mod merge;
mod meter;
mod output;
mod presentation;
mod progress;
mod rehearsal;
mod report;
mod session;
mod sweep;
mod verify;

use std::process::ExitCode;

use clap::Parser;
use pmbench_host::interrupt;
use pmbench_host::process::{Supervisor, watchdog_main};
use pmbench_runner::Ending;

use cli::{Cli, Command};

/// How a command ended, unless it could not start. That is an error, and status 2.
enum Outcome {
    Fine,
    Failed,
    Interrupted { signal: u8 },
}

impl From<Ending> for Outcome {
    fn from(ending: Ending) -> Self {
        match ending {
            Ending::Complete => Self::Fine,
            Ending::Interrupted { signal } => Self::Interrupted { signal },
        }
    }
}

fn main() -> ExitCode {
    let Cli { verbose, command } = Cli::parse();
    logging::start(verbose);
    // pmbench's own parts are supervised by the pmbench that has started them, or by their guest.
    let is_part =
        matches!(command, Command::Guest | Command::Worker { .. } | Command::Watchdog { .. });
    let _supervisor = (!is_part).then(Supervisor::start);
    let outcome = match command {
        Command::Init { name } => init::run(name),
        Command::Doctor(arguments) => doctor::run(&arguments),
        Command::Sweep(arguments) => sweep::run(&arguments),
        Command::Measure(arguments) => measure::run(&arguments),
        Command::Report(arguments) => report::run(&arguments),
        Command::Compare(arguments) => compare::run(&arguments),
        Command::Merge(arguments) => merge::run(&arguments),
        Command::Account(arguments) => account::run(&arguments),
        Command::Meter(command) => meter::run(command),
        Command::Crash(command) => crash::run(&command),
        Command::Setup { series } => install::setup(series.as_deref()),
        Command::Completions { shell } => install::completions(shell),
        Command::Manual { out } => install::manual(out.as_deref()),
        Command::Guest => rehearsal::in_guest(),
        Command::Worker { jobs } => pmbench_runner::worker_main(jobs),
        Command::Watchdog { mark } => watchdog_main(mark),
    };
    ExitCode::from(match outcome {
        Ok(Outcome::Fine) => 0,
        Ok(Outcome::Failed) => 1,
        Ok(Outcome::Interrupted { signal }) => 128 + signal,
        // An interrupt ends whatever is being waited for, and so shows as an error first.
        Err(_) if let Some(signal) = interrupt::signal() => {
            output::status("Interrupted.");
            128 + signal
        }
        Err(error) => {
            output::error(format_args!("{error:#}"));
            2
        }
    })
}
