//! Loop devices and mounts of the tests' own, gone again when dropped.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use super::{Lab, shell};

pub struct Disk {
    pub path: String,
}

impl Disk {
    /// Large enough for XFS, and sparse.
    pub fn new(lab: &Lab, name: &str) -> Self {
        File::create(lab.path(name)).unwrap().set_len(320 << 20).unwrap();
        Self::over(&lab.path(name))
    }

    pub fn over(backing: &Path) -> Self {
        Self { path: shell(&format!("losetup --find --show --partscan '{}'", backing.display())) }
    }

    pub fn checksum(&self) -> String {
        shell(&format!("head -c 4M {} | cksum", self.path))
    }

    pub fn is_mounted(&self) -> bool {
        let mounts = fs::read_to_string("/proc/mounts").unwrap();
        mounts.lines().any(|line| line.starts_with(&format!("{} ", self.path)))
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let script =
            format!("PATH=$PATH:/usr/sbin; umount -qA {0}; losetup --detach {0}", self.path);
        let _ = Command::new("sh").args(["-c", &script]).output();
    }
}

pub struct Mount(PathBuf);

impl Mount {
    pub fn new(arguments: &str, point: PathBuf) -> Self {
        shell(&format!("mkdir -p '{0}'; mount {arguments} '{0}'", point.display()));
        Self(point)
    }

    pub fn resize(&self, size: &str) {
        shell(&format!("mount -o remount,size={size} '{}'", self.0.display()));
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg(&self.0).status();
    }
}
