//! What to watch, how, and when to pin.

use std::ops::Range;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use pmbench_host::Cpus;
use pmbench_perf::Scope;
use serde::Serialize;
use strum::IntoStaticStr;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    pub scope: Scope,
    /// Files, and folders of files, that count as PM. They need not exist yet.
    pub watch: Vec<PathBuf>,
    pub areas: Vec<Area>,
    /// `None` takes hardware samples where they can be had.
    pub source: Option<Source>,
    /// Of hardware samples; see [`parse_period`].
    pub period: u64,
    /// The share of its CPU time in PM writes from which a thread is heavy.
    pub heavy_share: f64,
    pub pinning: Option<Pinning>,
    /// Where to publish the counters.
    pub page: Option<PathBuf>,
}

impl Options {
    pub const PERIOD: u64 = 99_991;
    pub const HEAVY_PERCENT: u8 = 25;

    pub fn new(scope: Scope) -> Self {
        Self {
            scope,
            watch: Vec::new(),
            areas: Vec::new(),
            source: None,
            period: Self::PERIOD,
            heavy_share: f64::from(Self::HEAVY_PERCENT) / 100.0,
            pinning: None,
            page: None,
        }
    }
}

/// Addresses of one process that count as PM, whatever is mapped there.
#[derive(Clone, Debug)]
pub struct Area {
    pub pid: i32,
    pub addresses: Range<u64>,
    pub device: String,
}

/// The timer runs beside the other two, and alone gives no bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, IntoStaticStr)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Source {
    Timer,
    Pebs,
    Ibs,
}

impl Source {
    pub fn name(self) -> &'static str {
        self.into()
    }
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Pinning {
    pub cpus: Cpus,
    /// A device is overloaded with more heavy threads than this,
    pub threads: usize,
    /// or with more bytes written a second.
    pub bandwidth: Option<u64>,
}

impl Pinning {
    pub fn to(cpus: Cpus) -> Self {
        Self { threads: cpus.numbers().len(), cpus, bandwidth: None }
    }
}

/// A period that is not prime would hit the same instruction of a loop again and again.
pub fn parse_period(text: &str) -> Result<u64> {
    // IBS takes 16 times as much, in 27 bits.
    let period = text.parse().ok().filter(|period| (97..=8_000_009).contains(period));
    let period = period.context("the period must be a prime from 97 to 8000009")?;
    let is_prime = |n: &u64| (2..=n.isqrt()).all(|divisor| !n.is_multiple_of(divisor));
    let prime = (period..).find(is_prime).unwrap_or(period);
    ensure!(
        prime == period,
        "the period is not prime, so it could always sample the same instruction of a loop; use \
         {prime}"
    );
    Ok(period)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_period_is_prime() {
        for period in [97, 1999, 4999, 9973, Options::PERIOD, 8_000_009] {
            assert_eq!(parse_period(&period.to_string()).unwrap(), period);
        }
        assert!(parse_period("10000").unwrap_err().to_string().ends_with("use 10007"));
    }
}
