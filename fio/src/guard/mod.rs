//! Which files and devices a job would touch. `docs/reference/measure/fio.md` has the rules.
//!
//! Two things keep this complete. [`Translation`](crate::Translation) gives fio only the paths that
//! were resolved here, so fio cannot read a job file differently. And an option that is not known
//! to be harmless counts as writing to whatever it or the job names.

mod data;
mod known;
mod length;
mod mentions;
mod outputs;
mod paths;
mod pattern;
#[cfg(test)]
mod tests;

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::Job;
pub(crate) use known::{Engine, LOGS, RESOLVED};
use paths::is_harmless_device;
pub use paths::{DeviceKind, device_kind};
pub(crate) use paths::{default_name, split_list};
pub(crate) use pattern::Pattern;

/// A file that a job does its I/O on.
#[derive(Clone, Debug, PartialEq)]
pub enum Named {
    /// It does not exist, so it is made in a folder of the caller's own under `parent`. The name
    /// may have folders in it.
    Own {
        parent: PathBuf,
        name: String,
    },
    /// The user's file. It is used in place, and stays.
    Existing {
        path: PathBuf,
        bytes: u64,
    },
    Device(PathBuf),
}

/// A folder that holds files of a job.
#[derive(Debug)]
pub struct Folder {
    pub path: PathBuf,
    pub gets_new_files: bool,
}

/// An existing file or device whose contents a job changes.
#[derive(Debug, PartialEq)]
pub struct Change {
    /// With links resolved.
    pub path: PathBuf,
    pub effect: Effect,
    /// The option and its place.
    pub cause: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Effect {
    Overwritten,
    Appended,
    /// Nobody can tell beforehand.
    Possible,
    /// A shell command names this device.
    InCommand,
}

impl fmt::Display for Change {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let effect = match self.effect {
            Effect::Overwritten => "is overwritten",
            Effect::Appended => "is appended to",
            Effect::Possible | Effect::InCommand => "may be overwritten or deleted",
        };
        write!(formatter, "{} exists and {effect}, because of {}", self.path.display(), self.cause)
    }
}

#[derive(Debug, Default)]
pub struct Files {
    /// Empty if fio makes up the names of new files.
    pub named: Vec<Named>,
    /// How fio makes up the names, for a job that lists none.
    pub(crate) pattern: Option<Pattern>,
    /// The files of its `opendir`s.
    pub(crate) opened: Vec<PathBuf>,
    pub folders: Vec<Folder>,
    /// The caller must ask before a device among these is written, and name the files.
    pub changes: Vec<Change>,
    /// What else the user should know before the job runs.
    pub remarks: Vec<String>,
}

impl Files {
    /// For each of some jobs that one fio runs together. This looks, and changes nothing. The
    /// error says why they must not run, and the remedy.
    pub fn of_jobs(jobs: &[Job]) -> Result<Vec<Self>> {
        let (mut all, mut earlier_clones) = (Vec::new(), 0);
        for job in jobs {
            let mut files = Self::default();
            match Engine::of(job) {
                Engine::Files => files.add_data_files(job)?,
                engine => files.add_engines_names(job, engine)?,
            }
            files.add_outputs(job, earlier_clones)?;
            files.add_commands(job);
            files.add_unknown_options(job);
            all.push(files);
            earlier_clones += job.numjobs;
        }
        Ok(all)
    }

    /// The length of the job's only file, if that exists.
    pub fn existing_bytes(&self) -> Option<u64> {
        if let [Named::Existing { bytes, .. }] = self.named[..] { Some(bytes) } else { None }
    }

    /// Fails if fio would take one of the paths for another.
    pub fn ensure_fio_reads_paths(&self) -> Result<()> {
        self.named.iter().try_for_each(|named| match named {
            Named::Own { parent, name } => paths::ensure_fio_reads(&parent.join(name)),
            Named::Existing { path, .. } | Named::Device(path) => paths::ensure_fio_reads(path),
        })
    }

    /// Notes a change, if `path` is a file or device that has something to lose.
    fn add_change(&mut self, path: &Path, effect: Effect, cause: &str) {
        let Ok(path) = path.canonicalize() else { return };
        let holds_data =
            path.is_file() || (device_kind(&path).is_some() && !is_harmless_device(&path));
        if holds_data {
            self.changes.push(Change { path, effect, cause: cause.into() });
        }
    }
}

impl Folder {
    /// The caller finds out if it does not exist.
    fn new(path: impl AsRef<Path>, gets_new_files: bool) -> Self {
        let path = path.as_ref();
        Self { path: path.canonicalize().unwrap_or_else(|_| path.into()), gets_new_files }
    }
}

/// At least one.
fn directories(job: &Job) -> Vec<String> {
    let directories = split_list(job.text("directory").unwrap_or_default());
    if directories.is_empty() { vec![".".into()] } else { directories }
}
