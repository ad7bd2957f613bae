//! Device DAX, cut into one slice for each job.

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::raw::{ExpendableDevice, Found};
use super::{Facts, Leftovers, Need, Offer, Provided, Target};
use crate::host::{DeviceKind, Host};
use crate::load::Load;
use crate::placement::DataLocation;
use crate::worker::Data;

pub(super) struct Devdax {
    raw: ExpendableDevice,
    node: Option<u32>,
}

impl Devdax {
    pub(super) fn open(
        path: &Path,
        node: Option<u32>,
        host: &Host,
        expendable: &[PathBuf],
    ) -> Result<Self> {
        let found = Found::new(path, DeviceKind::Char, host)?;
        found.ensure_writable()?;
        Ok(Self { raw: found.permit(expendable)?, node })
    }

    /// The device maps only whole units of its alignment.
    fn stride(&self, load: &Load) -> u64 {
        load.job_bytes().next_multiple_of(self.raw.device().devdax_alignment().unwrap_or(1))
    }
}

impl Target for Devdax {
    fn facts(&self) -> Facts {
        let device = self.raw.device();
        Facts {
            description: format!("device DAX {}", self.raw.path().display()),
            home: DataLocation::Device(self.node.or_else(|| device.numa_node())),
            emulated: device.is_emulated_pm(),
            is_pm: true,
            fs: None,
            offer: Offer::DaxDevice(self.raw.path().into()),
        }
    }

    fn admits(&self, need: Need) -> Result<()> {
        let of_slices = |load: &Load| self.stride(load) * u64::from(load.all_jobs());
        self.raw.ensure_holds(need.load().map_or(need.room().read_up_to, of_slices))
    }

    fn provide(&self, need: Need, _: &mut Leftovers) -> Result<Provided> {
        self.raw.claim()?;
        let Some(load) = need.load() else { return Ok(Data::Nothing.into()) };
        Ok(Data::Devdax { path: self.raw.path().into(), stride: self.stride(load) }.into())
    }
}
