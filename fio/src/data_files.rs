//! The paths of a job's files, once the caller has folders of its own for the new ones.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::guard::{Pattern, default_name};
use crate::{Files, Job, Named};

/// Gives the caller's own folder under a parent, and makes it if need be.
pub(crate) type OwnFolder<'a> = &'a mut dyn FnMut(&Path) -> Result<PathBuf>;

/// A file or device that a job does its I/O on. An own file need not exist yet.
#[derive(Debug)]
pub struct DataFile {
    pub path: PathBuf,
    pub is_own: bool,
}

/// The part of a file that a job's clones work on.
#[derive(Debug, PartialEq)]
pub struct Extent {
    pub range: Range<u64>,
    /// Without the gaps between the clones' parts.
    pub bytes: u64,
}

impl Named {
    /// Makes the folders that an own file is in.
    pub fn path(&self, own_folder: OwnFolder) -> Result<PathBuf> {
        match self {
            Self::Own { parent, name } => below(&own_folder(parent)?, name),
            Self::Existing { path, .. } | Self::Device(path) => Ok(path.clone()),
        }
    }
}

impl Files {
    /// Those of all the job's clones. Makes the folders that the own ones are in.
    pub fn data_files(&self, job: &Job, own_folder: OwnFolder) -> Result<Vec<DataFile>> {
        let mut files = Vec::new();
        for named in &self.named {
            let is_own = matches!(named, Named::Own { .. });
            files.push(DataFile { path: named.path(own_folder)?, is_own });
        }
        files.extend(self.opened.iter().map(|path| DataFile { path: path.clone(), is_own: false }));
        if let Some(Pattern::Own { parents, format }) = &self.pattern {
            for (clone, parent) in (0..job.numjobs).zip(parents.iter().cycle()) {
                let folder = own_folder(parent)?;
                for file in 0..job.files_of_a_clone() {
                    let name = default_name(format, &job.section_name, clone, file);
                    let path = below(&folder, &name.context("bad `filename_format`")?)?;
                    files.push(DataFile { path, is_own: true });
                }
            }
        }
        Ok(files)
    }

    /// For one of the job's files. `length` is 0 for a device or a file that is yet to be written.
    /// `None` if only fio knows.
    pub fn extent(&self, job: &Job, length: u64) -> Option<Extent> {
        let (sharing_clones, files_of_a_clone) = match self.pattern {
            Some(_) => (1, job.files_of_a_clone()),
            None => (job.numjobs, (self.named.len() + self.opened.len()) as u64),
        };
        let offset = job.amount("offset", length)?;
        let increment = job.amount("offset_increment", length)?;
        let size = match job.size("size") {
            _ if job.get("filesize").is_some() => job.size("filesize")?.checked_sub(offset)?,
            Some(size) if size > 0 => size.checked_div(files_of_a_clone)?,
            _ if job.get("size").is_some() => job.amount("size", length)?,
            _ => length.checked_sub(offset)?,
        };
        let last_start = offset.saturating_add(increment.saturating_mul((job.numjobs - 1).into()));
        let further_bytes = increment.min(size).saturating_mul((sharing_clones - 1).into());
        let range = offset..last_start.saturating_add(size);
        (size > 0).then(|| Extent { range, bytes: size.saturating_add(further_bytes) })
    }
}

/// fio makes missing folders only for some engines, and some versions only for a job's first file.
fn below(folder: &Path, name: &str) -> Result<PathBuf> {
    let path = folder.join(name.trim_start_matches('/'));
    if let Some(parent) = path.parent().filter(|_| name.contains('/')) {
        fs::create_dir_all(parent)
            .with_context(|| format!("cannot create {}", parent.display()))?;
    }
    Ok(path)
}
