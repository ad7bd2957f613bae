//! Writes the job file that fio gets for one group.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Result;
use pmbench_fio::{Job, Script, Setting};

use super::files::{Files, stem};
use super::native::REPORTING;
use crate::placement::Placement;
use crate::target::Leftovers;

/// Each job tells pmbench through standard input, a socket, that it is ready,
/// and waits for a line; later it tells that it is done.
pub(super) const READY: u8 = b'R';
pub(super) const DONE: u8 = b'D';
const BEFORE: &str = "printf R >&0 && read -r go";
const AFTER: &str = "printf D >&0";
/// pmbench writes these for each job itself.
const REPLACED: [&str; 6] =
    ["directory", "filename", "exec_prerun", "exec_postrun", "stonewall", "wait_for"];

/// A job file, and the environment that it refers to.
#[derive(Default)]
pub(super) struct Translation {
    pub(super) text: String,
    pub(super) environment: Vec<(String, OsString)>,
}

impl Translation {
    /// The `[global]` sections keep their places, since fio treats an engine's
    /// options there differently from those in a job.
    pub(super) fn of<'a>(
        script: &Script,
        jobs: impl Iterator<Item = (&'a Job, &'a Files, &'a Placement)> + Clone,
        leftovers: &mut Leftovers,
    ) -> Result<Self> {
        let mut this = Self::default();
        for (at, section) in script.sections.iter().enumerate() {
            let own = jobs.clone().find(|(job, ..)| job.section == at);
            if section.is_global() || own.is_some() {
                let is_kept = |setting: &&Setting| {
                    !REPLACED.iter().chain(&REPORTING).any(|key| *key == setting.key)
                };
                this.text += &format!("[{}]\n", section.name);
                this.text.extend(section.settings.iter().filter(is_kept).map(Setting::to_line));
            }
            if let Some((job, files, placement)) = own {
                this.add_files(job, files, leftovers)?;
                this.add_gates(job);
                this.add_placement(placement);
                // A job of an earlier group has ended already.
                let awaited = job
                    .get("wait_for")
                    .filter(|wait| jobs.clone().any(|(other, ..)| other.name == wait.text()));
                this.text.extend(awaited.map(Setting::to_line));
                if ["gtod_reduce", "disable_lat"].iter().all(|key| job.flag(key) != Some(true)) {
                    this.text += "lat_percentiles=1\n";
                }
            }
        }
        Ok(this)
    }

    /// Through the environment, where `#` and `;` start no comment.
    fn add(&mut self, key: &str, value: impl Into<OsString>) {
        let variable = format!("PMBENCH_FIO_{}", self.environment.len());
        self.text += &format!("{key}=${{{variable}}}\n");
        self.environment.push((variable, value.into()));
    }

    fn add_files(&mut self, job: &Job, files: &Files, leftovers: &mut Leftovers) -> Result<()> {
        let list =
            |paths: Vec<PathBuf>| Vec::from_iter(paths.iter().map(|path| escaped(path))).join(":");
        if !files.named.is_empty() {
            let paths =
                files.named.iter().map(|named| named.path(leftovers)).collect::<Result<_>>()?;
            self.add("filename", list(paths));
        } else if files.folders.is_empty() || job.get("opendir").is_some() {
            self.text.extend(
                ["directory", "filename"]
                    .iter()
                    .filter_map(|key| job.get(key))
                    .map(Setting::to_line),
            );
        } else {
            let folders =
                files.folders.iter().map(|folder| leftovers.job_file_folder(folder.path()));
            self.add("directory", list(folders.collect::<Result<_>>()?));
            if job.get("filename_format").is_none() {
                self.add("filename_format", format!("{}.$jobnum.$filenum", stem(job)));
            }
        }
        Ok(())
    }

    /// fio appends a redirection to a file, which the `#` at the end disarms.
    /// The job's own commands stay outside the window, and keep their files.
    fn add_gates(&mut self, job: &Job) {
        let own = |mode: &str| {
            let log = format!("{}.{mode}.txt", stem(job));
            let command = job.text(&format!("exec_{mode}")).filter(|command| !command.is_empty());
            command
                .map_or("true".into(), |command| format!("( {command}\n) </dev/null >{log} 2>&1"))
        };
        self.add("exec_prerun", format!("{} && {BEFORE} #", own("prerun")));
        self.add("exec_postrun", format!("{AFTER}; {} #", own("postrun")));
    }

    fn add_placement(&mut self, placement: &Placement) {
        if !placement.cpus.is_empty() {
            self.add(
                "cpus_allowed",
                Vec::from_iter(placement.cpus.iter().map(usize::to_string)).join(","),
            );
        }
        if let Some(node) = placement.bind_buffers {
            self.add("numa_mem_policy", format!("bind:{node}"));
        }
    }
}

fn escaped(path: &Path) -> String {
    path.to_string_lossy().replace(':', "\\:")
}
