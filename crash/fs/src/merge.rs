//! Joins the shards of a campaign.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use pmbench_report::Report;
use pmbench_schema::text::count;
use pmbench_store::{Kind, Stored, check_alike, check_shards};

use crate::folder::{Folder, Manifest};
use crate::report::report;

/// How many tests a folder has so far, and whether that is all.
pub fn standing(path: &Path) -> (usize, bool) {
    let Ok(folder) = Folder::open(path) else { return (0, false) };
    let done = folder.manifest.own_tests().filter(|test| folder.has_result(&test.name)).count();
    (done, done == folder.manifest.own_tests().count())
}

/// Writes nothing unless all fit together.
pub fn merge(paths: &[PathBuf], out: &Path) -> Result<Report> {
    let read = |path: &PathBuf| Stored::<Manifest>::read(path, Kind::Campaign);
    let parts = paths.iter().map(read).collect::<Result<Vec<_>>>()?;
    let all = Vec::from_iter(&parts);
    check_alike(&all, |one, other| Ok(one.manifest.differences(&other.manifest)))?;
    check_shards(&all)?;
    if let Some(fuzzed) = parts.iter().find(|part| part.manifest.fuzzing.is_some()) {
        bail!("{} holds results of `--fuzz`, which has no shards to merge", fuzzed.path.display());
    }
    let folders = Vec::from_iter(parts.into_iter().map(Folder::from));
    for folder in &folders {
        let results = folder
            .manifest
            .own_tests()
            .map(|test| folder.result(&test.name))
            .collect::<Result<Vec<_>>>()?;
        let (missing, shown) =
            (results.iter().filter(|result| result.is_none()).count(), folder.path.display());
        ensure!(
            missing == 0,
            "{shown} is not finished: it lacks {}; finish it with `--resume`",
            count(missing, "test")
        );
    }

    let started =
        folders.iter().map(|folder| folder.manifest.started.clone()).min().unwrap_or_default();
    let merged = Folder {
        path: out.into(),
        manifest: Manifest { shard: None, started, ..folders[0].manifest.clone() },
    };
    for (folder, test) in folders
        .iter()
        .flat_map(|folder| folder.manifest.own_tests().map(move |test| (folder, test)))
    {
        let to = merged.of_test(&test.name);
        link_all(&folder.of_test(&test.name), &to)
            .with_context(|| format!("cannot write {}", to.display()))?;
    }
    merged.write_manifest()?;
    report(&merged)
}

/// Traces are large, and a finished test's files never change.
fn link_all(from: &Path, to: &Path) -> std::io::Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)? {
        let (entry, to) = entry.map(|entry| (entry.path(), to.join(entry.file_name())))?;
        let _ = fs::remove_file(&to);
        fs::hard_link(&entry, &to).or_else(|_| fs::copy(&entry, &to).map(drop))?;
    }
    Ok(())
}
