//! `pmbench doctor`.

use std::path::Path;

use anyhow::Result;
use pmbench_crash_fs::{Campaign, Request, is_config};
use pmbench_runner::{Config, Options, examine_machine};

use crate::{Outcome, output, session};

/// What the machine lacks is a finding, not a failure, unless the config can run nothing.
pub(crate) fn run(config: Option<&Path>) -> Result<Outcome> {
    let crash_test = config.filter(|path| is_config(path));
    let sweep = config.filter(|_| crash_test.is_none());
    let config = sweep.map(|path| Config::load(path, None, &[], false)).transpose()?;
    let checks = examine_machine();
    let width = checks.iter().map(|check| check.topic.chars().count()).max().unwrap_or(0);
    for check in checks {
        let (verdict, text) = match &check.outcome {
            Ok(text) => ("yes", text),
            Err(text) => ("no", text),
        };
        output::result(format_args!("{:width$}  {verdict:3}  {text}", check.topic))?;
    }
    if let Some(config) = config {
        let (plan, _) = session::plan(config, &Options { dry_run: true, ..Options::default() })?;
        output::result(format_args!("\n{}", session::overview(&plan)))?;
        plan.check(false)?;
    }
    if let Some(config) = crash_test {
        let campaign = Campaign::plan(&Request { config, overrides: &[], tests: &[], ace: None })?;
        output::result(format_args!("\n{}", campaign.describe()))?;
    }
    Ok(Outcome::Fine)
}
