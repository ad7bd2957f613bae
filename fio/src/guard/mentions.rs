//! Text whose meaning is not known: shell commands, and options that are not on the list.
//! Whatever in it could be a path is taken for one.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::known::unknown_options;
use super::paths::{default_name, device_kind};
use super::{Effect, Files, directories};
use crate::{Job, Setting};

const SEPARATORS: &str = " \t\n:,=;#'\"`<>|&(){}";
/// A path may have separators in it, as those in /dev/disk/by-path do.
const MAX_PIECES_OF_PATH: usize = 12;
const MAX_DEFAULT_PATHS: usize = 100_000;

impl Files {
    pub(super) fn add_commands(&mut self, job: &Job) {
        for key in ["exec_prerun", "exec_postrun"] {
            if let Some(setting) = job.get(key).filter(|setting| !setting.text().is_empty()) {
                self.add_command(job, setting, setting.text());
                self.add_change(
                    job.command_log(key).as_ref(),
                    Effect::Overwritten,
                    &setting.place(),
                );
            }
        }
        if let Some(program) = job.get("program").filter(|_| job.engine() == "exec") {
            let command = format!("{} {}", program.text(), job.text("arguments").unwrap_or(""));
            self.add_command(job, program, command.trim_end());
            if job.flag("std_redirect") != Some(false) {
                for stream in ["stdout", "stderr"] {
                    let path = format!("{}.{stream}", job.fio_name);
                    self.add_change(path.as_ref(), Effect::Overwritten, &program.place());
                }
            }
        }
    }

    fn add_command(&mut self, job: &Job, setting: &Setting, command: &str) {
        self.remarks.push(format!(
            "{}: `{}` runs {command:?}, and pmbench cannot tell which files that changes",
            setting.origin, setting.key
        ));
        let with_variables = format!("{command} {}", variables_in(command).join(" "));
        for path in paths(&with_variables, job) {
            if device_kind(&path).is_some() {
                self.add_change(&path, Effect::InCommand, &setting.place());
            }
        }
    }

    pub(super) fn add_unknown_options(&mut self, job: &Job) {
        for setting in unknown_options(job) {
            log::info!("{} is not known to be harmless, so it counts as writing", setting.place());
            for path in paths(setting.text(), job) {
                self.add_change(&path, Effect::Possible, &unknown_cause(setting));
            }
        }
    }
}

pub(super) fn unknown_cause(setting: &Setting) -> String {
    format!("{}, which pmbench does not know to be harmless", setting.place())
}

/// The values of each `$NAME`, which a shell would fill in.
fn variables_in(command: &str) -> Vec<String> {
    let value = |rest: &str| {
        let name = rest.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').next()?;
        std::env::var(name).ok()
    };
    command.split('$').skip(1).filter_map(value).collect()
}

/// Each part of `text` between two separators, in the current folder and in the job's directories.
pub(super) fn paths(text: &str, job: &Job) -> BTreeSet<PathBuf> {
    let text = text.replace("\\:", ":");
    let separators = text.match_indices(|c| SEPARATORS.contains(c)).map(|(at, _)| at);
    let ends = Vec::from_iter(separators.chain([text.len()]));
    let starts = [0].into_iter().chain(ends.iter().map(|end| end + 1));
    let directories = directories(job);
    let mut paths = BTreeSet::new();
    for (piece, start) in starts.enumerate() {
        for &end in ends.iter().skip(piece).take(MAX_PIECES_OF_PATH) {
            let name = &text[start..end];
            paths.insert(name.into());
            paths.extend(directories.iter().map(|directory| below(directory, name)));
        }
    }
    paths
}

/// The files that fio makes up for a job that names none.
pub(super) fn default_paths(job: &Job) -> Vec<PathBuf> {
    let format = job.text("filename_format").unwrap_or("$jobname.$jobnum.$filenum");
    let directories = directories(job);
    let path = |file: u64, clone: u32| {
        let name = default_name(format, &job.section_name, clone, file)?;
        let directory = &directories[clone as usize % directories.len()];
        Some(if job.get("directory").is_some() { below(directory, &name) } else { name.into() })
    };
    let files = 0..job.files_of_a_clone();
    let paths = files.flat_map(|file| (0..job.numjobs).map(move |clone| path(file, clone)));
    paths.take(MAX_DEFAULT_PATHS).flatten().collect()
}

/// As fio joins them: the directory goes before an absolute name too.
fn below(directory: &str, name: &str) -> PathBuf {
    Path::new(directory).join(name.trim_start_matches('/'))
}
