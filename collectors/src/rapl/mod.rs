//! RAPL energy counters, through the kernel's powercap framework.

mod counter;
#[cfg(test)]
mod tests;
mod zones;

use std::path::Path;
use std::time::Instant;

use anyhow::{Result, bail};
use nix::sys::statfs::{SYSFS_MAGIC, statfs};

use crate::{Channel, Collector, Quantity, Reading};
use zones::Zone;

/// The channel `rapl` is the sum of the packages and their DRAM; each zone
/// follows as `rapl/package-0`, `rapl/package-0/dram` and so on.
pub struct Rapl {
    zones: Vec<Zone>,
    simulated: bool,
}

impl Rapl {
    pub const NAME: &str = "rapl";
    pub const DEFAULT_ROOT: &str = "/sys/class/powercap";

    /// Fails, with a remedy, unless at least one zone under `root` is readable.
    pub fn open(root: &Path) -> Result<Self> {
        let zones = zones::discover(root)?;
        let Some(first) = zones.first() else {
            bail!(
                "no RAPL zones under {}; on bare metal, run `modprobe intel_rapl_msr` \
                 (AMD CPUs too); virtual machines have none",
                root.display()
            );
        };
        if let Err(cause) = first.counter.raw_uj()
            && zones.iter().all(|zone| zone.counter.raw_uj().is_err())
        {
            bail!(cause);
        }
        // Only the kernel can put files into sysfs; anything else is a stand-in.
        let simulated = !statfs(root).is_ok_and(|fs| fs.filesystem_type() == SYSFS_MAGIC);
        Ok(Self { zones, simulated })
    }
}

impl Collector for Rapl {
    fn channels(&self) -> Vec<Channel> {
        let zones = self.zones.iter().map(|zone| format!("{}/{}", Self::NAME, zone.name));
        std::iter::once(Self::NAME.to_owned())
            .chain(zones)
            .map(|name| Channel { name, quantity: Quantity::Joules, simulated: self.simulated })
            .collect()
    }

    fn read(&mut self, now: Instant, readings: &mut [Reading]) {
        let mut total = Ok(0.0);
        for (zone, reading) in self.zones.iter_mut().zip(&mut readings[1..]) {
            *reading = zone.counter.joules(now);
            if zone.in_total {
                total = total.and_then(|sum| Ok(sum + reading.clone()?));
            }
        }
        readings[0] = total;
    }
}
