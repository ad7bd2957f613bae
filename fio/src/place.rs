//! Moves the jobs of a script into a folder, or onto a device.

use std::path::Path;

use anyhow::{Result, bail, ensure};

use crate::{Files, Job, Named, Script, Section, Setting, Work};

/// Where all jobs have their data.
#[derive(Clone, Copy, Debug)]
pub enum Place<'a> {
    Folder(&'a Path),
    Device(&'a Path),
}

impl Script {
    /// These come last in each job, where they win.
    pub fn set_for_all_jobs(&mut self, settings: &[Setting]) {
        for section in self.sections.iter_mut().filter(|section| !section.is_global()) {
            section.settings.extend_from_slice(settings);
        }
    }

    pub fn remove_everywhere(&mut self, keys: &[&str]) {
        for section in &mut self.sections {
            section.settings.retain(|setting| !keys.contains(&setting.key.as_str()));
        }
    }

    /// The same jobs at `place`. `origin` is what messages call it.
    pub fn placed(&self, place: Place, origin: &str) -> Result<Self> {
        let mut script = self.clone();
        let (key, path) = match place {
            Place::Folder(path) => ("directory", path),
            Place::Device(path) => ("filename", path),
        };
        script.remove_everywhere(&["directory", key]);
        let mut setting = Setting::new(key, None, origin)?;
        // Set directly, since a `$` in the path is no variable.
        setting.value = Some(path.to_string_lossy().replace(':', "\\:"));
        // First, since fio puts `directory` before each `filename` as it reads that line.
        let settings = vec![setting];
        script
            .sections
            .insert(0, Section { name: "global".into(), origin: origin.into(), settings });
        Ok(script)
    }
}

impl Place<'_> {
    /// Fails if `jobs`, which run together, would do I/O anywhere else. Returns whether they do
    /// any here.
    pub fn ensure_holds(self, jobs: &[Job]) -> Result<bool> {
        match self {
            Self::Folder(_) => jobs.iter().try_for_each(ensure_needs_no_device)?,
            Self::Device(_) => jobs.iter().try_for_each(ensure_needs_no_folder)?,
        }
        let (Self::Folder(own) | Self::Device(own)) = self;
        let own = own.canonicalize().unwrap_or_else(|_| own.into());
        let mut is_used = false;
        for (job, files) in jobs.iter().zip(Files::of_jobs(jobs)?) {
            let named = files.named.iter().map(|named| match named {
                Named::Own { parent: path, .. } | Named::Existing { path, .. } => path,
                Named::Device(path) => path,
            });
            for path in named.chain(files.folders.iter().map(|folder| &folder.path)) {
                ensure!(
                    path.starts_with(&own),
                    "the job at {} does its I/O in {}, which is not on the target; remove `..` from its \
                     file names, or run the job file by itself",
                    job.origin,
                    path.display()
                );
                is_used = true;
            }
        }
        Ok(is_used)
    }
}

fn ensure_needs_no_device(job: &Job) -> Result<()> {
    let is_device = |name: &str| name.starts_with("/dev/") && !name.starts_with("/dev/shm/");
    if let Some(setting) = job.get("filename").filter(|setting| is_device(setting.text())) {
        bail!(
            "{} names a device, and the target gives a folder; remove that line and give `size`, \
             or use a target with `fs = \"none\"`",
            setting.place()
        );
    }
    Ok(())
}

fn ensure_needs_no_folder(job: &Job) -> Result<()> {
    // A device would not survive being truncated or unlinked.
    let works_on_files = matches!(job.work(), Work::FileOperations | Work::BlockOperations);
    let engine = job.get("ioengine").filter(|_| works_on_files || job.engine() == "libpmem");
    let several = job.get("nrfiles").filter(|count| count.text() != "1");
    if let Some(setting) = engine.or(several).or(job.get("opendir")) {
        bail!("{} needs files, which a raw device lacks; give the target an `fs`", setting.place());
    }
    Ok(())
}
