//! `pmbench doctor --verify`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use pmbench_runner::{Check, Part, Verdict, Verifier};
use pmbench_schema::text::count;
use pmbench_schema::units::{format_duration, parse_duration};
use pmbench_store::{Folder, write_json};

use crate::{Outcome, output};

const FILE: &str = "verification.json";

#[derive(Args)]
#[group(id = "verifying")]
#[command(next_help_heading = "Testing the sensors")]
pub(crate) struct Arguments {
    /// Check the sensors and the targets of CONFIG, or of this machine, against known loads
    #[arg(long)]
    verify: bool,
    /// The length of the stepped load that checks the meters; a slow BMC needs 10min
    #[arg(long, value_name = "DURATION", value_parser = time, default_value = "48s", requires = "verify")]
    time: Duration,
    /// Change a key of the config, as in collector.pdu.interval=1s
    #[arg(long, value_name = "KEY=VALUE", requires = "verify")]
    set: Vec<String>,
    /// Allow a target to DESTROY everything on this device; give it once for each device
    #[arg(long, value_name = "DEVICE", requires = "verify")]
    format_device: Vec<PathBuf>,
    /// A new or empty folder for verification.json, which can be attached to a bug report [default:
    /// results/verify-TIMESTAMP]
    #[arg(long, value_name = "DIR", requires = "verify")]
    out: Option<PathBuf>,
}

fn time(text: &str) -> Result<Duration> {
    let time = parse_duration(text)?;
    ensure!((6..=7200).contains(&time.as_secs()), "the limits are 6 s to 2 h");
    Ok(time)
}

impl Arguments {
    pub(crate) fn is_asked_for(&self) -> bool {
        self.verify
    }
}

/// `checks` gives the lines of a plain `doctor`.
pub(crate) fn run(
    arguments: &Arguments,
    config: Option<&Path>,
    checks: fn() -> Vec<Check>,
) -> Result<Outcome> {
    let verifier = Verifier::open(config, &arguments.set, &arguments.format_device)?;
    let folder = Folder::claim(arguments.out.as_deref(), "verify")?;
    output::status(format_args!(
        "Keeping the CPUs busy in steps for {}. Leave the machine idle meanwhile.",
        format_duration(arguments.time)
    ));
    let verification = verifier.run(arguments.time, &mut |activity| output::status(activity))?;
    let parts = &verification.parts;
    print(parts)?;
    let path = folder.join(FILE);
    write_json(&path, &verification.record(&checks()))?;
    output::result(format_args!(
        "For a bug report, attach {}; the file holds no address and no login.",
        path.display()
    ))?;
    let has_failed = parts.iter().any(|part| part.verdict == Verdict::Fail);
    Ok(if has_failed { Outcome::Failed } else { Outcome::Fine })
}

fn print(parts: &[Part]) -> Result<()> {
    let width = parts.iter().map(|part| part.name.chars().count()).max().unwrap_or(0);
    for Part { name, verdict, finding, settings } in parts {
        let verdict = match verdict {
            Verdict::Pass => "pass",
            Verdict::Fail => "FAIL",
            Verdict::NotChecked => "-",
        };
        output::result(format_args!("{name:width$}  {verdict:4}  {finding}"))?;
        if !settings.is_empty() {
            output::result(format_args!(
                "{:width$}        use at least: --set {}",
                "",
                settings.join(" --set ")
            ))?;
        }
    }
    let number = |verdict| parts.iter().filter(|part| part.verdict == verdict).count();
    output::result(format_args!(
        "\nOf {}: {} passed, {} failed, {} not checked.",
        count(parts.len(), "part"),
        number(Verdict::Pass),
        number(Verdict::Fail),
        number(Verdict::NotChecked)
    ))
}
