//! `pmbench account`.

mod show;
mod table;

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum, value_parser};
use pmbench_accounting::{Accountant, Options, Pinning, Scope, Source, parse_period};
use pmbench_host::process::{Child, Role};
use pmbench_host::{Cpus, interrupt};
use pmbench_schema::units::{parse_duration, parse_size};

use crate::{Outcome, output};
use show::Show;

const EXAMPLES: &str = "\
pmbench finds DAX mappings by itself. Counting bytes needs PEBS or IBS; otherwise a timer gives each
thread's share of time on PM.

Examples:
  pmbench account                               the whole machine, as root
  pmbench account --pin 0-1 -- ./database       one program, and what it starts
  pmbench account --watch /dev/shm/pool --pid 4711 --json";

/// How soon the end of the command, or a signal, is noticed.
const PATIENCE: Duration = Duration::from_millis(50);

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct AccountArguments {
    /// Treat this file, or every file in this folder, as PM too; the file need not exist yet
    #[arg(long, value_name = "FILE")]
    watch: Vec<PathBuf>,
    /// Pin the heavy writers of an overloaded device to these CPUs, as in 0-1
    #[arg(long, value_name = "CPUS")]
    pin: Option<Cpus>,
    /// Treat a device as overloaded above this number of heavy writers [default: the number of
    /// --pin CPUs]
    #[arg(long, value_name = "N", requires = "pin")]
    max_writers: Option<usize>,
    /// Also treat a device as overloaded above this many bytes written per second, as in 1.5GiB
    #[arg(long, value_name = "SIZE", requires = "pin", value_parser = bandwidth)]
    max_bandwidth: Option<u64>,
    /// Treat a thread as a heavy writer if writes to a device take at least this share of its CPU
    /// time
    #[arg(long, value_name = "PERCENT", default_value_t = Options::HEAVY_PERCENT, value_parser = value_parser!(u8).range(1..=100))]
    heavy: u8,
    /// Watch only this process, and the processes that it starts from now on
    #[arg(long, value_delimiter = ',', conflicts_with_all = ["command", "all"], value_parser = value_parser!(i32).range(1..))]
    pid: Vec<i32>,
    /// Watch the whole machine, even if a command is given
    #[arg(long)]
    all: bool,
    /// End after this long, as in 10s [default: at Ctrl-C]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, conflicts_with = "command")]
    time: Option<Duration>,
    /// The length of time that each table or JSON line covers
    #[arg(long, value_name = "DURATION", value_parser = interval, default_value = "1s")]
    interval: Duration,
    /// Print JSON lines; the command's output then goes to standard error
    #[arg(long)]
    json: bool,
    /// Publish the counters in this file, as in /dev/shm/pm-counters
    #[arg(long, value_name = "FILE")]
    page: Option<PathBuf>,
    /// The source of the samples: a timer, Intel's PEBS or AMD's IBS
    #[arg(long, value_enum, default_value = "auto")]
    source: SourceChoice,
    /// Sample one in this many stores with PEBS, or one in 16 times as many operations with IBS
    #[arg(long, value_name = "PRIME", default_value_t = Options::PERIOD, value_parser = parse_period)]
    period: u64,
    /// A command to run, without a shell; only it and the processes that it starts are watched
    #[arg(trailing_var_arg = true)]
    command: Vec<String>,
}

#[derive(Clone, Copy, ValueEnum)]
enum SourceChoice {
    Auto,
    Timer,
    Pebs,
    Ibs,
}

fn bandwidth(text: &str) -> Result<u64> {
    let bytes = parse_size(text.strip_suffix("/s").unwrap_or(text))?;
    ensure!(
        bytes > 0,
        "the value must be more than 0; to pin every heavy writer, use --max-writers 0"
    );
    Ok(bytes)
}

fn interval(text: &str) -> Result<Duration> {
    let interval = parse_duration(text)?;
    ensure!((20..=3_600_000).contains(&interval.as_millis()), "the limits are 20 ms to 1 h");
    Ok(interval)
}

