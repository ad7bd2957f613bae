//! The files of a job that lists none: fio makes up their names, by `filename_format`.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::data::Reached;
use super::paths::{default_name, ensure_is_no_device_name, has_parent_step, split_list};
use super::{Files, directories};
use crate::job::Listed;
use crate::{Job, Setting};

/// Only so many names are looked up.
const MAX_NAMES: usize = 100_000;
/// The path of each is kept during a run.
const MAX_FILES: u64 = 10_000_000;
const LEADS_OUT: &str = "`filename_format` leads out of `directory`; put the folder there, or list the files in `filename`";

#[derive(Debug)]
pub(crate) enum Pattern {
    /// The files are made in folders of the caller's own, under `parents`. The clones take turns
    /// among those.
    Own { parents: Vec<PathBuf>, format: String },
    /// All the files exist, and are in [`Files::named`].
    InPlace,
}

impl Job {
    pub fn files_of_a_clone(&self) -> u64 {
        self.count("nrfiles").unwrap_or(1)
    }
}

impl Files {
    /// Gives the files and devices that exist.
    pub(super) fn add_pattern(&mut self, job: &Job) -> Result<Vec<Reached>> {
        let all = job.files_of_a_clone().saturating_mul(job.numjobs.into());
        ensure!(
            all <= MAX_FILES,
            "the job at {} has {all} files, and the limit is {MAX_FILES}; lower `nrfiles` or `numjobs`",
            job.origin
        );
        // fio uses the name itself if that is a folder, a pipe or a link.
        let section = &job.section_name;
        let is_special = Path::new(section).symlink_metadata().is_ok_and(|it| !it.is_file());
        ensure!(
            !is_special || !has_parent_step(section),
            "the name [{section}] leads out of `directory`; rename the job"
        );
        let Some(format) = job.get("filename_format").filter(|it| !it.text().is_empty()) else {
            let parents = directories(job).into_iter().take(job.numjobs as usize);
            let parents = parents.map(|path| self.add_folder(path.as_ref(), true)).collect();
            let format = format!("{}.$jobnum.$filenum", job.stem());
            self.pattern = Some(Pattern::Own { parents, format });
            return Ok(Vec::new());
        };

        let names = names(job, format)?;
        let exists = |listed: &&Listed| Path::new(&listed.joined()).exists();
        let Some(existing) = names.iter().find(exists) else {
            self.add_own_pattern(job, format, &names)?;
            return Ok(Vec::new());
        };
        let existing = existing.joined();
        if let Some(missing) = names.iter().find(|listed| !exists(listed)) {
            anyhow::bail!(
                "of the files of {}, {existing} exists and {} does not; make all of them, or none",
                format.place(),
                missing.joined()
            );
        }
        let is_counted = job.get("nrfiles").is_none() || job.count("nrfiles").is_some();
        ensure!(
            all <= MAX_NAMES as u64 && is_counted,
            "{existing} exists, and pmbench checks at most {MAX_NAMES} names of {}; lower `nrfiles`",
            format.place()
        );
        ensure!(
            !is_special || job.files_of_a_clone() > 1,
            "fio would use {section} in place of {existing}, since the job has that name; rename the job"
        );
        self.pattern = Some(Pattern::InPlace);
        let mut reached = Vec::new();
        for listed in &names {
            reached.extend(self.add_listed(listed)?);
        }
        Ok(reached)
    }

    /// The folders that the format names are the user's as far as they exist, since each may be a
    /// file system of its own.
    fn add_own_pattern(&mut self, job: &Job, format: &Setting, names: &[Listed]) -> Result<()> {
        let text = format.text();
        if let Some(first) = names.first() {
            ensure_is_no_device_name(first, first.joined().as_ref())?;
        }
        let for_all_files = text.to_ascii_lowercase().find("$filenum").unwrap_or(text.len());
        let ends = text[..for_all_files].rmatch_indices('/').map(|(at, _)| at + 1);
        let is_whole_path = text.starts_with('/') && job.get("directory").is_none();
        let mut chosen = (parents(job, "")?, text);
        for end in ends {
            let parents = parents(job, &text[..end])?;
            if is_whole_path || parents.iter().all(|parent| parent.is_dir()) {
                chosen = (parents, &text[end..]);
                break;
            }
        }
        let (parents, rest) = chosen;
        let first_name = default_name(rest, &job.section_name, 0, 0);
        ensure!(first_name.is_some_and(|name| !has_parent_step(&name)), LEADS_OUT);
        if rest.contains('/') {
            ensure_file_systems_are_those_of(&parents, names)?;
        }
        let parents = parents.iter().map(|parent| self.add_folder(parent, true)).collect();
        self.pattern = Some(Pattern::Own { parents, format: rest.into() });
        Ok(())
    }
}

/// `format` filled in, below the clone's directory.
fn name(job: &Job, format: &str, clone: u32, file: u64) -> Result<Listed> {
    let directories = split_list(job.text("directory").unwrap_or_default());
    let directory = directories.get(clone as usize % directories.len().max(1));
    Ok(Listed {
        name: default_name(format, &job.section_name, clone, file).context(LEADS_OUT)?,
        directory: directory.map(|directory| directory.as_str().into()),
        cause: job.get("filename_format").map(Setting::place).unwrap_or_default(),
    })
}

/// Each different name, up to the limit.
fn names(job: &Job, format: &Setting) -> Result<Vec<Listed>> {
    let files = 0..job.files_of_a_clone();
    let numbers = files.flat_map(|file| (0..job.numjobs).map(move |clone| (clone, file)));
    let (mut names, mut seen) = (Vec::new(), BTreeSet::new());
    for (clone, file) in numbers.take(MAX_NAMES) {
        let listed = name(job, format.text(), clone, file)?;
        if seen.insert(listed.joined()) {
            names.push(listed);
        }
    }
    Ok(names)
}

/// The folder that the start of a format means, for each clone until they repeat.
fn parents(job: &Job, start: &str) -> Result<Vec<PathBuf>> {
    let differs_by_clone = start.to_ascii_lowercase().contains("$jobnum");
    let period = if differs_by_clone { usize::MAX } else { directories(job).len() };
    let parent = |clone| Ok(Path::new(".").join(name(job, start, clone, 0)?.joined()));
    (0..job.numjobs).take(period).map(parent).collect()
}

/// The new files would not be where fio by itself puts them otherwise.
fn ensure_file_systems_are_those_of(parents: &[PathBuf], names: &[Listed]) -> Result<()> {
    let file_system = |folder: &Path| folder.metadata().ok().map(|metadata| metadata.dev());
    let known = Vec::from_iter(parents.iter().filter_map(|parent| file_system(parent)));
    for listed in names {
        let path = PathBuf::from(listed.joined());
        let found = path.ancestors().find_map(file_system);
        ensure!(
            known.is_empty() || found.is_none_or(|found| known.contains(&found)),
            "{} puts {} on another file system; list the files in `filename`",
            listed.cause,
            path.display()
        );
    }
    Ok(())
}
