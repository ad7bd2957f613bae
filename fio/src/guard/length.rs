//! fio deletes a file that is too short and writes a new one, even for a job that only reads.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use pmbench_schema::units::format_size_roughly;

use super::Named;
use crate::Job;

/// Fails if fio would delete one of the user's files. `opened` are those of `opendir`.
pub(super) fn spare_existing(
    job: &Job,
    named: &[Named],
    opened: &[(PathBuf, String)],
) -> Result<()> {
    ensure!(
        !job.unlinks() || job.get("opendir").is_none(),
        "pmbench deletes only its own files; remove `unlink` or `opendir`"
    );
    let sharers = sharers(job, named.len() + opened.len());
    for named in named {
        let (Named::Existing { path, .. } | Named::Device(path)) = named else { continue };
        ensure_kept(job, path)?;
        if let Named::Existing { bytes, .. } = named {
            ensure_long_enough(job, path, *bytes, sharers)?;
        }
    }
    // A job that writes is said to overwrite these, which covers replacing them.
    if !job.writes() {
        for (path, _) in opened {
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

/// Among how many files `size` is divided. An `nrfiles` after an `opendir` can lower that.
fn sharers(job: &Job, files: usize) -> u64 {
    let mut later = job.settings.iter().skip_while(|setting| setting.key != "opendir");
    let is_lowered = later.any(|setting| setting.key == "nrfiles");
    let most = if is_lowered { job.size("nrfiles").unwrap_or(1) } else { u64::MAX };
    (files as u64).min(most).max(1)
}

fn ensure_long_enough(job: &Job, path: &Path, bytes: u64, sharers: u64) -> Result<()> {
    let shown = path.display();
    // fio lays out no files for a replay.
    if job.replays() {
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
    let percent = |key| {
        let digits = job.text(key)?.strip_suffix('%')?;
        digits.parse::<u64>().ok().filter(|&percent| percent <= 100)
    };
    let amount = |key| match (job.get(key), percent(key)) {
        (None, _) => Ok(0),
        (_, Some(percent)) => Ok(file_bytes.saturating_mul(percent) / 100),
        (_, None) => job.size(key).ok_or(key),
    };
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
