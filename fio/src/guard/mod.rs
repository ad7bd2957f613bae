//! Which files and devices a job would touch. `docs/fio.md` has the rules.
//!
//! Two things keep this complete. [`Translation`](crate::Translation) gives fio only the paths that
//! were resolved here, so fio cannot read a job file differently. And an option that is not known
//! to be harmless counts as writing to whatever it or the job names.

mod known;
mod length;
mod mentions;
mod outputs;
mod paths;
#[cfg(test)]
mod tests;

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::{Job, Setting};
pub(crate) use known::{Engine, LOGS, RESOLVED};
pub use paths::{DeviceKind, device_kind};
use paths::{files_below, has_parent_step, is_harmless_device, split_list};

/// A file that a job does its I/O on.
#[derive(Clone, Debug, PartialEq)]
pub enum Named {
    /// It does not exist, so it is made in a folder of the caller's own under `parent`.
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
    /// Empty if fio's default names are used, in each of `folders`.
    pub named: Vec<Named>,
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

    /// Whether the job's files have fio's default names, in folders of the caller's own.
    pub(crate) fn has_default_names(&self) -> bool {
        self.named.is_empty() && self.folders.iter().any(|folder| folder.gets_new_files)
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

    fn add_data_files(&mut self, job: &Job) -> Result<()> {
        let directories = directories(job);
        let names = data_names(job)?;
        for name in &names {
            ensure!(
                directories.len() == 1 || name.starts_with('/'),
                "`filename` with several directories is ambiguous; give whole paths"
            );
            self.add_named(&Path::new(&directories[0]).join(name))?;
        }
        let opened = opened_files(job)?;
        if names.is_empty() {
            let opendirs = job.every("opendir").map(|setting| Folder::new(setting.text(), false));
            self.folders.extend(opendirs);
            if self.folders.is_empty() {
                ensure_default_names_stay(job)?;
                self.folders.extend(directories.iter().map(|path| Folder::new(path, true)));
            } else {
                ensure!(!opened.is_empty(), "`opendir` has no files; name a folder that has some");
            }
        }
        length::spare_existing(job, &self.named, &opened)?;

        let naming = job.get(if job.replays() { "replay_redirect" } else { "filename" });
        let naming = naming.map_or(format!("the job's name at {}", job.origin), Setting::place);
        let mut files = Vec::new();
        for named in &self.named {
            if let Named::Existing { path, .. } | Named::Device(path) = named {
                files.push((path.clone(), naming.clone()));
            }
        }
        files.extend(opened);
        let unknown = known::unknown_options(job).next();
        for (path, cause) in files {
            if job.writes() {
                self.add_change(&path, Effect::Overwritten, &cause);
            } else if let Some(unknown) = unknown {
                self.add_change(&path, Effect::Possible, &mentions::unknown_cause(unknown));
            }
        }
        Ok(())
    }

    fn add_named(&mut self, path: &Path) -> Result<()> {
        let shown = path.display();
        if device_kind(path).is_some() {
            self.named.push(Named::Device(path.into()));
            return Ok(());
        }
        let existing = path.canonicalize().ok();
        let parent =
            existing.as_deref().unwrap_or(path).parent().context("`filename` is no file")?;
        // A file in its place would be measured under the device's name.
        ensure!(
            existing.is_some() || !parent.starts_with("/dev") || parent.starts_with("/dev/shm"),
            "{shown} does not exist; name a device that does"
        );
        let folder = self.folders.push_mut(Folder::new(parent, existing.is_none()));
        self.named.push(match existing {
            Some(path) => {
                ensure!(path.is_file(), "{shown} is neither a file nor a device; name one");
                Named::Existing { bytes: path.metadata()?.len(), path }
            }
            None => {
                let name = path.file_name().context("`filename` is no file")?;
                Named::Own { parent: folder.path.clone(), name: name.to_string_lossy().into() }
            }
        });
        Ok(())
    }

    /// For an engine whose `filename` need not be a path. fio gets its names as they are.
    fn add_engines_names(&mut self, job: &Job, engine: Engine) -> Result<()> {
        ensure!(
            engine == Engine::NoStorage || !job.writes(),
            "pmbench cannot tell what the engine {} would overwrite; run it as `pmbench measure -- fio …`",
            job.engine()
        );
        let doubted = match engine {
            Engine::Unknown => job.get("ioengine"),
            Engine::Reading if job.unlinks() => job.last_of(&["unlink", "unlink_each_loop"]),
            // fio resets zones by itself, whatever the engine.
            Engine::NoStorage if job.writes() => {
                job.get("zonemode").filter(|mode| mode.text().starts_with("zbd"))
            }
            _ => None,
        };
        let Some(doubted) = doubted.or(known::unknown_options(job).next()) else { return Ok(()) };
        let cause = mentions::unknown_cause(doubted);
        if engine == Engine::Unknown {
            self.remarks.push(format!(
                "{}: pmbench cannot tell all that the engine {} changes",
                doubted.origin,
                job.engine()
            ));
        }
        let mut names = data_names(job)?;
        names.extend(job.text("filename").map(String::from));
        let mut paths = Vec::from_iter(names.iter().flat_map(|name| mentions::paths(name, job)));
        if names.is_empty() {
            paths.extend(mentions::default_paths(job));
        }
        paths.extend(opened_files(job)?.into_iter().map(|(path, _)| path));
        for path in paths {
            self.add_change(&path, Effect::Possible, &cause);
        }
        if engine != Engine::NoStorage {
            self.changes.iter().try_for_each(|change| length::ensure_kept(job, &change.path))?;
        }
        Ok(())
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

/// The names that a job gives for its I/O.
fn data_names(job: &Job) -> Result<Vec<String>> {
    if job.replays() {
        // fio then drops the job's own files, and puts this one in place of all that the log names.
        let redirect = job.text("replay_redirect").filter(|path| !path.is_empty());
        let redirect =
            redirect.context("`read_iolog` may name any device; add `replay_redirect`")?;
        return Ok(vec![redirect.into()]);
    }
    ensure!(
        job.text("filename") != Some("-"),
        "standard input and output are not storage; name a file"
    );
    // fio takes a job that is named after a device to be for that device.
    let job_names = [job.section_name.as_str(), &job.name];
    let by_name = job_names.into_iter().find(|name| device_kind(name.as_ref()).is_some());
    Ok(match job.text("filename") {
        Some(list) => split_list(list),
        None => by_name.into_iter().map(String::from).collect(),
    })
}

/// The files of every `opendir`, each with that option's place.
fn opened_files(job: &Job) -> Result<Vec<(PathBuf, String)>> {
    let mut files = Vec::new();
    for opendir in job.every("opendir") {
        let below = files_below(opendir.text().as_ref())
            .with_context(|| format!("cannot list the files of {}", opendir.place()))?;
        files.extend(below.into_iter().map(|path| (path, opendir.place())));
    }
    Ok(files)
}

/// fio puts the folder before a default name, which is safe unless the name leads out of it.
fn ensure_default_names_stay(job: &Job) -> Result<()> {
    if let Some(format) = job.text("filename_format") {
        let name = paths::default_name(format, &job.section_name, 0, 0);
        ensure!(
            name.is_some_and(|name| !name.starts_with('/') && !has_parent_step(&name)),
            "`filename_format` leads out of `directory`; put the folder there, or list the files in `filename`"
        );
    }
    // fio uses the name itself if that is a folder or a pipe.
    let name = Path::new(&job.section_name);
    if has_parent_step(&job.section_name) && name.exists() && !name.is_file() {
        bail!("the name [{}] leads out of `directory`; rename the job", job.section_name);
    }
    Ok(())
}
