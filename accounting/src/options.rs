//! What to watch, how, and when to pin.

use std::fmt;
use std::ops::Range;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Error, Result, ensure};
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;
use pmbench_schema::text::parse_list;
use serde::{Deserialize, Serialize};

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
    /// Once this is true, all threads are released, whatever the caller is busy with.
    pub is_interrupted: fn() -> bool,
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
            is_interrupted: || false,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Scope {
    Machine,
    /// With all that they start from now on.
    Processes(Vec<i32>),
    /// The programs that the calling thread starts from now on, and all that those start.
    Children,
}

/// Addresses of one process that count as PM, whatever is mapped there.
#[derive(Clone, Debug)]
pub struct Area {
    pub pid: i32,
    pub addresses: Range<u64>,
    pub device: String,
}

/// The timer runs beside the other two, and alone gives no bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    Timer,
    Pebs,
    Ibs,
}

impl Source {
    pub fn name(self) -> &'static str {
        match self {
            Self::Timer => "timer",
            Self::Pebs => "pebs",
            Self::Ibs => "ibs",
        }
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
        Self { threads: cpus.0.len(), cpus, bandwidth: None }
    }
}

/// A period that is not prime would hit the same instruction of a loop again and again.
pub fn parse_period(text: &str) -> Result<u64> {
    // IBS takes 16 times as much, in 27 bits.
    let period = text.parse().ok().filter(|period| (97..=8_000_009).contains(period));
    let period = period.context("it must be a prime from 97 to 8000009")?;
    let is_prime = |n: &u64| (2..=n.isqrt()).all(|divisor| !n.is_multiple_of(divisor));
    let prime = (period..).find(is_prime).unwrap_or(period);
    ensure!(prime == period, "it is not prime, and would keep step with loops; take {prime}");
    Ok(period)
}

/// Numbers of CPUs, sorted, and written like `0-3,8`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cpus(Vec<usize>);

impl Cpus {
    /// Those that a thread may run on; 0 is the caller.
    pub fn of_thread(tid: i32) -> nix::Result<Self> {
        let set = sched_getaffinity(Pid::from_raw(tid))?;
        Ok((0..CpuSet::count()).filter(|&cpu| set.is_set(cpu) == Ok(true)).collect())
    }

    pub(crate) fn online() -> Result<Self> {
        let list = std::fs::read_to_string("/sys/devices/system/cpu/online");
        Ok(parse_list(&list.context("cannot list the CPUs; mount /sys")?).into_iter().collect())
    }

    pub fn numbers(&self) -> &[usize] {
        &self.0
    }

    pub fn is_within(&self, others: &Self) -> bool {
        self.0.iter().all(|cpu| others.0.contains(cpu))
    }
}

impl FromIterator<usize> for Cpus {
    fn from_iter<I: IntoIterator<Item = usize>>(cpus: I) -> Self {
        Self(std::collections::BTreeSet::from_iter(cpus).into_iter().collect())
    }
}

impl FromStr for Cpus {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parts = Vec::from_iter(text.split(',').map(parse_list));
        ensure!(!parts.iter().any(Vec::is_empty), "it is no list of CPUs; write one like 0-1,4");
        Ok(parts.into_iter().flatten().collect())
    }
}

impl fmt::Display for Cpus {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let runs = self.0.chunk_by(|a, b| a + 1 == *b).map(|run| match run {
            [first, .., last] => format!("{first}-{last}"),
            _ => run[0].to_string(),
        });
        formatter.write_str(&Vec::from_iter(runs).join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_of_cpus_are_read_whole_or_not_at_all() {
        assert_eq!("8, 0-2,1,3".parse::<Cpus>().unwrap().to_string(), "0-3,8");
        for text in ["", "0,", "1-0", "0,x", "-1", "0 1", "99999"] {
            assert!(text.parse::<Cpus>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_period_is_prime() {
        for period in [97, 1999, 4999, 9973, Options::PERIOD, 8_000_009] {
            assert_eq!(parse_period(&period.to_string()).unwrap(), period);
        }
        assert!(parse_period("10000").unwrap_err().to_string().ends_with("take 10007"));
    }
}
