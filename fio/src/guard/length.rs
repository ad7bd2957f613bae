//! fio deletes a file that is too short and writes a new one, even for a job that only reads.

use std::path::Path;

use anyhow::{Result, bail, ensure};
use pmbench_schema::units::format_size_roughly;

use super::{Files, Named};
use crate::Job;

/// Fails if fio would delete one of the user's files.
pub(super) fn spare_existing(job: &Job, files: &Files, files_of_a_clone: usize) -> Result<()> {
    ensure!(
        !job.unlinks() || job.get("opendir").is_none(),
        "pmbench deletes only its own files; remove `unlink` or `opendir`"
    );
    let sharers = sharers(job, files_of_a_clone);
    for named in &files.named {
        let (Named::Existing { path, .. } | Named::Device(path)) = named else { continue };
        ensure_kept(job, path)?;
        if let Named::Existing { bytes, .. } = named {
            ensure_long_enough(job, path, *bytes, sharers)?;
        }
    }
    // A job that writes is said to overwrite these, which covers replacing them.
    if !job.writes() {
        for path in &files.opened {
            ensure_long_enough(job, path, path.metadata()?.len(), sharers)?;
        }
    }
    Ok(())
}

pub(super) fn ensure_kept(job: &Job, path: &Path) -> Result<()> {
    ensure!(
        !job.unlinks(),
        "{} exists, and pmbench deletes only its own files; remove `unlink`",
        path.display()
    );
    Ok(())
}

/// Among how many files `size` is divided. An `nrfiles` beside an `opendir` can lower that.
fn sharers(job: &Job, files: usize) -> u64 {
    let is_lowered = job.get("opendir").is_some() && job.get("nrfiles").is_some();
    let most = if is_lowered { job.files_of_a_clone() } else { u64::MAX };
    (files as u64).min(most).max(1)
}

fn ensure_long_enough(job: &Job, path: &Path, bytes: u64, sharers: u64) -> Result<()> {
    let shown = path.display();
    // For these, fio lays out no files.
    if job.replays() || job.creates() || job.flag("create_on_open") == Some(true) {
        return Ok(());
    }
    let only_writes = ["write", "randwrite"].contains(&job.pattern());
    ensure!(
        job.flag("file_append") != Some(true) || only_writes,
        "{shown} exists, and fio would replace it to read behind its end; remove `file_append`"
    );
    match needed_bytes(job, bytes, sharers) {
        Ok(needed) if needed <= bytes => Ok(()),
        Ok(needed) => bail!(
            "{shown} has {} and the job needs {}, so fio would replace it; delete it, or lower `size`",
            format_size_roughly(bytes),
            format_size_roughly(needed)
        ),
        Err(key) => bail!(
            "{shown} exists, and fio would replace it if it is too short; write `{key}` as a plain size"
        ),
    }
}

/// How long a file of `file_bytes` must be. The error is an option that only fio can read.
fn needed_bytes(job: &Job, file_bytes: u64, sharers: u64) -> Result<u64, &'static str> {
    let percent = |key| job.percent(key);
    let amount = |key| job.amount(key, file_bytes).ok_or(key);
    let increments = amount("offset_increment")?.saturating_mul(u64::from(job.numjobs - 1));
    let mut offset = amount("offset")?.saturating_add(increments);
    let mut length = amount("size")?;
    if job.get("filesize").is_some() {
        length = job.size("filesize").ok_or("filesize")?;
    } else if length == 0 || percent("size").is_some() {
        // The job takes what the file has behind the offset.
        return Ok(offset);
    } else {
        // What the division leaves goes to the first files, in whole blocks.
        let block = job.block_bytes().unwrap_or(512);
        length = length / sharers + if length % sharers >= block { block } else { 0 };
    }
    if percent("offset").is_some() || percent("offset_increment").is_some() {
        let alignment = match job.get("offset_align") {
            Some(_) => job.size("offset_align"),
            None => job.block_bytes(),
        };
        offset = alignment.and_then(|it| offset.checked_next_multiple_of(it)).ok_or("offset")?;
    }
    Ok(length.saturating_add(offset))
}
