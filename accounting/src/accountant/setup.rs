//! Opens the best events that the machine and the user's rights allow.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use pmbench_perf::{Event, Streams};

use crate::attribution::Devices;
use crate::events::{hardware, timer};
use crate::{Cpus, Options, Source};

pub(super) struct Setup {
    pub(super) streams: Streams,
    pub(super) devices: Devices,
    pub(super) source: Source,
    pub(super) counts_kernel: bool,
    pub(super) notes: Vec<String>,
}

impl Setup {
    pub(super) fn new(options: &Options) -> Result<Self> {
        let devices =
            Devices::new(&options.watch, &fs::read_to_string("/proc/iomem").unwrap_or_default())?;
        let mut streams = Streams::default();
        let counts_kernel = streams.add(&[timer(true)?], &options.scope).is_ok();
        if !counts_kernel {
            streams.add(&[timer(false)?], &options.scope)?;
        }
        let mut setup =
            Self { streams, devices, source: Source::Timer, counts_kernel, notes: Vec::new() };
        let needs_bytes =
            options.pinning.as_ref().is_some_and(|pinning| pinning.bandwidth.is_some());
        const NO_BANDWIDTH: &str = "a bandwidth threshold needs PEBS or IBS (leave it out, to pin by the number of threads)";
        match options.source {
            Some(Source::Timer) => ensure!(!needs_bytes, NO_BANDWIDTH),
            Some(source) => {
                let context = format!(
                    "cannot use {} (`--source timer` works anywhere)",
                    source.name().to_uppercase()
                );
                setup.add_hardware(options).context(context)?;
            }
            None if needs_bytes => setup.add_hardware(options).context(NO_BANDWIDTH)?,
            None => {
                if let Err(error) = setup.add_hardware(options) {
                    setup.notes.push(format!(
                        "only shares of CPU time are measured, and no bytes: {error:#}"
                    ));
                }
            }
        }
        if !counts_kernel {
            setup.notes.push(
                "only CPU time in user space is counted; run as root to count time in the kernel \
                 too"
                .into(),
            );
        }
        Ok(setup)
    }

    fn add_hardware(&mut self, options: &Options) -> Result<()> {
        let is_intel =
            fs::read_to_string("/proc/cpuinfo").is_ok_and(|text| text.contains("GenuineIntel"));
        let (source, events) =
            hardware(Path::new("/sys/bus/event_source/devices"), is_intel, options.period)?;
        ensure!(
            options.source.is_none_or(|wanted| wanted == source),
            "this CPU has {}",
            source.name().to_uppercase()
        );
        // Older ones open the event, but give neither the kind of operation nor its address.
        let is_recent =
            procfs::KernelVersion::current().is_ok_and(|it| (it.major, it.minor) >= (6, 1));
        ensure!(source != Source::Ibs || is_recent, "IBS needs Linux 6.1");
        let physical = Vec::from_iter(events.iter().cloned().map(Event::with_physical_addresses));
        if !self.devices.has_physical() || self.streams.add(&physical, &options.scope).is_err() {
            self.streams.add(&events, &options.scope)?;
        }
        if events[0].cpus != Cpus::online()? {
            self.notes.push(format!(
                "bytes are counted only on the performance cores, {}",
                events[0].cpus
            ));
        }
        self.source = source;
        Ok(())
    }
}
