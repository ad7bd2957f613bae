//! The sensors of one sweep.

mod open;

use std::time::Duration;

use anyhow::{Result, bail};
pub(crate) use open::open_rapl;
use pmbench_collectors::simulate::Simulator;
use pmbench_collectors::{
    Channel, Collector, Count, CpuTime, Meter, Probe, Quantity, Rapl, Sampler,
};
use pmbench_config::values::suggest;
use pmbench_profile::Profiler;
use pmbench_schema::{Skipped, SkippedKind};

use crate::config::{self, Config, Sensor};

/// The name of the profiler among the sensors.
const PROFILE: &str = "profile";

pub(crate) struct Sensors {
    collectors: Vec<Box<dyn Collector>>,
    meters: Vec<Meter>,
    probes: Vec<(String, Box<dyn Probe>)>,
    /// After the meters, which are dropped first and may still log out.
    simulators: Vec<Simulator>,
    interval: Duration,
    pub(crate) profiler: Option<Profiler>,
    /// The domain whose values go into `runs.csv`, if it is available.
    pub(crate) energy_domain: Option<String>,
    pub(crate) skipped: Vec<Skipped>,
    /// Whether the config asked for one of the skipped collectors.
    pub(crate) lacks_requested: bool,
}

impl Sensors {
    /// `earlier_domain` is that of the finished runs, which a resume must keep.
    pub(crate) fn open(config: &Config, earlier_domain: Option<&str>) -> Result<Self> {
        let mut sensors = Self {
            collectors: vec![Box::new(CpuTime::open()?)],
            meters: Vec::new(),
            probes: Vec::new(),
            simulators: Vec::new(),
            interval: config.method.interval,
            profiler: None,
            energy_domain: None,
            skipped: Vec::new(),
            lacks_requested: false,
        };
        let names_rapl = config.collectors.iter().any(|collector| collector.name == Rapl::NAME);
        let implied = (!names_rapl).then(config::Collector::default_rapl);
        let all: Vec<_> = config.collectors.iter().chain(&implied).collect();
        for collector in &all {
            if let Err(error) = sensors.add(collector) {
                sensors.skip(&collector.name, &error);
            }
        }
        for mut meter in std::mem::take(&mut sensors.meters) {
            match meter.await_reading() {
                Ok(()) => sensors.meters.push(meter),
                Err(error) => sensors.skip(meter.name(), &error),
            }
        }
        if config.method.profile {
            sensors.add_profiler();
        }
        let wanted = config.method.energy_domain.as_deref().or(earlier_domain);
        sensors.choose_domain(wanted, all, &config.energy_domain_origin)?;
        let is_requested = |skip: &Skipped| names_rapl || skip.name != Rapl::NAME;
        sensors.lacks_requested = sensors.skipped.iter().any(is_requested)
            || (wanted.is_some() && sensors.energy_domain.is_none());
        Ok(sensors)
    }

    fn skip(&mut self, name: &str, error: &anyhow::Error) {
        let reason = Vec::from_iter(format!("{error:#}").split_whitespace()).join(" ");
        self.skipped.push(Skipped {
            kind: SkippedKind::Collector,
            name: name.into(),
            reason,
            runs: 0,
        });
    }

    /// A wanted domain whose meter is missing is not replaced by another.
    fn choose_domain(
        &mut self,
        wanted: Option<&str>,
        mut all: Vec<&config::Collector>,
        origin: &str,
    ) -> Result<()> {
        let domains = self.energy_domains();
        let names: Vec<_> = domains.iter().map(|domain| domain.name.as_str()).collect();
        all.sort_by_key(|collector| match collector.sensor {
            Sensor::Serial(_) | Sensor::Relay(_) => 0,
            Sensor::Rapl { .. } => 1,
            _ => 2,
        });
        let best = || {
            all.iter().map(|collector| collector.name.as_str()).find(|name| names.contains(name))
        };
        match wanted.or_else(best) {
            Some(name) if names.contains(&name) => self.energy_domain = Some(name.into()),
            Some(name) if name.split('/').next().is_some_and(|meter| names.contains(&meter)) => {
                bail!(
                    "{origin}: this machine has no energy domain {name:?}; {}",
                    suggest(name, &names)
                )
            }
            _ => {}
        }
        Ok(())
    }

    pub(crate) fn energy_domains(&self) -> Vec<Channel> {
        let counters = self.collectors.iter().flat_map(|collector| collector.channels());
        let channels = counters.chain(self.meters.iter().flat_map(Meter::channels));
        channels.filter(|channel| channel.quantity == Quantity::Joules).collect()
    }

    /// Each sensor beside CPU time, with what the user should know of it.
    pub(crate) fn names(&self) -> Vec<String> {
        let meters = self.energy_domains().into_iter().filter(|domain| !domain.name.contains('/'));
        let meters =
            meters.map(|meter| meter.name + if meter.simulated { " (simulated)" } else { "" });
        let probes = self.probes.iter().map(|(name, _)| name.clone());
        let profile = self.profiler.as_ref().map(|_| PROFILE.to_owned());
        meters.chain(probes).chain(profile).collect()
    }

    /// `traffic` is read first, and CPU time right after it.
    pub(crate) fn sampler<'a>(&'a mut self, traffic: Option<&'a mut dyn Collector>) -> Sampler<'a> {
        let own = self.collectors.iter_mut().map(|collector| collector.as_mut() as _);
        Sampler::new(traffic.into_iter().chain(own), &mut self.meters, self.interval)
    }

    pub(crate) fn start_probes(&mut self, slow: bool) {
        self.probes(slow).for_each(|probe| probe.start());
    }

    pub(crate) fn stop_probes(&mut self, slow: bool) -> Vec<Count> {
        self.probes(slow).flat_map(|probe| probe.stop()).collect()
    }

    fn probes(&mut self, slow: bool) -> impl Iterator<Item = &mut Box<dyn Probe>> {
        self.probes.iter_mut().map(|(_, probe)| probe).filter(move |probe| probe.is_slow() == slow)
    }
}
