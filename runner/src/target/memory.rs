//! Targets without a device: plain memory, and none at all for `null`.

use anyhow::{Result, bail};
use pmbench_schema::units::format_size_roughly;

use super::{Facts, Leftovers, Provided, Target};
use crate::host::available_memory;
use crate::load::Load;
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
        }
    }

    fn admits(&self, load: &Load) -> Result<()> {
        ensure_memory(load.total_bytes() + load.buffer_bytes())
    }

    fn provide(&self, load: &Load, _: &mut Leftovers) -> Result<Provided> {
        self.admits(load)?;
        Ok(Data::Memory { as_optane: self.as_optane }.into())
    }
}

pub(super) struct Nothing {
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
        }
    }

    fn provide(&self, _: &Load, _: &mut Leftovers) -> Result<Provided> {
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
