//! `[sweep]`: how the matrix is measured.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde::Serialize;

use super::DAY;
use super::collector::KINDS;
use super::section::{Keys, Section};
use super::values::{duration, number, suggest};

pub(super) const KEYS: Keys =
    Keys("[sweep]", &["repetitions", "idle", "seed", "interval", "energy_domain"]);

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Method {
    pub(crate) repetitions: u32,
    pub(crate) idle: Duration,
    pub(crate) seed: u64,
    pub(crate) interval: Duration,
    pub(crate) energy_domain: Option<String>,
}

pub(super) fn read(section: &Section, quick: bool) -> Result<Method> {
    // Ten seconds keeps RAPL's counters from wrapping twice between samples.
    let interval = duration(Duration::from_millis(10)..=Duration::from_secs(10));
    let mut method = Method {
        repetitions: section.get("repetitions", number(1..=1000))?.unwrap_or(3),
        idle: section
            .get("idle", duration(Duration::ZERO..=DAY))?
            .unwrap_or(Duration::from_secs(30)),
        seed: section.get("seed", number(0..=u64::MAX))?.unwrap_or(1),
        interval: section.get("interval", interval)?.unwrap_or(Duration::from_millis(100)),
        energy_domain: section.get("energy_domain", energy_domain)?,
    };
    if quick {
        method.repetitions = 1;
        method.idle = method.idle.min(Duration::from_millis(500));
    }
    Ok(method)
}

/// Only the collector can be checked here; its parts depend on the machine.
fn energy_domain(text: &str) -> Result<String> {
    let kind = text.split('/').next().unwrap_or_default();
    ensure!(KINDS.contains(&kind), "{kind:?} is no collector; {}", suggest(kind, KINDS));
    Ok(text.into())
}
