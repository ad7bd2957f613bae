//! The mount table.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use procfs::process::MountInfo;

#[derive(Clone, Debug)]
pub(crate) struct Mount {
    id: i32,
    pub(crate) point: PathBuf,
    pub(crate) fs_type: String,
    pub(crate) source: PathBuf,
    /// `MAJOR:MINOR`. Btrfs and ZFS make up their own.
    pub(crate) device_number: String,
    /// Mounted so that all files use DAX.
    pub(crate) dax: bool,
}

pub(crate) fn all() -> Result<Vec<Mount>> {
    let table = fs::read("/proc/self/mountinfo").context("cannot read the mount table")?;
    String::from_utf8_lossy(&table).lines().map(parse).collect()
}

/// The mount that holds `path`. Asking the kernel gets stacked mounts right.
pub(crate) fn holding(path: &Path) -> Result<Mount> {
    let file = File::open(path)?;
    let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", file.as_raw_fd()))?;
    let id = info.lines().find_map(|line| line.strip_prefix("mnt_id:")?.trim().parse().ok());
    all()?.into_iter().find(|mount| Some(mount.id) == id).context("it is not in the mount table")
}

/// The topmost mount on exactly `point`. It works on a dead file system too.
pub(crate) fn on(point: &Path) -> Result<Option<Mount>> {
    Ok(all()?.into_iter().rfind(|mount| mount.point == point))
}

pub(crate) fn parse(line: &str) -> Result<Mount> {
    // An empty source would shift the fields after it.
    let info = MountInfo::from_line(&line.replace("  ", " none "));
    let info = info.with_context(|| format!("cannot read the mount {line:?}"))?;
    Ok(Mount {
        id: info.mnt_id,
        point: unescape(&info.mount_point.to_string_lossy()),
        source: unescape(&info.mount_source.unwrap_or_default()),
        dax: info
            .super_options
            .get("dax")
            .is_some_and(|mode| mode.as_deref().is_none_or(|m| m == "always")),
        fs_type: info.fs_type,
        device_number: info.majmin,
    })
}

pub(super) fn unescape(field: &str) -> PathBuf {
    let escapes = [("\\040", " "), ("\\011", "\t"), ("\\012", "\n"), ("\\134", "\\")];
    escapes
        .iter()
        .fold(field.to_owned(), |text, (escape, plain)| text.replace(escape, plain))
        .into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_dax_for_all_files_counts() {
        for (option, dax) in
            [("dax", true), ("dax=always", true), ("dax=inode", false), ("dax=never", false)]
        {
            let mount =
                parse(&format!("40 1 259:0 / /mnt/a\\040b rw - xfs /dev/pmem0 rw,{option}"))
                    .unwrap();
            assert_eq!((mount.dax, mount.point.to_str()), (dax, Some("/mnt/a b")));
        }
    }

    #[test]
    fn a_mount_may_have_no_source() {
        assert_eq!(parse("40 1 0:30 / /mnt rw - tmpfs  rw,size=4k").unwrap().fs_type, "tmpfs");
    }
}
