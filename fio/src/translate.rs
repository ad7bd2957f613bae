//! Writes the job file that fio gets for some jobs that run together.
//!
//! It has the paths that the guard has resolved, in place of those that the user wrote.

use std::ffi::OsString;
use std::path::Path;

use anyhow::Result;

use crate::data_files::OwnFolder;
use crate::guard::{Engine, LOGS, Pattern, RESOLVED};
use crate::{BandwidthLog, Files, Job, Script, Setting};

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
                this.add_times(job);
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
        match (&files.pattern, &files.named[..]) {
            _ if Engine::of(job) != Engine::Files => self.add_engines_names(job),
            (Some(Pattern::Own { parents, format }), _) => {
                let folders = parents.iter().map(|parent| Ok(escaped(&own_folder(parent)?)));
                self.add("directory", folders.collect::<Result<Vec<_>>>()?.join(":"));
                self.add("filename_format", format);
            }
            (Some(Pattern::InPlace), _) => {
                job.get("directory").into_iter().for_each(|setting| self.add_setting(setting));
            }
            (None, [redirect]) if job.replays() => {
                self.add("replay_redirect", redirect.path(own_folder)?);
            }
            // One line for each, since fio takes only 4 KiB of names in a line.
            (None, all) => {
                for named in all {
                    self.add("filename", escaped(&named.path(own_folder)?));
                }
            }
        }
        Ok(())
    }

    /// Some engines take the name from the option, without the directory, so the two stay apart
    /// if they can.
    fn add_engines_names(&mut self, job: &Job) {
        let names = job.file_list.names();
        let directory = job.file_list.late_name("", String::new()).directory;
        let share_directory = names.iter().all(|listed| listed.directory == directory);
        for listed in &names {
            let name = if share_directory { listed.name.clone() } else { listed.joined() };
            self.add("filename", escaped(name.as_ref()));
        }
        let directory = job.get("directory").filter(|_| share_directory);
        for setting in [directory, job.get("replay_redirect")].into_iter().flatten() {
            self.add_setting(setting);
        }
        // A job without storage has made no file, but fio would delete any that has one of its names.
        if Engine::of(job) == Engine::NoStorage && job.unlinks() {
            self.text += "unlink=0\nunlink_each_loop=0\n";
        }
    }

    /// The window and the columns go by these, so fio must not read them in another way.
    fn add_times(&mut self, job: &Job) {
        let runtime = job.runtime.unwrap_or_default();
        for (key, time) in [("runtime", runtime), ("ramp_time", job.ramp_time)] {
            if job.get(key).is_some() {
                self.text += &format!("{key}={}us\n", time.as_micros());
            }
        }
    }

    /// Has every job log its bandwidth as `log` says.
    pub fn add_bandwidth_log(&mut self, log: &BandwidthLog) {
        let jobs = std::mem::take(&mut self.text);
        self.text = format!("[global]\nlog_avg_msec={}\n", log.interval.as_millis());
        self.add("write_bw_log", &log.prefix);
        self.text += &jobs;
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
        // fio itself does not say why it drops such a job.
        let failure = format!(
            "echo \"exec_prerun ended with status $?; see {}\" >&2; exit 1",
            job.command_log("exec_prerun")
        );
        self.add("exec_prerun", format!("{} || {{ {failure}; }}; {BEFORE} #", own("exec_prerun")));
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
