//! `[[collector]]`: the sensors beside CPU time.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use pmbench_collectors::{Ipmctl, PerfCounters, Rapl, pdu, powenetics};
use pmbench_config::Node;
use pmbench_config::values::{choice, duration, flag, name, path, suggest, text, words};
use pmbench_config::{Keys, Section};
use serde::Serialize;
use strum::{IntoStaticStr, VariantArray};

use super::advice::advice;

pub(super) const KEYS: Keys = Keys(
    "[[collector]]",
    &[
        "kind",
        "name",
        "simulate",
        "root",
        "source",
        "serial",
        "tcp",
        "protocol",
        "url",
        "pointer",
        "scale",
        "auth",
        "user",
        "password_env",
        "password_file",
        "verify_tls",
        "ca_file",
        "interval",
        "timeout",
        "lag",
        "command",
        "output",
        "events",
    ],
    advice,
);

/// Each kind with its keys.
const KINDS: [(&str, &str); 5] = [
    (Rapl::NAME, "simulate root source"),
    (powenetics::NAME, "name simulate serial tcp"),
    (
        pdu::NAME,
        "name simulate protocol url pointer scale auth user password_env password_file verify_tls ca_file interval timeout lag",
    ),
    (Ipmctl::NAME, "simulate command output timeout"),
    (PerfCounters::NAME, "events"),
];

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Collector {
    /// The kind, unless the config gives another.
    pub(crate) name: String,
    /// Read a simulator in place of the device.
    pub(crate) simulate: bool,
    pub(crate) sensor: Sensor,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) enum Sensor {
    Rapl { source: RaplSource, root: Option<PathBuf> },
    Serial(PathBuf),
    Relay(String),
    Pdu(pdu::Settings),
    Ipmctl { command: Vec<String>, xml: bool, timeout: Duration },
    Perf { events: Vec<String> },
}

#[derive(Clone, Copy, Debug, Serialize, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "lowercase")]
pub(crate) enum RaplSource {
    Auto,
    Powercap,
    Perf,
}

impl Collector {
    pub(crate) fn default_rapl() -> Self {
        let sensor = Sensor::Rapl { source: RaplSource::Auto, root: None };
        Self { name: Rapl::NAME.into(), simulate: false, sensor }
    }

    pub(super) fn measures_energy(&self) -> bool {
        !matches!(self.sensor, Sensor::Ipmctl { .. } | Sensor::Perf { .. })
    }
}

/// `shortest_window` is that of the runs and the baseline, as far as it is known.
pub(super) fn read(tables: &[Node], shortest_window: Duration) -> Result<Vec<Collector>> {
    let mut collectors: Vec<Collector> = Vec::new();
    for table in tables {
        let section = Section::new(table, &KEYS)?;
        let (kind, keys) = section.require("kind", choice(&KINDS, |(kind, _)| kind))?;
        let keys: Vec<_> = keys.split(' ').collect();
        if let Some(key) = KEYS.1[1..].iter().find(|key| section.has(key) && !keys.contains(key)) {
            return Err(section.error(
                key,
                format!("a `{kind}` collector has no `{key}`; it takes {}", keys.join(", ")),
            ));
        }
        let name = section.get("name", |value| domain_name(value, kind))?.unwrap_or(kind.into());
        if collectors.iter().any(|earlier| earlier.name == name) {
            let remedy =
                if keys.contains(&"name") { "give it a `name` of its own" } else { "keep one" };
            return Err(section.error("kind", format!("a second `{name}` collector; {remedy}")));
        }
        let simulate = section.get("simulate", flag)?.unwrap_or(false);
        let sensor = match kind {
            Rapl::NAME => rapl(&section)?,
            powenetics::NAME => powenetics(&section, simulate)?,
            pdu::NAME => Sensor::Pdu(super::pdu::read(&section, simulate, shortest_window)?),
            Ipmctl::NAME => ipmctl(&section)?,
            _ => Sensor::Perf {
                events: section.list("events", event)?.ok_or_else(|| {
                    section.error("kind", "list its `events`, such as \"cycles\"")
                })?,
            },
        };
        collectors.push(Collector { name, simulate, sensor });
    }
    Ok(collectors)
}

/// It starts the names of channels, so it must not look like another sensor's.
fn domain_name(value: &str, kind: &str) -> Result<String> {
    let is_plain = value.starts_with(char::is_alphanumeric)
        && value.chars().all(|c| c.is_alphanumeric() || "-_".contains(c));
    ensure!(is_plain, "{value:?} is not a plain word; use letters, digits, - and _");
    let is_taken =
        ["cpu", "io"].into_iter().chain(KINDS.map(|(kind, _)| kind)).any(|taken| taken == value);
    ensure!(
        value == kind || !is_taken,
        "{value:?} is another sensor's name; choose a different one"
    );
    name(value)
}

fn rapl(section: &Section) -> Result<Sensor> {
    let source = section.get("source", choice(RaplSource::VARIANTS, RaplSource::into))?;
    let source = source.unwrap_or(RaplSource::Auto);
    Ok(Sensor::Rapl { source, root: section.get("root", path)? })
}

fn powenetics(section: &Section, simulate: bool) -> Result<Sensor> {
    match (section.get("serial", path)?, section.get("tcp", address)?) {
        (Some(device), None) => Ok(Sensor::Serial(device)),
        (None, Some(address)) => Ok(Sensor::Relay(address)),
        (None, None) if simulate => Ok(Sensor::Serial(PathBuf::new())),
        _ => Err(section.error(
            "kind",
            "give either `serial`, as in \"/dev/ttyACM0\", or `tcp`, as in \"host:7373\"",
        )),
    }
}

fn address(value: &str) -> Result<String> {
    let invalid = || {
        format!(
            "write it as \"host:port\"; `meter serve` listens on port {}",
            powenetics::RELAY_PORT
        )
    };
    let (host, port) = value.trim().rsplit_once(':').with_context(invalid)?;
    ensure!(
        !host.is_empty() && !host.contains(['/', '@']) && port.parse::<u16>().is_ok(),
        invalid()
    );
    text(value.trim())
}

fn ipmctl(section: &Section) -> Result<Sensor> {
    let timeout =
        section.get("timeout", duration(Duration::from_millis(100)..=Duration::from_secs(600)))?;
    Ok(Sensor::Ipmctl {
        command: section.get("command", words)?.unwrap_or_else(|| vec![Ipmctl::NAME.into()]),
        xml: section.get("output", choice(&["text", "xml"], |output| output))? == Some("xml"),
        timeout: timeout.unwrap_or(Duration::from_secs(10)),
    })
}

fn event(value: &str) -> Result<String> {
    if let Some(names) = PerfCounters::alternatives(value) {
        bail!(
            "{value:?} is unknown; {}, and unit/event/, rHEX or a tracepoint",
            suggest(value, &names)
        );
    }
    name(value)
}
