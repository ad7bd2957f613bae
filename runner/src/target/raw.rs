//! The guard in front of every device that pmbench overwrites.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::unistd::{AccessFlags, eaccess};
use pmbench_schema::units::format_size_roughly;

use crate::host::{Device, DeviceKind, Host, ensure_unused};

/// A device that exists and was unused, but that may not be written yet.
pub(crate) struct Found {
    /// With links resolved, so that it cannot come to mean another device.
    path: PathBuf,
    sysfs: PathBuf,
    pub(super) device: Device,
}

impl Found {
    pub(crate) fn new(given: &Path, kind: DeviceKind, host: &Host) -> Result<Self> {
        let (noun, mode, hint) = match kind {
            DeviceKind::Block => ("block device", "fsdax", "for an image file, use `losetup`"),
            DeviceKind::Char => ("DAX device", "devdax", "for a block device, use `device`"),
        };
        let shown = given.display();
        let Ok(path) = fs::canonicalize(given) else {
            let is_pm = kind == DeviceKind::Char || shown.to_string().contains("pmem");
            ensure!(is_pm, "{shown} does not exist; name a {noun} that `lsblk` lists");
            bail!(
                "{shown} does not exist; name a {noun} that `pmbench doctor` lists, \
                 or make one with `ndctl create-namespace --mode={mode}` or, for CXL memory, `cxl create-region`"
            );
        };
        let fits = |device: &Device| {
            device.kind == kind
                && (kind == DeviceKind::Block || device.devdax_alignment().is_some())
        };
        let device = Device::at(&host.sysfs, &path).filter(fits);
        let device = device.with_context(|| format!("{shown} is not a {noun}; {hint}"))?;
        if let Some(obstacle) = device.devdax_obstacle() {
            bail!(obstacle);
        }
        ensure!(!device.is_read_only(), "{shown} is read-only; name a writable device");
        ensure_unused(&host.sysfs, &path, &device)?;
        Ok(Self { path, sysfs: host.sysfs.clone(), device })
    }

    pub(super) fn ensure_writable(&self) -> Result<()> {
        ensure!(
            eaccess(&self.path, AccessFlags::R_OK | AccessFlags::W_OK).is_ok(),
            "no permission to write to {}; run as root",
            self.path.display()
        );
        Ok(())
    }

    /// Succeeds only if `--format-device` names this very device, by any path.
    pub(crate) fn permit(self, expendable: &[PathBuf]) -> Result<ExpendableDevice> {
        ensure!(
            expendable
                .iter()
                .any(|path| Device::at(&self.sysfs, path).as_ref() == Some(&self.device)),
            "this would destroy everything on {0}; to allow that, pass `--format-device {0}`",
            self.path.display()
        );
        Ok(ExpendableDevice(self))
    }
}

/// A device whose contents the user has given up.
pub(crate) struct ExpendableDevice(Found);

impl ExpendableDevice {
    pub(super) fn path(&self) -> &Path {
        &self.0.path
    }

    pub(super) fn device(&self) -> &Device {
        &self.0.device
    }

    pub(super) fn ensure_holds(&self, bytes: u64) -> Result<()> {
        let size = self.device().size_bytes();
        ensure!(
            bytes <= size,
            "the jobs need {}, and {} holds {}; lower `size` or `numjobs`",
            format_size_roughly(bytes),
            self.path().display(),
            format_size_roughly(size)
        );
        Ok(())
    }

    /// Checks again that nothing uses the device. While the returned file is
    /// open, another pmbench sees the device as used.
    pub(crate) fn claim(&self) -> Result<File> {
        let Found { path, sysfs, device } = &self.0;
        let file = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
        ensure!(
            Device::at(sysfs, path).as_ref() == Some(device),
            "{} is no longer the device that the sweep began with",
            path.display()
        );
        ensure_unused(sysfs, path, device)?;
        Ok(file)
    }
}
