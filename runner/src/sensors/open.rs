//! From a `[[collector]]` to its sensor, and to its simulator if it asks for one.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, anyhow};
use pmbench_collectors::pdu::{self, Protocol};
use pmbench_collectors::simulate::{self, Model, Simulator};
use pmbench_collectors::{Collector, Ipmctl, PerfCounters, PerfEnergy, Rapl, powenetics};
use pmbench_profile::Profiler;

use super::{PROFILE, Sensors};
use crate::config::{self, RaplSource, Sensor};

/// The simulator runs on the machine that is measured, so it sends in bursts.
const BURST: Duration = Duration::from_millis(10);

impl Sensors {
    pub(super) fn add(&mut self, collector: &config::Collector) -> Result<()> {
        let name = &collector.name;
        let sensor = if collector.simulate {
            self.simulate(&collector.sensor)?
        } else {
            collector.sensor.clone()
        };
        match &sensor {
            Sensor::Rapl { source, root } => {
                self.collectors.push(open_rapl(*source, root.as_deref())?)
            }
            Sensor::Serial(device) => self.meters.push(powenetics::on_serial(name, device)?),
            Sensor::Relay(address) => self.meters.push(powenetics::over_tcp(name, address)?),
            Sensor::Pdu(settings) => self.meters.push(pdu::start(name, settings)?),
            Sensor::Ipmctl { command, xml, timeout } => {
                let ipmctl = Ipmctl::open(command, *xml, *timeout)?;
                let mark = if ipmctl.is_simulated() { " (simulated)" } else { "" };
                self.probes.push((format!("{name}{mark}"), Box::new(ipmctl)));
            }
            Sensor::Perf { events } => {
                let (counters, missing) = PerfCounters::open(events);
                missing.iter().for_each(|(event, error)| self.skip(event, error));
                if missing.len() < events.len() {
                    self.probes.push((name.clone(), Box::new(counters)));
                }
            }
        }
        Ok(())
    }

    pub(super) fn add_profiler(&mut self) {
        match Profiler::open() {
            Ok(profiler) => {
                if let Some(problem) = profiler.kernel_problem() {
                    self.skip(&format!("{PROFILE}/kernel"), &anyhow!(problem));
                }
                self.profiler = Some(profiler);
            }
            Err(error) => self.skip(PROFILE, &error),
        }
    }

    /// Starts a stand-in for `sensor`, and returns the sensor that reads it.
    fn simulate(&mut self, sensor: &Sensor) -> Result<Sensor> {
        let model = Model::default();
        let mut keep = |simulator: Simulator| self.simulators.push_mut(simulator).address.clone();
        Ok(match sensor {
            Sensor::Rapl { .. } => Sensor::Rapl {
                source: RaplSource::Powercap,
                root: Some(keep(simulate::rapl(&model)?).into()),
            },
            Sensor::Serial(_) | Sensor::Relay(_) => {
                Sensor::Serial(keep(simulate::powenetics(&model, BURST)?).into())
            }
            Sensor::Pdu(settings) => {
                let protocol = if settings.protocol == Protocol::Json {
                    Protocol::Redfish
                } else {
                    settings.protocol
                };
                let urls = vec![keep(simulate::pdu(&model, protocol, "127.0.0.1:0", None)?)];
                let (pointer, scale, auth, password, ca_file) =
                    (None, 1.0, pdu::Auth::Auto, None, None);
                Sensor::Pdu(pdu::Settings {
                    protocol,
                    urls,
                    pointer,
                    scale,
                    auth,
                    password,
                    ca_file,
                    ..settings.clone()
                })
            }
            &Sensor::Ipmctl { xml, timeout, .. } => {
                let command =
                    ["/proc/self/exe", "meter", "simulate", "ipmctl"].map(String::from).into();
                Sensor::Ipmctl { command, xml, timeout }
            }
            Sensor::Perf { .. } => sensor.clone(),
        })
    }
}

pub(crate) fn open_rapl(source: RaplSource, root: Option<&Path>) -> Result<Box<dyn Collector>> {
    let powercap = || Ok(Box::new(Rapl::open(root.unwrap_or(Rapl::DEFAULT_ROOT.as_ref()))?) as _);
    let perf =
        || Ok(Box::new(PerfEnergy::open(root.unwrap_or(PerfEnergy::DEFAULT_ROOT.as_ref()))?) as _);
    match source {
        RaplSource::Perf => perf(),
        RaplSource::Auto if root.is_none() => {
            powercap().or_else(|error| perf().map_err(|_: anyhow::Error| error))
        }
        RaplSource::Auto | RaplSource::Powercap => powercap(),
    }
}
