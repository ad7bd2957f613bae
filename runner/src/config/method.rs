//! `[sweep]`: how the workload is measured.

use std::time::Duration;

use anyhow::Result;
use pmbench_config::values::{duration, flag, number, text};
use pmbench_config::{Keys, Section};
use serde::Serialize;

use super::DAY;
use super::advice::advice;
use crate::load::QUICK_RUNTIME;

pub(super) const KEYS: Keys = Keys(
    "[sweep]",
    &["repetitions", "idle", "seed", "interval", "energy_domain", "profile"],
    advice,
);

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Method {
    pub(crate) repetitions: u32,
    /// `None` leaves it to whether there is a meter.
    idle: Option<Duration>,
    pub(crate) seed: u64,
    pub(crate) interval: Duration,
    pub(crate) energy_domain: Option<String>,
    pub(crate) profile: bool,
}

impl Method {
    /// Without a meter, the baseline only shows whether the machine is busy.
    pub(crate) fn idle(&self, has_meter: bool) -> Duration {
        self.idle.unwrap_or(Duration::from_secs(if has_meter { 10 } else { 1 }))
    }
}

/// A matrix is an experiment; a job file or a command is run once, as it would be by itself.
pub(super) fn read(section: &Section, is_matrix: bool, quick: bool) -> Result<Method> {
    // Ten seconds keeps RAPL's counters from wrapping twice between samples.
    let interval = duration(Duration::from_millis(10)..=Duration::from_secs(10));
    let idle = section.get("idle", duration(Duration::ZERO..=DAY))?;
    let mut method = Method {
        repetitions: section.get("repetitions", number(1..=1000))?.unwrap_or(if is_matrix {
            3
        } else {
            1
        }),
        idle: idle.or(is_matrix.then_some(Duration::from_secs(30))),
        seed: section.get("seed", number(0..=u64::MAX))?.unwrap_or(1),
        interval: section.get("interval", interval)?.unwrap_or(Duration::from_millis(100)),
        energy_domain: section.get("energy_domain", text)?,
        profile: section.get("profile", flag)?.unwrap_or(false),
    };
    if quick {
        method.repetitions = 1;
        method.idle = Some(method.idle(true).min(QUICK_RUNTIME));
    }
    Ok(method)
}
