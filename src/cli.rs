//! The commands and their options.

use std::path::PathBuf;

use clap::{ArgAction, Args, Parser, Subcommand};

use crate::account::AccountArguments;
use crate::cluster::Cluster;
use crate::compare::CompareArguments;
use crate::crash::CrashCommand;
use crate::init::BuiltIn;
use crate::measure::MeasureArguments;
use crate::merge::MergeArguments;
use crate::meter::MeterCommand;
use crate::report::ReportArguments;

const TASKS: &str = "\
First steps:
  pmbench doctor                        show what this machine can measure and test
  pmbench init                          write the example config quick.toml
  pmbench sweep quick.toml              measure that config in under a minute, without root
  pmbench sweep job.fio                 measure a fio job file
  pmbench measure -- COMMAND            measure any command
  pmbench report DIR                    draw a result folder's figures and tables for a paper
  pmbench crash check --pm FILE -- CMD  find missing flushes and fences in a PM program
  pmbench setup                         get QEMU and a kernel for the next two commands
  pmbench crash fs ext4-nvme            crash-test a file system
  pmbench crash app TEST --on xfs-nvme  crash-test a program on a file system

Exit status: 0 if nothing is wrong; 1 if a run or a regression gate failed, or a finding is an
error; 2 for bad usage or input, or if nothing could run; 128+N if signal N stopped the command.";

const SWEEP_EXAMPLES: &str = "\
Examples:
  pmbench sweep quick.toml --set workload.bs=4k,64k --set target.tmpfs.engine=nt
  pmbench sweep nova.toml             (without PM: its stand-in, on emulated Optane)
  pmbench sweep nova.toml --dry-run
  pmbench sweep nova.toml --vm --quick
  pmbench sweep nova.toml --format-device /dev/pmem0 --out results/nova
  pmbench sweep nova.toml --executor slurm --shards 3 --sbatch=--partition=pm
  pmbench sweep databases.toml --format-device /dev/nvme1n1
  pmbench sweep databases.toml --resume --extend --set workload.parameters.threads=1,2,4,8
  pmbench sweep job.fio --config meters.toml --set workload.numjobs=1,2,4";

/// Measure what a storage stack costs, and test whether it survives a power failure
#[derive(Parser)]
#[command(name = "pmbench", version, after_help = TASKS, max_term_width = 100)]
pub(crate) struct Cli {
    /// Log on standard error what pmbench starts, waits for and decides; -vv logs more
    #[arg(short, long, action = ArgAction::Count, global = true, display_order = 1000, help_heading = "Debugging")]
    pub(crate) verbose: u8,
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Write an example config, or another built-in file, to the current folder
    Init {
        /// The built-in config or file to write
        #[arg(value_enum, default_value = "quick")]
        name: BuiltIn,
    },
    /// Show what this machine can measure and test, and how to get what it lacks
    #[command(after_help = crate::doctor::EXAMPLES)]
    Doctor(crate::doctor::Arguments),
    /// Measure the workloads of a config or a fio job file, and write the results and their report
    #[command(after_help = SWEEP_EXAMPLES)]
    Sweep(SweepArguments),
    /// Measure the CPU time and the energy that one command costs, per GiB
    Measure(MeasureArguments),
    /// Make tables, figures and an HTML page from a result folder or from fio's JSON output
    Report(ReportArguments),
    /// Compare targets or result folders: ratios with 95% intervals, the best target, and overload
    Compare(CompareArguments),
    /// Merge the result folders of several shards or hosts into one
    Merge(MergeArguments),
    /// Show which threads access mapped persistent memory (PM), and pin heavy writers to a few CPUs
    Account(AccountArguments),
    /// Watch a power meter, relay one over TCP, or simulate one
    #[command(subcommand)]
    Meter(MeterCommand),
    /// Test whether a file system or a program survives a power failure, and explain each fault
    #[command(subcommand)]
    Crash(CrashCommand),
    /// Get QEMU and a kernel for the commands that use a guest (on Debian, through apt and sudo)
    Setup {
        /// The Linux series to get, as in 6.12 [default: the series of this Debian release]
        #[arg(value_parser = crate::install::series)]
        series: Option<String>,
    },
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(pmbench completions bash)")]
    Completions {
        /// The shell that the script is for
        shell: clap_complete::Shell,
    },
    /// Print the man page, or write the man pages of all commands to a folder
    #[command(after_help = "Example:\n  pmbench manual --out ~/.local/share/man/man1")]
    Manual {
        /// Write a man page for each command to this folder
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
    },
    #[command(name = pmbench_runner::WORKER_COMMAND, hide = true)]
    Worker { jobs: u32 },
    #[command(name = pmbench_runner::GUEST_COMMAND, hide = true)]
    Guest,
    #[command(name = pmbench_host::process::WATCHDOG_COMMAND, hide = true)]
    Watchdog { mark: u64 },
}

#[derive(Args)]
pub(crate) struct SweepArguments {
    /// A TOML config (`pmbench init` writes one) or a fio job file
    pub(crate) config: PathBuf,
    /// Take the [sweep] and [[collector]] tables for a fio job file from this TOML config
    #[arg(long = "config", value_name = "FILE")]
    pub(crate) settings: Option<PathBuf>,
    /// The result folder, which must be new or empty [default: results/NAME-TIMESTAMP]
    #[arg(long, value_name = "DIR")]
    pub(crate) out: Option<PathBuf>,
    /// Change a key of the config, as in workload.numjobs=2 or target.NAME.engine=psync
    #[arg(long, value_name = "KEY=VALUE")]
    pub(crate) set: Vec<String>,
    /// Print the planned runs, their duration and what would be skipped, and run nothing
    #[arg(long)]
    pub(crate) dry_run: bool,
    /// Try the config with sub-second runs and one repetition; the results are marked `quick`
    #[arg(long)]
    pub(crate) quick: bool,
    /// Clean up after an interrupted sweep, and do its missing runs: the sweep in --out, or else
    /// the latest sweep of this name in results/
    #[arg(long)]
    pub(crate) resume: bool,
    /// With --resume, accept a config with more targets, values or repetitions, and do only the new
    /// runs
    #[arg(long, requires = "resume")]
    pub(crate) extend: bool,
    /// With --resume, repeat the runs that have failed
    #[arg(long, requires = "resume")]
    pub(crate) retry_failed: bool,
    /// Fail if a target, placement or collector is unavailable, instead of skipping it or running
    /// the config's stand-in
    #[arg(long)]
    pub(crate) strict: bool,
    /// Allow the sweep to DESTROY everything on this device; give it once for each device
    #[arg(long, value_name = "DEVICE")]
    pub(crate) format_device: Vec<PathBuf>,
    /// Rehearse the config in a QEMU guest with two NUMA nodes and emulated devices; no device of
    /// this machine is touched
    #[arg(long)]
    pub(crate) vm: bool,
    #[command(flatten)]
    pub(crate) cluster: Cluster,
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_definition_is_consistent() {
        super::Cli::command().debug_assert();
    }
}
