//! `pmbench meter simulate`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use pmbench_collectors::pdu::{Protocol, Secret};
use pmbench_collectors::simulate::{self, Login, Model};
use pmbench_host::interrupt;

use super::Lifetime;
use crate::{Outcome, output};

/// As the device sends them.
const PACKET_PAUSE: Duration = Duration::from_millis(1);

#[derive(Args)]
#[command(subcommand_value_name = "DEVICE", subcommand_help_heading = "Devices")]
pub(crate) struct Arguments {
    #[command(subcommand)]
    device: Device,
}

#[derive(Subcommand)]
enum Device {
    /// Simulate a Powenetics v2 on a pseudo-terminal
    Powenetics {
        /// Also make this symbolic link to the pseudo-terminal, for a path that stays the same
        #[arg(long, value_name = "PATH")]
        link: Option<PathBuf>,
        #[command(flatten)]
        power: Power,
    },
    /// Simulate a Redfish PDU's outlet, with Basic and session login
    Redfish {
        #[command(flatten)]
        server: Server,
        /// Refuse Basic logins, as a Rittal PDU does
        #[arg(long, requires = "password_env")]
        session_only: bool,
    },
    /// Simulate a Shelly plug, with Digest login
    Shelly(Server),
    /// Simulate a Tasmota plug
    Tasmota(Server),
    /// Simulate a meter that has its own kind of JSON reply
    Json(Server),
    /// Simulate RAPL's powercap folder
    Rapl(Power),
    /// Simulate one call of ipmctl, and print its output
    Ipmctl {
        /// The arguments that ipmctl would get
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<String>,
    },
}

#[derive(Args)]
struct Power {
    /// The idle power at the motherboard; a simulated PDU reads 25% more than the motherboard takes
    #[arg(long, value_name = "WATTS", value_parser = watts, default_value_t = Model::default().idle_watts)]
    idle_watts: f64,
    /// The power that each unit of load adds
    #[arg(long, value_name = "WATTS", value_parser = watts, default_value_t = Model::default().watts_per_load)]
    watts_per_load: f64,
    /// Keep reading the load from this file [default: the load is the number of busy CPUs]
    #[arg(long, value_name = "FILE")]
    load: Option<PathBuf>,
    #[command(flatten)]
    lifetime: Lifetime,
}

#[derive(Args)]
struct Server {
    /// The address to listen on; port 0 stands for any free port
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "127.0.0.1:0")]
    listen: String,
    /// Ask for a login, with the password in this environment variable
    #[arg(long, value_name = "NAME")]
    password_env: Option<String>,
    /// The user name of the login
    #[arg(long, requires = "password_env", default_value = "admin")]
    user: String,
    #[command(flatten)]
    power: Power,
}

fn watts(text: &str) -> Result<f64> {
    let watts = text.parse()?;
    ensure!((0.0..=10_000.0).contains(&watts), "the limits are 0 to 10000");
    Ok(watts)
}

pub(super) fn run(arguments: &Arguments) -> Result<Outcome> {
    interrupt::catch()?;
    match &arguments.device {
        Device::Powenetics { link, power } => {
            let simulator = simulate::powenetics(&power.model(), PACKET_PAUSE)?;
            let Some(link) = link else {
                return power.play("powenetics", &[("serial", &simulator.address)]);
            };
            std::os::unix::fs::symlink(&simulator.address, link).with_context(|| {
                format!("cannot make {} (choose a `--link` that is free)", link.display())
            })?;
            let played = power.play("powenetics", &[("serial", &link.to_string_lossy())]);
            let _ = std::fs::remove_file(link);
            played
        }
        Device::Redfish { server, session_only } => server.play(Protocol::Redfish, *session_only),
        Device::Shelly(server) => server.play(Protocol::Shelly, false),
        Device::Tasmota(server) => server.play(Protocol::Tasmota, false),
        Device::Json(server) => server.play(Protocol::Json, false),
        Device::Rapl(power) => {
            power.play("rapl", &[("root", &simulate::rapl(&power.model())?.address)])
        }
        Device::Ipmctl { arguments } => {
            let (printed, remark) =
                simulate::ipmctl(arguments.iter().any(|word| word == "nvmxml"))?;
            output::status(remark);
            output::result(printed).map(|()| Outcome::Fine)
        }
    }
}

impl Power {
    fn model(&self) -> Model {
        Model {
            idle_watts: self.idle_watts,
            watts_per_load: self.watts_per_load,
            load_file: self.load.clone(),
        }
    }

    /// Prints the table that reads the simulator, and waits for the end.
    fn play(&self, kind: &str, keys: &[(&str, &str)]) -> Result<Outcome> {
        let keys = [("kind", kind)].into_iter().chain(keys.iter().copied());
        let lines =
            keys.map(|(key, value)| format!("\n{key} = {}", serde_json::Value::from(value)));
        output::result(format_args!("[[collector]]{}", String::from_iter(lines)))?;
        output::status(
            "The simulator is running, and its readings are marked as simulated. Ctrl-C ends it.",
        );
        self.lifetime.repeat(|| {
            std::thread::sleep(Duration::from_millis(50));
            Ok(true)
        })?;
        Ok(Outcome::Fine)
    }
}

impl Server {
    fn play(&self, protocol: Protocol, session_only: bool) -> Result<Outcome> {
        let login = |name: &String| Login {
            user: self.user.clone(),
            password: Secret::Environment(name.clone()),
            session_only,
        };
        let simulator = simulate::pdu(
            &self.power.model(),
            protocol,
            &self.listen,
            self.password_env.as_ref().map(login),
        )?;
        let mut keys = vec![("protocol", protocol.name()), ("url", &simulator.address)];
        if protocol == Protocol::Json {
            keys.extend([("pointer", "/power/milliwatts"), ("scale", "0.001")]);
        }
        keys.extend(
            self.password_env
                .iter()
                .flat_map(|name| [("user", &*self.user), ("password_env", name)]),
        );
        self.power.play("pdu", &keys)
    }
}
