//! `pmbench meter read`.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;
use pmbench_collectors::Rapl;
use pmbench_runner::Watch;
use pmbench_schema::units::parse_duration;

use super::Lifetime;
use crate::{Outcome, output};

#[derive(Args)]
pub(crate) struct Arguments {
    /// A TOML config whose [[collector]] tables name the meters
    #[arg(conflicts_with = "config")]
    file: Option<PathBuf>,
    /// Take the meters from this TOML config; the same as giving FILE
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Read the Powenetics meter on this serial port
    #[arg(long, value_name = "DEVICE", conflicts_with = "tcp")]
    serial: Option<String>,
    /// Read the Powenetics meter that `pmbench meter serve` relays at this address
    #[arg(long, value_name = "HOST:PORT")]
    tcp: Option<String>,
    /// Read the PDU, BMC or smart plug at this URL
    #[arg(long)]
    url: Option<String>,
    /// The protocol of the meter at --url: redfish, shelly, tasmota or json
    #[arg(long, requires = "url", default_value = "redfish")]
    protocol: String,
    /// Set any other key of a collector, as in collector.pdu.password_env=PDU_PASSWORD
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Print the mean power over each interval of this length
    #[arg(long, value_name = "DURATION", value_parser = period, default_value = "1s")]
    interval: Duration,
    /// Also show the power of each Powenetics rail and each RAPL zone
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    lifetime: Lifetime,
}

fn period(text: &str) -> Result<Duration> {
    let period = parse_duration(text)?;
    ensure!((100..=3_600_000).contains(&period.as_millis()), "the limits are 100 ms to 1 h");
    Ok(period)
}

pub(super) fn run(arguments: &Arguments) -> Result<Outcome> {
    let protocol = arguments.url.as_ref().map(|_| arguments.protocol.clone());
    let named = [
        ("powenetics.serial", &arguments.serial),
        ("powenetics.tcp", &arguments.tcp),
        ("pdu.url", &arguments.url),
        ("pdu.protocol", &protocol),
    ];
    let named = named
        .iter()
        .filter_map(|(key, value)| Some(format!("collector.{key}={}", value.as_ref()?)));
    let overrides: Vec<_> = named.chain(arguments.set.iter().cloned()).collect();
    let mut watch = Watch::open(
        arguments.file.as_deref().or(arguments.config.as_deref()),
        &overrides,
        arguments.interval,
    )?;
    for skip in watch.skipped().iter().filter(|skip| skip.name != Rapl::NAME) {
        output::warning(format_args!("{}: {}", skip.name, skip.reason));
    }

    let (start, mut earlier_causes) = (Instant::now(), Vec::new());
    arguments.lifetime.repeat(|| {
        let mut domains = watch.read()?;
        domains.retain(|(domain, _)| arguments.all || !domain.name.contains('/'));
        let mut causes: Vec<_> =
            domains.iter().filter_map(|(_, watts)| watts.clone().err()).collect();
        causes.dedup();
        causes.iter().filter(|_| earlier_causes.is_empty()).for_each(output::warning);
        earlier_causes = causes;

        let mut line = format!("{:7.1} s", start.elapsed().as_secs_f64());
        for (domain, watts) in &domains {
            let watts = watts.as_ref().map_or("-".into(), |watts| format!("{watts:.1} W"));
            let is_part = domain.name.contains('/');
            let mark = if domain.simulated && !is_part { " (simulated)" } else { "" };
            line += &match arguments.all {
                true => format!("\n  {:32}{watts:>9}{mark}", domain.name),
                false => format!("   {} {watts:>8}{mark}", domain.name),
            };
        }
        output::is_read(line)
    })?;
    Ok(Outcome::Fine)
}
