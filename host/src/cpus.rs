//! Sets of CPUs, and the kernel's way to write them.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Error, Result, ensure};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use pmbench_schema::text::parse_list;
use serde::{Deserialize, Serialize};

/// Numbers of CPUs, sorted, and written like `0-3,8`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cpus(Vec<usize>);

/// How many CPUs this process can keep busy.
pub fn usable_cpu_count() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

impl Cpus {
    /// The CPUs that a thread may run on. Thread 0 is the caller.
    pub fn of_thread(tid: i32) -> nix::Result<Self> {
        let set = sched_getaffinity(Pid::from_raw(tid))?;
        Ok((0..CpuSet::count()).filter(|&cpu| set.is_set(cpu) == Ok(true)).collect())
    }

    pub fn online() -> Result<Self> {
        let list = std::fs::read_to_string("/sys/devices/system/cpu/online");
        Ok(parse_list(&list.context("cannot list the CPUs; mount /sys")?).into_iter().collect())
    }

    /// Lets a thread run only on these CPUs. Thread 0 is the caller.
    pub fn confine_thread(&self, tid: i32) -> nix::Result<()> {
        let mut set = CpuSet::new();
        for &cpu in &self.0 {
            set.set(cpu)?;
        }
        sched_setaffinity(Pid::from_raw(tid), &set)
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
        Self(BTreeSet::from_iter(cpus).into_iter().collect())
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
}
