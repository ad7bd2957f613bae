//! `meter read`: live watts.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};
use pmbench_collectors::{Channel, Quantity};
use pmbench_host::interrupt;
use pmbench_schema::Skipped;

use crate::config::Config;
use crate::measure::Rest;
use crate::sensors::Sensors;

pub struct Watch {
    sensors: Sensors,
    period: Duration,
}

impl Watch {
    /// Opens the meters of `config` and of `overrides`, and RAPL.
    pub fn open(config: Option<&Path>, overrides: &[String], period: Duration) -> Result<Self> {
        // A PDU is polled several times in the shortest window, which this makes the period.
        let idle = format!("sweep.idle={}ms", period.as_millis());
        let overrides = [overrides, &[idle, "sweep.profile=false".into()]].concat();
        let config = Config::for_meters(config, &overrides)?;
        interrupt::catch()?;
        let sensors = Sensors::open(&config, None)?;
        let is_asked_for = |domain: &Channel| {
            config.collectors.iter().any(|collector| collector.name == domain.name)
        };
        let domains = sensors.energy_domains();
        if domains.is_empty() || (sensors.lacks_requested && !domains.iter().any(is_asked_for)) {
            let reasons =
                sensors.skipped.iter().map(|skip| format!("\n  {}: {}", skip.name, skip.reason));
            bail!(
                "no meter can be read; `pmbench meter simulate` plays one{}",
                String::from_iter(reasons)
            );
        }
        Ok(Self { sensors, period })
    }

    pub fn skipped(&self) -> &[Skipped] {
        &self.sensors.skipped
    }

    /// Each domain's mean power over the next period, or why there is none.
    /// It fails if it is interrupted.
    pub fn read(&mut self) -> Result<Vec<(Channel, Result<f64, String>)>> {
        let window =
            self.sensors.sampler(None).measure(Some(self.period), &mut Rest, |_| Ok(()))?;
        let domains =
            window.amounts.iter().filter(|(channel, _)| channel.quantity == Quantity::Joules);
        Ok(domains
            .map(|(channel, _)| (channel.clone(), window.per_second(&channel.name)))
            .collect())
    }
}
