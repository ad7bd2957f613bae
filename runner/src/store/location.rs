//! Which folder a sweep's results go to.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use pmbench_schema::Manifest;
use pmbench_schema::text::file_name;

use crate::host::entries;

const DEFAULT_PARENT: &str = "results";

/// `out` if it holds nothing yet; by default `results/NAME-TIMESTAMP`.
pub fn fresh_folder(out: Option<&Path>, name: &str) -> Result<PathBuf> {
    if let Some(out) = out {
        ensure_empty(out)?;
        return Ok(out.into());
    }
    let stem = format!("{}-{}", file_name(name), jiff::Timestamp::now().strftime("%Y%m%dT%H%M%SZ"));
    let names = [stem.clone()].into_iter().chain((2..).map(|n: u32| format!("{stem}-{n}")));
    let mut folders = names.map(|name| Path::new(DEFAULT_PARENT).join(name));
    folders.find(|folder| !folder.exists()).context("no free name for the result folder")
}

pub(super) fn ensure_empty(folder: &Path) -> Result<()> {
    let shown = folder.display();
    ensure!(folder.is_dir() || !folder.exists(), "{shown} is not a folder; choose another `--out`");
    ensure!(
        entries(folder).is_empty(),
        "{shown} is not empty, and results are never overwritten; choose another `--out`, \
         or, if they were cut short, go on by `--resume`"
    );
    Ok(())
}

/// The sweep of this name that was started last.
pub(crate) fn latest_folder(name: &str) -> Result<PathBuf> {
    let started = |folder: PathBuf| {
        let manifest = Manifest::read(&folder).ok().filter(|manifest| manifest.name == name)?;
        Some((manifest.started, folder))
    };
    let (_, folder) = entries(DEFAULT_PARENT).into_iter().filter_map(started).max().with_context(|| {
        format!("{DEFAULT_PARENT}/ has no sweep named {name:?} to resume; name its folder with `--out`")
    })?;
    Ok(folder)
}
