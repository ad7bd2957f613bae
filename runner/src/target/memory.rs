//! Targets without a device: plain memory, and none at all.

use anyhow::{Result, bail};
use pmbench_schema::units::format_size_roughly;

use super::{Facts, Leftovers, Need, Offer, Provided, Target};
use crate::host::available_memory;
use crate::placement::Home;
use crate::worker::Data;

pub(super) struct Memory {
    pub(super) as_optane: bool,
    pub(super) node: Option<u32>,
}

impl Target for Memory {
    fn facts(&self) -> Facts {
        let description = if self.as_optane { "a model of Optane in DRAM" } else { "DRAM" }.into();
        Facts {
            description,
            home: Home::Memory(self.node),
            emulated: self.as_optane,
            is_pm: false,
            fs: None,
            offer: Offer::Nothing,
        }
    }

    fn admits(&self, need: Need) -> Result<()> {
        ensure_memory(need.memory_bytes())
    }

    fn provide(&self, need: Need, _: &mut Leftovers) -> Result<Provided> {
        self.admits(need)?;
        Ok(Data::Memory { as_optane: self.as_optane }.into())
    }
}

/// For the `null` engine, and for a workload that has its own place.
pub(super) struct Nothing {
    pub(super) offer: Offer,
    pub(super) node: Option<u32>,
}

impl Target for Nothing {
    fn facts(&self) -> Facts {
        Facts {
            description: "no storage".into(),
            home: Home::Memory(self.node),
            emulated: false,
            is_pm: false,
            fs: None,
            offer: self.offer.clone(),
        }
    }

    fn provide(&self, _: Need, _: &mut Leftovers) -> Result<Provided> {
        Ok(Data::Nothing.into())
    }
}

/// Swapping would be measured as the target's speed, and the OOM killer is worse.
pub(crate) fn ensure_memory(bytes: u64) -> Result<()> {
    if let Some(available) = available_memory().filter(|&available| bytes > available) {
        bail!(
            "the jobs need {} of memory, and the limit is the {} available; lower `size`, `bs` or `numjobs`",
            format_size_roughly(bytes),
            format_size_roughly(available)
        );
    }
    Ok(())
}
