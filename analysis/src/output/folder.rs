//! Writes derived files, and removes those of last time that are now out of
//! date, so that no stale figure gets into a paper. Users' own files stay.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use pmbench_schema::file::read_plain;

use crate::Inputs;

/// The files that were written, one on each line.
const LIST: &str = ".derived";
const MAX_LIST_BYTES: u64 = 16 << 20;
const SUBFOLDERS: [&str; 2] = ["figures", "tables"];
const TOP_FILES: [&str; 4] = ["summary.csv", "report.html", "report.tex", "comparison.md"];

pub(crate) struct Folder {
    path: PathBuf,
    earlier: BTreeSet<String>,
    written: BTreeSet<String>,
}

/// A folder that is not an input may be new, empty, or hold an earlier report.
pub fn claim_destination(out: Option<&Path>, name: &str) -> Result<pmbench_store::Folder> {
    match out {
        Some(out) if out.join(LIST).exists() && !Inputs::is_result_folder(out) => {
            pmbench_store::Folder::take_up(out)
        }
        _ => pmbench_store::Folder::claim(out, name),
    }
}

impl Folder {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        fs::create_dir_all(path).with_context(|| {
            format!("cannot create {} (choose another `--out`)", path.display())
        })?;
        let list = read_plain(&path.join(LIST), MAX_LIST_BYTES).unwrap_or_default();
        let list = String::from_utf8_lossy(&list);
        // The list may come from anyone, along with their results.
        let is_ours = |name: &&str| match name.split_once('/') {
            Some((folder, file)) => {
                SUBFOLDERS.contains(&folder)
                    && !file.contains('/')
                    && !path.join(folder).is_symlink()
            }
            None => TOP_FILES.contains(name),
        };
        let earlier = list.lines().filter(is_ours).map(String::from).collect();
        Ok(Self { path: path.into(), earlier, written: BTreeSet::new() })
    }

    pub(crate) fn write(&mut self, name: &str, contents: &[u8]) -> Result<()> {
        let path = self.path.join(name);
        log::debug!("writing {}", path.display());
        replace(&path, contents).with_context(|| format!("cannot write {}", path.display()))?;
        self.written.insert(name.into());
        Ok(())
    }

    pub(crate) fn close(mut self) -> Result<()> {
        for stale in self.earlier.difference(&self.written).map(|name| self.path.join(name)) {
            if stale.is_file() {
                fs::remove_file(&stale)
                    .with_context(|| format!("cannot remove the outdated {}", stale.display()))?;
            }
        }
        self.earlier.clear();
        Ok(())
    }
}

/// Also after an error, so that the next attempt knows these files as its own.
impl Drop for Folder {
    fn drop(&mut self) {
        let list: String =
            self.earlier.union(&self.written).map(|name| format!("{name}\n")).collect();
        let _ = replace(&self.path.join(LIST), list.as_bytes());
    }
}

/// A full disk leaves the old file or none, never half of one. A link in the
/// file's place is replaced, not followed.
fn replace(path: &Path, contents: &[u8]) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    let partial = path.with_added_extension("partial");
    let _ = fs::remove_file(&partial);
    let written = File::create_new(&partial).and_then(|mut file| file.write_all(contents));
    written
        .and_then(|()| fs::rename(&partial, path))
        .inspect_err(|_| drop(fs::remove_file(&partial)))
}
