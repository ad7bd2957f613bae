//! `pmbench doctor`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use pmbench_crash_fs::{Campaign, Request};
use pmbench_crash_guest::{TracingQemu, is_config};
use pmbench_crash_program::{App, is_test_file, try_tracer};
use pmbench_runner::{Check, Choice, Config, GUEST_TOPIC, Options, examine_machine};

use crate::{Outcome, output, session, verify};

pub(crate) const EXAMPLES: &str = "\
Examples:
  pmbench doctor nova.toml
  pmbench doctor --verify lab.toml

With --verify, the exit status is 1 if a check fails.";

#[derive(Args)]
pub(crate) struct Arguments {
    /// Also check this config or job file against the machine
    config: Option<PathBuf>,
    #[command(flatten)]
    verify: verify::Arguments,
}

pub(crate) fn run(Arguments { config, verify }: &Arguments) -> Result<Outcome> {
    if verify.is_asked_for() {
        return verify::run(verify, config.as_deref(), all_checks);
    }
    examine(config.as_deref())
}

/// What the machine lacks is a finding, not a failure, unless the config can run nothing.
fn examine(config: Option<&Path>) -> Result<Outcome> {
    let crash_test = config.filter(|path| is_config(path));
    let program_test = config.filter(|path| is_test_file(path));
    let sweep = config.filter(|_| crash_test.or(program_test).is_none());
    let config = sweep.map(|path| Config::load(path, None, &[], false)).transpose()?;
    let checks = all_checks();
    let width = checks.iter().map(|check| check.topic.chars().count()).max().unwrap_or(0);
    for check in checks {
        let (verdict, text) = match &check.outcome {
            Ok(text) => ("yes", text),
            Err(text) => ("no", text),
        };
        output::result(format_args!("{:width$}  {verdict:3}  {text}", check.topic))?;
    }
    if let Some(config) = config {
        let options = Options { dry_run: true, ..Options::default() };
        let Choice { config, objection } = Choice::new(config, &options, false)?;
        output::result("")?;
        if let Some(original) = config.stands_in_for() {
            output::result(session::announce_stand_in(original))?;
        }
        let (plan, _) = session::plan(config, &options)?;
        output::result(session::overview(&plan))?;
        if let Some(objection) = objection {
            output::result(format_args!("  note: {objection}"))?;
        }
        plan.check(false)?;
    }
    if let Some(config) = crash_test {
        let campaign = Campaign::plan(&Request {
            config,
            overrides: &[],
            tests: &[],
            ace: None,
            shard: None,
        })?;
        output::result(format_args!("\n{}", campaign.describe()))?;
    }
    if let Some(test) = program_test {
        output::result(format_args!("\n{}", App::plan(test, &[], &[])?.describe()))?;
    }
    Ok(Outcome::Fine)
}

/// The runner's checks, with those of the crash tests after the one for guests.
fn all_checks() -> Vec<Check> {
    let mut checks = examine_machine();
    let guest = checks.iter().position(|check| check.topic == GUEST_TOPIC).unwrap_or_default();
    let in_guest = checks[guest].outcome.clone().and_then(|_| {
        let TracingQemu { version, interface, .. } =
            TracingQemu::find().map_err(|error| format!("{error:#}"))?;
        Ok(format!("QEMU {version} can trace, by version {interface} of its plugin interface"))
    });
    let natively = try_tracer().map(|()| "the tracer works: it has traced a shell".into());
    let of_crash_tests = [
        Check { topic: "crash fs".into(), outcome: in_guest },
        Check {
            topic: "crash check, app, fuzz".into(),
            outcome: natively.map_err(|error| format!("{error:#}")),
        },
    ];
    checks.splice(guest + 1..guest + 1, of_crash_tests);
    checks
}
