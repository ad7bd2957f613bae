//! `pmbench meter`.

mod read;
mod serve;
mod simulate;

use std::time::{Duration, Instant};

use anyhow::Result;
use clap::{Args, Subcommand};
use pmbench_host::interrupt;
use pmbench_schema::units::parse_duration;

use crate::Outcome;

#[derive(Subcommand)]
pub(crate) enum MeterCommand {
    /// Show the live power of RAPL, and of the meters that the options or a config name
    Read(read::Arguments),
    /// Relay a Powenetics meter over TCP, so that the measured machine need not read its packets
    Serve(serve::Arguments),
    /// Simulate a meter in its real protocol, and print the [[collector]] table that reads it
    Simulate(simulate::Arguments),
}

pub(crate) fn run(command: MeterCommand) -> Result<Outcome> {
    match command {
        MeterCommand::Read(arguments) => read::run(&arguments),
        MeterCommand::Serve(arguments) => serve::run(&arguments),
        MeterCommand::Simulate(arguments) => simulate::run(&arguments),
    }
}

/// These commands go on until Ctrl-C, which is their normal end.
#[derive(Args)]
struct Lifetime {
    /// End after this long, as in 10s [default: at Ctrl-C]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    time: Option<Duration>,
}

impl Lifetime {
    /// Calls `step` until it returns false, or until the end.
    fn repeat(&self, mut step: impl FnMut() -> Result<bool>) -> Result<()> {
        interrupt::catch()?;
        let start = Instant::now();
        while interrupt::signal().is_none() && self.time.is_none_or(|time| start.elapsed() < time) {
            match step() {
                Ok(true) => {}
                Err(error) if interrupt::signal().is_none() => return Err(error),
                _ => break,
            }
        }
        Ok(())
    }
}
