//! A block device without a file system, which fio works on as a whole.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use pmbench_host::interrupt;

use super::raw::{ExpendableDevice, Found};
use super::{Facts, Leftovers, Need, Offer, Provided, Target};
use crate::engine::fill;
use crate::host::{DeviceKind, Host};
use crate::placement::DataLocation;
use crate::random::Random;
use crate::worker::Data;

pub(super) struct BlockDevice {
    raw: ExpendableDevice,
    node: Option<u32>,
}

impl BlockDevice {
    pub(super) fn open(
        path: &Path,
        node: Option<u32>,
        host: &Host,
        expendable: &[PathBuf],
    ) -> Result<Self> {
        let found = Found::new(path, DeviceKind::Block, host)?;
        found.ensure_writable()?;
        Ok(Self { raw: found.permit(expendable)?, node })
    }

    /// A disk answers for a block that was never written, or was discarded, without reading it.
    fn write_up_to(&self, end: u64) -> io::Result<()> {
        log::info!("writing the {end} bytes of {} that will be read", self.raw.path().display());
        let device = File::options().write(true).open(self.raw.path())?;
        fill(0..end, &mut Random::new(end, 0), |offset, chunk| {
            interrupt::check().map_err(io::Error::other)?;
            device.write_all_at(chunk, offset)
        })?;
        device.sync_all()
    }
}

impl Target for BlockDevice {
    fn facts(&self) -> Facts {
        let (path, device) = (self.raw.path(), self.raw.device());
        Facts {
            description: format!("the raw device {}", path.display()),
            home: DataLocation::Device(self.node.or_else(|| device.numa_node())),
            emulated: device.is_emulated_pm(),
            is_pm: device.supports_dax(),
            fs: None,
            offer: Offer::BlockDevice(path.into()),
        }
    }

    fn admits(&self, need: Need) -> Result<()> {
        self.raw.ensure_holds(need.room().read_up_to)
    }

    fn provide(&self, need: Need, _: &mut Leftovers) -> Result<Provided> {
        let _claim = self.raw.claim()?;
        let end = need.room().read_up_to;
        if end > 0 {
            let written = self.write_up_to(end);
            written.with_context(|| format!("cannot write to {}", self.raw.path().display()))?;
        }
        Ok(Data::Nothing.into())
    }
}
