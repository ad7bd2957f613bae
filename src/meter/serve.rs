//! `pmbench meter serve`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use pmbench_collectors::powenetics::{self, RELAY_PORT, Relay};
use pmbench_host::interrupt;

use super::Lifetime;
use crate::{Outcome, output};

#[derive(Args)]
pub(crate) struct Arguments {
    /// The serial port of the Powenetics meter
    #[arg(long, value_name = "DEVICE", default_value = "/dev/ttyACM0")]
    serial: PathBuf,
    /// The address to listen on; anyone who reaches it can read the power, and 0.0.0.0:7373 opens
    /// it to all networks
    #[arg(long, value_name = "ADDRESS:PORT", default_value_t = format!("127.0.0.1:{RELAY_PORT}"))]
    listen: String,
    #[command(flatten)]
    lifetime: Lifetime,
}

pub(super) fn run(arguments: &Arguments) -> Result<Outcome> {
    let mut meter = powenetics::on_serial(powenetics::NAME, &arguments.serial)?;
    meter.await_reading()?;
    let mut relay = Relay::bind(meter, &arguments.listen)?;
    let address = relay.address()?;
    interrupt::catch()?;
    output::result(format_args!("[[collector]]\nkind = \"powenetics\"\ntcp = \"{address}\""))?;
    if address.ip().is_loopback() {
        output::status(
            "Relaying to this computer only; for another, use an SSH tunnel or `--listen`.",
        );
    } else {
        output::status(format_args!("Relaying to anyone who can reach {address}."));
    }

    let mut was_failing = false;
    arguments.lifetime.repeat(|| {
        let fault = relay.step();
        match (std::mem::replace(&mut was_failing, fault.is_some()), fault) {
            (false, Some(cause)) => output::warning(cause),
            (true, None) => output::status("The meter is sending again."),
            _ => {}
        }
        Ok(true)
    })?;
    Ok(Outcome::Fine)
}
