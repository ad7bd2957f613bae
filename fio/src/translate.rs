//! Writes the job file that fio gets for some jobs that run together.
//!
//! It has the paths that the guard has resolved, in place of those that the user wrote.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::guard::{Engine, LOGS, RESOLVED};
use crate::{Files, Job, Named, Script, Setting};

/// Each job tells pmbench through standard input, a socket, that it is ready,
/// and waits for a line; later it tells that it is done.
pub const READY: u8 = b'R';
pub const DONE: u8 = b'D';
const BEFORE: &str = "printf R >&0 && read -r go";
const AFTER: &str = "printf D >&0";
/// These shape only fio's own report, which pmbench's results replace.
pub const REPORTING: [&str; 6] = [
    "group_reporting",
    "new_group",
    "unified_rw_reporting",
    "percentile_list",
    "lat_percentiles",
    "stats",
];

/// A job, with its files and the place to run it.
pub struct Placed<'a> {
    pub job: &'a Job,
    pub files: &'a Files,
    /// Empty for those that the job itself says.
    pub cpus: &'a [usize],
    pub memory_node: Option<u32>,
}

/// Gives the caller's own folder under a parent, and makes it if need be.
type OwnFolder<'a> = &'a mut dyn FnMut(&Path) -> Result<PathBuf>;

impl Named {
    pub fn path(&self, own_folder: OwnFolder) -> Result<PathBuf> {
        match self {
            Self::Own { parent, name } => Ok(own_folder(parent)?.join(name)),
            Self::Existing { path, .. } | Self::Device(path) => Ok(path.clone()),
        }
    }
}

/// A job file, and the environment that it refers to.
#[derive(Default)]
pub struct Translation {
    pub text: String,
    pub environment: Vec<(String, OsString)>,
}

impl Translation {
    /// The `[global]` sections keep their places, since fio treats an engine's
    /// options there differently from those in a job.
    pub fn of(script: &Script, jobs: &[Placed], own_folder: OwnFolder) -> Result<Self> {
        let mut this = Self::default();
        for (at, section) in script.sections.iter().enumerate() {
            let placed = jobs.iter().find(|placed| placed.job.section == at);
            if section.is_global() || placed.is_some() {
                this.text += &format!("[{}]\n", section.name);
                let kept = section.settings.iter().filter(|setting| is_kept(&setting.key));
                this.text.extend(kept.map(Setting::to_line));
            }
            if let Some(placed) = placed {
                let job = placed.job;
                this.add_files(job, placed.files, own_folder)?;
                this.add_outputs(job);
                this.add_gates(job);
                this.add_placement(placed);
                // A job of an earlier group has ended already.
                let awaited = job
                    .get("wait_for")
                    .filter(|wait| jobs.iter().any(|other| other.job.name == wait.text()));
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

    fn add_setting(&mut self, setting: &Setting) {
        match &setting.value {
            Some(value) => self.add(&setting.key, value),
            None => self.text += &setting.to_line(),
        }
    }

    fn add_files(&mut self, job: &Job, files: &Files, own_folder: OwnFolder) -> Result<()> {
        let list =
            |paths: Vec<PathBuf>| Vec::from_iter(paths.iter().map(|path| escaped(path))).join(":");
        if Engine::of(job) != Engine::Files {
            for key in ["directory", "filename", "replay_redirect"] {
                job.get(key).into_iter().for_each(|setting| self.add_setting(setting));
            }
            // A job without storage has made no file, but fio would delete any that has one of its names.
            if Engine::of(job) == Engine::NoStorage && job.unlinks() {
                self.text += "unlink=0\nunlink_each_loop=0\n";
            }
        } else if let (true, [redirect]) = (job.replays(), &files.named[..]) {
            self.add("replay_redirect", redirect.path(own_folder)?);
        } else if !files.named.is_empty() {
            let paths = files.named.iter().map(|named| named.path(own_folder));
            self.add("filename", list(paths.collect::<Result<_>>()?));
        } else if files.has_default_names() {
            let folders = files.folders.iter().map(|folder| own_folder(&folder.path));
            self.add("directory", list(folders.collect::<Result<_>>()?));
            if job.get("filename_format").is_none() {
                self.add("filename_format", format!("{}.$jobnum.$filenum", job.stem()));
            }
        }
        Ok(())
    }

    fn add_outputs(&mut self, job: &Job) {
        let keys =
            LOGS.map(|(key, _)| key).into_iter().chain(["write_iolog", "merge_blktrace_file"]);
        let settings = keys.map(|key| job.get(key));
        for setting in settings.chain([job.last_of(&["mem", "iomem"]), job.donor()]).flatten() {
            self.add_setting(setting);
        }
    }

    /// fio appends a redirection to a file, which the `#` at the end disarms.
    /// The job's own commands stay outside the window, and keep their files.
    fn add_gates(&mut self, job: &Job) {
        let own = |key: &str| {
            let log = job.command_log(key);
            let command = job.text(key).filter(|command| !command.is_empty());
            command
                .map_or("true".into(), |command| format!("( {command}\n) </dev/null >{log} 2>&1"))
        };
        self.add("exec_prerun", format!("{} && {BEFORE} #", own("exec_prerun")));
        self.add("exec_postrun", format!("{AFTER}; {} #", own("exec_postrun")));
    }

    fn add_placement(&mut self, placed: &Placed) {
        if !placed.cpus.is_empty() {
            self.add(
                "cpus_allowed",
                Vec::from_iter(placed.cpus.iter().map(usize::to_string)).join(","),
            );
        }
        if let Some(node) = placed.memory_node {
            self.add("numa_mem_policy", format!("bind:{node}"));
        }
    }
}

/// The other options are written for each job, or left out.
fn is_kept(key: &str) -> bool {
    let mut others = RESOLVED.into_iter().chain(LOGS.map(|(key, _)| key)).chain(REPORTING);
    !others.any(|other| other == key) && !["stonewall", "wait_for"].contains(&key)
}

fn escaped(path: &Path) -> String {
    path.to_string_lossy().replace(':', "\\:")
}