impl AccountArguments {
    fn options(&self) -> Options {
        let mut options = Options::new(match (&self.pid[..], &self.command[..]) {
            ([_, ..], _) => Scope::Processes(self.pid.clone()),
            (_, [_, ..]) if !self.all => Scope::Children,
            _ => Scope::Machine,
        });
        options.source = match self.source {
            SourceChoice::Auto => None,
            SourceChoice::Timer => Some(Source::Timer),
            SourceChoice::Pebs => Some(Source::Pebs),
            SourceChoice::Ibs => Some(Source::Ibs),
        };
        options.pinning = self.pin.clone().map(|cpus| {
            let mut pinning = Pinning::to(cpus);
            pinning.threads = self.max_writers.unwrap_or(pinning.threads);
            pinning.bandwidth = self.max_bandwidth;
            pinning
        });
        (options.watch, options.page) = (self.watch.clone(), self.page.clone());
        (options.period, options.heavy_share) = (self.period, f64::from(self.heavy) / 100.0);
        options
    }

    fn spawn(&self) -> Result<Option<Child>> {
        let [program, words @ ..] = &self.command[..] else { return Ok(None) };
        let mut command = Command::new(program);
        if self.json {
            command.stdout(io::stderr());
        }
        if let Some(page) = &self.page {
            command.env("PMBENCH_PAGE", std::path::absolute(page)?);
        }
        Child::spawn(command.args(words), Role::Foreground)
            .map(Some)
            .with_context(|| format!("cannot run {program}"))
    }
}

pub(crate) fn run(arguments: &AccountArguments) -> Result<Outcome> {
    interrupt::catch_all()?;
    let mut show = Show::new(arguments.json, arguments.command.is_empty());
    Accountant::restore_leftovers().iter().try_for_each(|change| show.change(change))?;
    let mut accountant = Accountant::start(&arguments.options())?;
    show.start(&accountant)?;
    let mut child = arguments.spawn()?;

    let followed = follow(arguments, &accountant, &mut show, &mut child);
    let total = accountant.finish();
    let shown = std::iter::from_fn(|| accountant.next_change(Duration::ZERO))
        .try_for_each(|change| show.change(&change))
        .and_then(|()| show.total(&total));
    if total.devices.is_empty() {
        output::warning(
            "no access to PM was sampled; a file that is not on DAX needs --watch FILE",
        );
    }
    for missing in arguments.watch.iter().filter(|path| !path.exists() && total.devices.is_empty())
    {
        output::warning(format_args!("{} does not exist", missing.display()));
    }
    // The command is the user's work, and goes on even if nobody reads us.
    let status = child.map(await_end).transpose()?;
    followed.and(shown)?;
    Ok(match (status, interrupt::signal()) {
        (Some(_), Some(signal)) => Outcome::Interrupted { signal },
        (Some(Some(status)), None) if !status.success() => {
            let how = status.signal().map_or("failed", |_| "was killed");
            output::error(format_args!("the command {how} ({status})"));
            Outcome::Failed
        }
        _ => Outcome::Fine,
    })
}

fn follow(
    arguments: &AccountArguments,
    accountant: &Accountant,
    show: &mut Show,
    child: &mut Option<Child>,
) -> Result<()> {
    let (start, mut due) = (Instant::now(), arguments.interval);
    let limit = arguments.time.unwrap_or(Duration::MAX);
    loop {
        let has_ended = match child {
            Some(child) => child.try_wait()?.is_some(),
            None => {
                !show.is_read()
                    || start.elapsed() >= limit
                    || accountant.has_outlived_its_processes()
            }
        };
        if has_ended || interrupt::is_requested() {
            return show.last_interval(&accountant.interval());
        }
        if start.elapsed() >= due {
            show.interval(&accountant.interval())?;
            due = (due + arguments.interval).max(start.elapsed() + arguments.interval / 2);
        }
        let wait = due.min(limit).saturating_sub(start.elapsed()).min(PATIENCE);
        accountant.next_change(wait).iter().try_for_each(|change| show.change(change))?;
    }
}

/// None after an interrupt.
fn await_end(mut child: Child) -> Result<Option<ExitStatus>> {
    match child.wait(Duration::MAX) {
        Err(_) if interrupt::is_requested() => Ok(None),
        status => status.map(Some),
    }
}
