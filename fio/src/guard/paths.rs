//! Paths as fio reads them, and what they lead to.

use std::fs;
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use nix::sys::stat::{major, minor};

use crate::job::Listed;
use crate::script::KEYWORDS;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DeviceKind {
    Block,
    Char,
}

/// Follows links.
pub fn device_kind(path: &Path) -> Option<DeviceKind> {
    let kind = path.metadata().ok()?.file_type();
    if kind.is_block_device() {
        Some(DeviceKind::Block)
    } else {
        kind.is_char_device().then_some(DeviceKind::Char)
    }
}

/// Whether it is a device that stores nothing. The numbers are Linux's, and fixed.
pub(super) fn is_harmless_device(path: &Path) -> bool {
    let Ok(metadata) = path.metadata() else { return false };
    let number = (major(metadata.rdev()), minor(metadata.rdev()));
    // null, zero, full, random, urandom and kmsg; and terminals.
    metadata.file_type().is_char_device()
        && matches!(number, (1, 3 | 5 | 7 | 8 | 9 | 11) | (4 | 5 | 136..=143, _))
}

/// Colons separate names, unless a backslash is before them.
pub(crate) fn split_list(list: &str) -> Vec<String> {
    let names = list.replace("\\:", "\0");
    names.split(':').filter(|name| !name.is_empty()).map(|name| name.replace('\0', ":")).collect()
}

/// What fio keeps of a file name: it looks for a comment even in the value of a variable.
pub(super) fn without_comment(name: &str) -> &str {
    let name = name.split([';', '#']).next().unwrap_or_default();
    name.trim_ascii_start().trim_end_matches(|c: char| c == ' ' || c.is_ascii_control())
}

pub(super) fn ensure_fio_reads(path: &Path) -> Result<()> {
    let is_kept = |text: &str| {
        without_comment(text) == text
            && !text.ends_with('\\')
            && !KEYWORDS.iter().any(|keyword| text.contains(keyword))
    };
    ensure!(
        path.to_str().is_some_and(is_kept),
        "fio would take {path:?} for another file; use a path of plain text, without `#` or `;`"
    );
    Ok(())
}

/// For a `path` that does not exist. A file in its place would be measured under a device's name.
pub(super) fn ensure_is_no_device_name(listed: &Listed, path: &Path) -> Result<()> {
    let is_among_devices = |path: &Path| path.starts_with("/dev") && !path.starts_with("/dev/shm");
    ensure!(!is_among_devices(path), "{} does not exist; name a device that does", path.display());
    ensure!(
        !is_among_devices(listed.name.as_ref()),
        "fio would put `directory` before {}, and measure a new file; remove `directory` to use the device",
        listed.name
    );
    Ok(())
}

pub(super) fn has_parent_step(name: &str) -> bool {
    name.split('/').any(|step| step == "..")
}

/// Fills in a `filename_format`. Gives `None` if that brings up more keywords.
pub(crate) fn default_name(format: &str, job: &str, clone: u32, file: u64) -> Option<String> {
    let values = [
        ("$jobname", job),
        ("$jobnum", &clone.to_string()),
        ("$filenum", &file.to_string()),
        ("$clientuid", ""),
    ];
    let mut name = format.to_owned();
    for (keyword, value) in values {
        // fio takes the keywords in any case.
        let lower_case = name.to_ascii_lowercase();
        for (at, _) in lower_case.rmatch_indices(keyword) {
            name.replace_range(at..at + keyword.len(), value);
        }
    }
    let lower_case = name.to_ascii_lowercase();
    values.iter().all(|(keyword, _)| !lower_case.contains(keyword)).then_some(name)
}

/// The regular files that `opendir` takes. As in fio, links below the folder are passed over.
pub(super) fn files_below(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let (mut files, mut folders) = (Vec::new(), vec![folder.to_owned()]);
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            let kind = entry.file_type()?;
            if kind.is_dir() {
                folders.push(entry.path());
            } else if kind.is_file() {
                files.push(entry.path());
            }
        }
    }
    Ok(files)
}
