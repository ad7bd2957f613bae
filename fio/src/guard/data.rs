//! The files that a job does its I/O on.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::paths::{ensure_is_no_device_name, files_below, has_parent_step};
use super::{Effect, Engine, Files, Folder, Named, device_kind, known, length, mentions};
use crate::Job;
use crate::job::Listed;

/// An existing file, with the option that leads to it.
pub(super) type Reached = (PathBuf, String);

impl Files {
    pub(super) fn add_data_files(&mut self, job: &Job) -> Result<()> {
        let names = listed_names(job)?;
        let opened = opened_files(job)?;
        let opendirs = job.file_list.opendirs();
        let mut reached = Vec::new();
        for name in &names {
            reached.extend(self.add_listed(name)?);
        }
        let mut files_of_a_clone = names.len() + opened.len();
        if names.is_empty() && opendirs.is_empty() {
            reached = self.add_pattern(job)?;
            files_of_a_clone = job.files_of_a_clone().try_into()?;
        } else if names.is_empty() {
            ensure!(!opened.is_empty(), "`opendir` has no files; name a folder that has some");
        }
        self.folders.extend(opendirs.iter().map(|opendir| Folder::new(&opendir.name, false)));
        self.opened = opened.iter().map(|(path, _)| path.clone()).collect();
        length::spare_existing(job, self, files_of_a_clone)?;

        if let Some((path, _)) = reached.first().or(opened.first()).filter(|_| job.creates()) {
            self.remarks.push(format!(
                "{}: {} exists, so the engine {} does not create it",
                job.origin,
                path.display(),
                job.engine()
            ));
        }

        let unknown = known::unknown_options(job).next();
        for (path, cause) in reached.into_iter().chain(opened) {
            if job.writes() {
                self.add_change(&path, Effect::Overwritten, &cause);
            } else if let Some(unknown) = unknown {
                self.add_change(&path, Effect::Possible, &mentions::unknown_cause(unknown));
            }
        }
        Ok(())
    }

    /// Gives the file or device, if it exists.
    pub(super) fn add_listed(&mut self, listed: &Listed) -> Result<Option<Reached>> {
        let path = Path::new(".").join(listed.joined());
        let shown = path.display();
        if listed.name.starts_with('/') && listed.directory.as_deref().is_some_and(|it| it != "/") {
            self.remarks.push(format!(
                "fio puts `directory` before a whole path too, so {} means {shown}",
                listed.cause
            ));
        }
        if device_kind(&path).is_some() {
            self.named.push(Named::Device(path.clone()));
            return Ok(Some((path, listed.cause.clone())));
        }
        let Ok(existing) = path.canonicalize() else {
            self.add_new_file(listed, &path)?;
            return Ok(None);
        };
        ensure!(existing.is_file(), "{shown} is neither a file nor a device; name one");
        self.add_folder(existing.parent().context("`filename` is no file")?, false);
        self.named.push(Named::Existing { bytes: existing.metadata()?.len(), path: existing });
        Ok(Some((path, listed.cause.clone())))
    }

    fn add_new_file(&mut self, listed: &Listed, path: &Path) -> Result<()> {
        ensure_is_no_device_name(listed, path)?;
        let mut parent = path.parent().context("`filename` is no file")?;
        // fio makes the folders that a name lacks. Those of `directory` or of a whole path must
        // exist, since they may be a file system that is not mounted.
        let may_make_folders = match &listed.directory {
            Some(directory) => Path::new(&**directory).is_dir(),
            None => !listed.name.starts_with('/'),
        };
        if may_make_folders {
            parent = parent.ancestors().find(|folder| folder.exists()).unwrap_or(parent);
        }
        let name = path.strip_prefix(parent)?.to_string_lossy().into_owned();
        ensure!(
            !has_parent_step(&name),
            "{} has `..` behind a folder that does not exist; remove both",
            listed.cause
        );
        let parent = self.add_folder(parent, true);
        self.named.push(Named::Own { parent, name });
        Ok(())
    }

    /// Gives its path with links resolved.
    pub(super) fn add_folder(&mut self, path: &Path, gets_new_files: bool) -> PathBuf {
        let folder = Folder::new(path, gets_new_files);
        let path = folder.path.clone();
        match self.folders.iter_mut().find(|known| known.path == path) {
            Some(known) => known.gets_new_files |= gets_new_files,
            None => self.folders.push(folder),
        }
        path
    }

    /// For an engine whose `filename` need not be a path. fio gets its names as they are.
    pub(super) fn add_engines_names(&mut self, job: &Job, engine: Engine) -> Result<()> {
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
        let names = listed_names(job)?;
        let mut paths = Vec::new();
        for listed in names.iter().chain(&job.file_list.names()) {
            paths.extend(mentions::paths(&listed.name, job));
            paths.extend(mentions::paths(&listed.joined(), job));
        }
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

/// The names that a job gives for its I/O.
fn listed_names(job: &Job) -> Result<Vec<Listed>> {
    let list = &job.file_list;
    if job.replays() {
        // fio then drops the job's own files, and puts this one in place of all that the log names.
        let redirect = job.get("replay_redirect").filter(|path| !path.text().is_empty());
        let redirect =
            redirect.context("`read_iolog` may name any device; add `replay_redirect`")?;
        return Ok(vec![list.late_name(redirect.text(), redirect.place())]);
    }
    let mut names = list.names();
    ensure!(
        names.iter().all(|listed| listed.joined() != "-"),
        "standard input and output are not storage; name a file"
    );
    // fio takes a section that is named after a device to be for that device.
    let has_no_files = names.is_empty() && list.opendirs().is_empty();
    if has_no_files
        && job.files_of_a_clone() == 1
        && device_kind(job.section_name.as_ref()).is_some()
    {
        names.push(list.late_name(&job.section_name, format!("the job's name at {}", job.origin)));
    }
    Ok(names)
}

/// The files of every `opendir`.
fn opened_files(job: &Job) -> Result<Vec<Reached>> {
    let mut files = Vec::new();
    for opendir in job.file_list.opendirs() {
        let (folder, cause) = (Path::new(&opendir.name), &opendir.cause);
        let below =
            files_below(folder).with_context(|| format!("cannot list the files of {cause}"))?;
        ensure!(
            Path::new(&opendir.joined()).canonicalize().ok() == folder.canonicalize().ok(),
            "fio would put `directory` before each file of {cause}, and so use others; remove one of the two"
        );
        files.extend(below.into_iter().map(|path| (path, cause.clone())));
    }
    Ok(files)
}
