//! The CPUs of the memory's NUMA node.

use std::{fs, io};

use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;

#[derive(Clone)]
pub(crate) struct NodeCpus {
    set: CpuSet,
    count: u32,
}

impl NodeCpus {
    pub(crate) fn of(node: u32) -> io::Result<Self> {
        let mut cpus = Self { set: CpuSet::new(), count: 0 };
        let entries = fs::read_dir(format!("/sys/devices/system/node/node{node}"));
        for entry in entries.into_iter().flatten().flatten() {
            let name = entry.file_name();
            let number = name.to_str().and_then(|name| name.strip_prefix("cpu"));
            if let Some(cpu) = number.and_then(|number| number.parse().ok()) {
                cpus.set.set(cpu)?;
                cpus.count += 1;
            }
        }
        if cpus.count == 0 {
            return Err(io::Error::new(
                io::ErrorKind::NotFound,
                format!("NUMA node {node} has no CPUs for the workers; name the nearest that has"),
            ));
        }
        Ok(cpus)
    }

    pub(crate) fn count(&self) -> u32 {
        self.count
    }

    pub(crate) fn pin_this_thread(&self) -> io::Result<()> {
        Ok(sched_setaffinity(Pid::from_raw(0), &self.set)?)
    }

    pub(crate) fn run_this_thread(&self) -> bool {
        sched_getcpu().and_then(|cpu| self.set.is_set(cpu)).unwrap_or(true)
    }
}
