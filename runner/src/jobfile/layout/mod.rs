//! Makes a native job's files as fio would, and leaves no job a hole of ours to read.

mod holes;

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use pmbench_fio::{DataFile, Files, Job, Named, Work};

use super::native::Native;
use crate::target::Leftovers;

/// Holes in less of what a job reads change no result.
const MAX_HOLE_SHARE: f64 = 0.01;

/// Returns the file of each clone.
pub(super) fn prepare(
    job: &Job,
    native: &Native,
    files: &Files,
    leftovers: &mut Leftovers,
    waiting: &mut dyn FnMut(),
) -> Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for clone in 0..job.numjobs {
        let default = || Named::Own {
            parent: files.folders[0].path.clone(),
            name: format!("{}.{clone}.0", job.stem()),
        };
        let named = files.named.first().cloned().unwrap_or_else(default);
        let path = paths.push_mut(named.path(&mut |parent| leftovers.job_file_folder(parent))?);
        if matches!(named, Named::Own { .. }) {
            let len = native.offset + native.increment * u64::from(clone) + native.load.size;
            let allocates = !matches!(job.text("fallocate"), Some("none" | "0"));
            let writes = native.load.rw.reads() || job.flag("overwrite") == Some(true);
            let made = make(path, len, allocates, writes, waiting);
            made.with_context(|| {
                format!(
                    "cannot write {} (free some space, or lower `size` or `numjobs`)",
                    path.display()
                )
            })?;
        }
    }
    Ok(paths)
}

/// What an earlier group wrote to the file stays.
fn make(
    path: &Path,
    len: u64,
    allocates: bool,
    writes: bool,
    waiting: &mut dyn FnMut(),
) -> io::Result<()> {
    let file = File::options().create(true).truncate(false).read(true).write(true).open(path)?;
    let written = file.metadata()?.len();
    if allocates && written < len {
        match fallocate(&file, FallocateFlags::empty(), 0, len as i64) {
            Err(Errno::EOPNOTSUPP) => {}
            other => other?,
        }
    }
    if writes {
        let mut unwritten = holes::find(&file, 0..written.min(len));
        unwritten.push(written..len);
        holes::fill_all(&file, unwritten, waiting)?;
    }
    file.sync_all()
}

/// Otherwise a job that creates files would only open those of an earlier run.
pub(super) fn clear_for_creation(jobs: &[Job], data: &[Vec<DataFile>]) -> Result<()> {
    let created = jobs.iter().zip(data).filter(|(job, _)| job.creates());
    for DataFile { path, .. } in created.flat_map(|(_, files)| files).filter(|file| file.is_own) {
        let removed = match fs::remove_file(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            Err(error) if error.kind() == ErrorKind::IsADirectory => fs::remove_dir_all(path),
            other => other,
        };
        removed.with_context(|| format!("cannot delete {}", path.display()))?;
    }
    Ok(())
}

/// Fills the holes that `job` would read in a file of pmbench's own. It leaves those in the user's
/// file, and those that the job verifies, and then says how much they are.
pub(super) fn mend_holes(
    job: &Job,
    files: &Files,
    DataFile { path, is_own }: &DataFile,
    waiting: &mut dyn FnMut(),
) -> Result<Option<String>> {
    if job.work() != Work::Bytes || !job.has_reads() || !path.is_file() {
        return Ok(None);
    }
    let may_fill = *is_own && !job.verifies();
    // If the job cannot open it either, it will say so.
    let Ok(file) = File::options().read(true).write(may_fill).open(path) else { return Ok(None) };
    let length = file.metadata()?.len();
    let range = files.extent(job, length).map_or(0..length, |extent| extent.range);
    let range = range.start..range.end.min(length);
    if job.flag("invalidate") != Some(false) {
        holes::drop_cached_pages(&file);
    }
    let holes = holes::find(&file, range.clone());
    if holes.is_empty() {
        return Ok(None);
    }
    if may_fill {
        let filled = holes::fill_all(&file, holes, waiting).and_then(|()| file.sync_all());
        filled.with_context(|| format!("cannot write {}; free some space", path.display()))?;
        return Ok(None);
    }
    let hole_bytes: u64 = holes.iter().map(|hole| hole.end - hole.start).sum();
    let share = hole_bytes as f64 / (range.end - range.start) as f64;
    let finding =
        || format!("{:.0}% of what is read of {} are holes", share * 100.0, path.display());
    Ok((share > MAX_HOLE_SHARE).then(finding))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn holes_are_filled_and_earlier_data_stays() {
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().write_all_at(&[7; 1 << 16], 1 << 16).unwrap();
        make(file.path(), 3 << 16, true, true, &mut || {}).unwrap();
        let bytes = std::fs::read(file.path()).unwrap();
        assert!(bytes.len() == 3 << 16 && bytes[1 << 16..2 << 16] == [7; 1 << 16]);
        assert!(bytes.chunks(4096).all(|page| page != [0; 4096]));
    }
}
