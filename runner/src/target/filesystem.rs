//! The file systems that pmbench can set up by itself.

use anyhow::{Result, ensure};
use pmbench_host::find_program;

use super::kernel_module;

pub(crate) struct FileSystem {
    /// As in the mount table. PMFS, WineFS and OdinFS share one magic number,
    /// so only this tells them apart.
    pub(crate) mount_type: &'static str,
    /// `None` for the PM file systems, which format when mounted with `init`.
    pub(crate) mkfs: Option<Mkfs>,
}

pub(crate) struct Mkfs {
    pub(super) program: &'static str,
    package: &'static str,
    pub(super) arguments: &'static [&'static str],
    /// `None` if the file system has no DAX.
    pub(super) dax_arguments: Option<&'static [&'static str]>,
}

impl FileSystem {
    pub(crate) const ALL: [Self; 8] = [
        Self {
            mount_type: "ext4",
            mkfs: Some(Mkfs {
                program: "mkfs.ext4",
                package: "e2fsprogs",
                // Lazy initialization would go on in the background of the window.
                arguments: &[
                    "-q",
                    "-F",
                    "-b",
                    "4096",
                    "-E",
                    "lazy_itable_init=0,lazy_journal_init=0",
                ],
                dax_arguments: Some(&[]),
            }),
        },
        Self {
            mount_type: "xfs",
            mkfs: Some(Mkfs {
                program: "mkfs.xfs",
                package: "xfsprogs",
                arguments: &["-q", "-f"],
                // Older kernels refuse DAX together with reflinks.
                dax_arguments: Some(&["-m", "reflink=0"]),
            }),
        },
        Self {
            mount_type: "btrfs",
            mkfs: Some(Mkfs {
                program: "mkfs.btrfs",
                package: "btrfs-progs",
                arguments: &["-q", "-f"],
                dax_arguments: None,
            }),
        },
        Self {
            mount_type: "f2fs",
            mkfs: Some(Mkfs {
                program: "mkfs.f2fs",
                package: "f2fs-tools",
                arguments: &["-q", "-f"],
                dax_arguments: None,
            }),
        },
        Self { mount_type: "NOVA", mkfs: None },
        Self { mount_type: "pmfs", mkfs: None },
        Self { mount_type: "winefs", mkfs: None },
        Self { mount_type: "odinfs", mkfs: None },
    ];

    pub(crate) fn named(name: &str) -> Option<&'static Self> {
        Self::ALL.iter().find(|fs| fs.mount_type.eq_ignore_ascii_case(name))
    }

    pub(crate) fn is_pm_only(name: &str) -> bool {
        Self::named(name).is_some_and(|fs| fs.mkfs.is_none())
    }

    pub(crate) fn lacks_dax(name: &str) -> bool {
        let mkfs = Self::named(name).and_then(|fs| fs.mkfs.as_ref());
        mkfs.is_some_and(|mkfs| mkfs.dax_arguments.is_none())
    }

    /// OdinFS mounts an array that `parradm` makes of several PM devices. The
    /// array's own device shows neither DAX nor a size.
    pub(super) fn mounts_an_array(name: &str) -> bool {
        name.eq_ignore_ascii_case("odinfs")
    }

    /// The name in results.
    pub(crate) fn label(mount_type: &str, dax: bool) -> String {
        if dax && !Self::is_pm_only(mount_type) {
            format!("{mount_type}-dax")
        } else {
            mount_type.into()
        }
    }

    /// Fails unless the kernel and the tools for this file system are there.
    pub(crate) fn ensure_available(&self) -> Result<()> {
        let name = self.mount_type;
        let listed = std::fs::read_to_string("/proc/filesystems").unwrap_or_default();
        let loads_on_mount = || kernel_module::is_available(&format!("fs-{name}"));
        ensure!(
            listed.split_whitespace().any(|word| word == name) || loads_on_mount(),
            "this kernel has no {name}; boot one that has it and run `modprobe {}`",
            name.to_lowercase()
        );
        if let Some(Mkfs { program, package, .. }) = &self.mkfs {
            ensure!(find_program(program).is_some(), "{program} is missing; install {package}");
        }
        Ok(())
    }
}
