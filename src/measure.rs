//! `pmbench measure`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use pmbench_runner::{Bytes, Config, Options};
use pmbench_schema::units::parse_size;

use crate::progress::Progress;
use crate::{Outcome, session};

const EXAMPLES: &str = "\
Without --bytes, the bytes come from fio's JSON output if there is any, or else from the kernel's
I/O counters, which cannot see mapped memory. The summary names the source.

Examples:
  pmbench measure -- dd if=/dev/zero of=/mnt/pm/file bs=1M count=4096 conv=fsync
  pmbench measure --config meters.toml --bytes 10GiB -- ./fill-database
  pmbench measure --set sweep.repetitions=5 -- fio --output-format=json job.fio";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct MeasureArguments {
    /// Take the [sweep] and [[collector]] tables from this TOML config
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The amount of data that the command reads or writes, as in 10GiB
    #[arg(long, value_name = "SIZE", value_parser = positive_size)]
    bytes: Option<u64>,
    /// Take the bytes from the kernel's counters, in this direction [default: the direction with
    /// more bytes]
    #[arg(long, value_enum, conflicts_with = "bytes")]
    count: Option<Direction>,
    /// The result folder, which must be new or empty [default: results/NAME-TIMESTAMP]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Change a key of the config, as in sweep.idle=2s or name=fill
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Fail if a collector is unavailable, instead of skipping it
    #[arg(long)]
    strict: bool,
    /// The program to measure and its arguments, which are run without a shell
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<String>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Direction {
    Read,
    Written,
    Both,
}

fn positive_size(text: &str) -> Result<u64> {
    let bytes = parse_size(text)?;
    ensure!(bytes > 0, "no cost can be divided by 0 bytes; leave the option out");
    Ok(bytes)
}

pub(crate) fn run(arguments: &MeasureArguments) -> Result<Outcome> {
    let bytes = match arguments.count {
        Some(Direction::Read) => Bytes::Read,
        Some(Direction::Written) => Bytes::Written,
        Some(Direction::Both) => Bytes::ReadAndWritten,
        None => arguments.bytes.map_or(Bytes::Found, Bytes::Given),
    };
    let config = Config::for_command(
        &arguments.command,
        bytes,
        arguments.config.as_deref(),
        &arguments.set,
    )?;
    let (sweep, shown) =
        session::plan(config, &Options { out: arguments.out.clone(), ..Options::default() })?;
    shown.check_fonts()?;
    session::carry_out((sweep, shown), arguments.strict, Progress::plain(), |_| {})
}
