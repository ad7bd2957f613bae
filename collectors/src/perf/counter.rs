//! A counting event.

use std::fs::File;
use std::io::{self, Read};

use anyhow::{Result, anyhow};
use nix::errno::Errno;
use perf_event_open_sys::bindings as abi;

use super::event::Event;

#[derive(Clone, Copy, Debug)]
pub(super) struct Snapshot {
    pub(super) value: u64,
    pub(super) enabled_ns: u64,
    pub(super) running_ns: u64,
}

/// One event on one CPU, for all processes, counting from when it is opened.
pub(super) struct Counter(File);

impl Counter {
    pub(super) fn open(event: &Event, cpu: usize) -> Result<Self> {
        let (type_, config) = (event.kind, event.config[0]);
        let mut attributes = abi::perf_event_attr { type_, config, ..Default::default() };
        attributes.__bindgen_anon_3.config1 = event.config[1];
        attributes.__bindgen_anon_4.config2 = event.config[2];
        attributes.read_format =
            (abi::PERF_FORMAT_TOTAL_TIME_ENABLED | abi::PERF_FORMAT_TOTAL_TIME_RUNNING).into();
        pmbench_host::open_event(&attributes, -1, cpu).map(Self).map_err(explain)
    }

    pub(super) fn read(&self) -> Result<Snapshot, String> {
        let mut words = [[0; 8]; 3];
        let read = (&self.0).read_exact(words.as_flattened_mut());
        read.map_err(|error: io::Error| {
            format!("cannot read a perf counter: {error}; is a CPU offline?")
        })?;
        let [value, enabled_ns, running_ns] = words.map(u64::from_ne_bytes);
        Ok(Snapshot { value, enabled_ns, running_ns })
    }
}

fn explain(errno: Errno) -> anyhow::Error {
    let remedy = match errno {
        Errno::EACCES | Errno::EPERM => "run as root, or `sysctl kernel.perf_event_paranoid=0`",
        Errno::EMFILE => "raise `ulimit -n`, or ask for fewer `events`",
        _ => "this CPU or virtual machine lacks the event; `perf list` shows those that it has",
    };
    anyhow!("cannot open the perf counter: {}; {remedy}", errno.desc())
}
