//! The collectors of one sweep.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};
use pmbench_collectors::{Channel, Collector, CpuTime, Quantity, Rapl, Sampler};
use pmbench_schema::{Skipped, SkippedKind};

use crate::config::{self, Config, suggest};

pub(crate) struct Sensors {
    collectors: Vec<Box<dyn Collector>>,
    interval: Duration,
    /// The domain whose values go into `runs.csv`, if it is available.
    pub(crate) energy_domain: Option<String>,
    pub(crate) skipped: Vec<Skipped>,
    /// Whether the config asked for one of the skipped collectors.
    pub(crate) lacks_requested: bool,
}

impl Sensors {
    pub(crate) fn open(config: &Config) -> Result<Self> {
        let mut collectors: Vec<Box<dyn Collector>> = vec![Box::new(CpuTime::open()?)];
        let configured =
            config.collectors.iter().map(|config::Collector::Rapl { root }| root.as_path()).next();
        let mut skipped = Vec::new();
        match Rapl::open(configured.unwrap_or(Path::new(Rapl::DEFAULT_ROOT))) {
            Ok(rapl) => collectors.push(Box::new(rapl)),
            Err(error) => skipped.push(Skipped {
                kind: SkippedKind::Collector,
                name: Rapl::NAME.into(),
                reason: format!("{error:#}"),
                runs: 0,
            }),
        }
        let wanted = config.method.energy_domain.as_deref();
        let lacks_requested = !skipped.is_empty() && (configured.is_some() || wanted.is_some());
        let mut sensors = Self {
            collectors,
            interval: config.method.interval,
            energy_domain: None,
            skipped,
            lacks_requested,
        };

        let domains = sensors.energy_domains();
        let names: Vec<_> = domains.iter().map(|domain| domain.name.as_str()).collect();
        let wanted = wanted.unwrap_or(Rapl::NAME);
        if names.contains(&wanted) {
            sensors.energy_domain = Some(wanted.into());
        } else if !names.is_empty() {
            let origin = &config.energy_domain_origin;
            bail!(
                "{origin}: this machine has no energy domain {wanted:?}; {}",
                suggest(wanted, &names)
            );
        }
        Ok(sensors)
    }

    pub(crate) fn energy_domains(&self) -> Vec<Channel> {
        let channels = self.collectors.iter().flat_map(|collector| collector.channels());
        channels.filter(|channel| channel.quantity == Quantity::Joules).collect()
    }

    /// `traffic` is read first, and CPU time right after it.
    pub(crate) fn sampler<'a>(&'a mut self, traffic: Option<&'a mut dyn Collector>) -> Sampler<'a> {
        let own = self.collectors.iter_mut().map(|collector| collector.as_mut() as _);
        Sampler::new(traffic.into_iter().chain(own), self.interval)
    }
}
