//! What fio writes beside the files that a job does its I/O on.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::known::LOGS;
use super::paths::{has_parent_step, without_comment};
use super::{Effect, Files, Pattern};
use crate::Job;

/// fio keeps this much of a job's name for the name of its verify state.
const STATE_NAME_BYTES: usize = 63;
const DUMP_ENDINGS: [&str; 3] = ["expected", "received", "hdr_fail"];

impl Files {
    /// `earlier_clones` is how many jobs fio has before this one, since it numbers them in file names.
    pub(super) fn add_outputs(&mut self, job: &Job, earlier_clones: u32) -> Result<()> {
        if let Some(memory) = job.last_of(&["mem", "iomem"])
            && let Some((_, path)) = memory.text().split_once(':')
        {
            self.add_change(without_comment(path).as_ref(), Effect::Overwritten, &memory.place());
        }
        let files =
            [("write_iolog", Effect::Appended), ("merge_blktrace_file", Effect::Overwritten)];
        for (key, effect) in files {
            if let Some(setting) = job.get(key) {
                self.add_change(setting.text().as_ref(), effect, &setting.place());
            }
        }
        self.add_logs(job, earlier_clones);
        self.add_verify_files(job, earlier_clones);
        self.add_donor(job)?;

        if let Some(cgroup) = job.get("cgroup") {
            ensure!(
                !has_parent_step(cgroup.text()),
                "{} leads out of the cgroup file system; remove its `..`",
                cgroup.place()
            );
        }
        if let Some(scheduler) = job.get("ioscheduler") {
            self.remarks.push(format!(
                "{}: fio changes the I/O scheduler of the device, and does not set it back",
                scheduler.origin
            ));
        }
        Ok(())
    }

    fn add_logs(&mut self, job: &Job, earlier_clones: u32) {
        let is_compressed = job.flag("log_store_compressed") == Some(true);
        let ending = if is_compressed { "log.fz" } else { "log" };
        let (numbers, effect) = if job.flag("per_job_logs") == Some(false) {
            (vec![String::new()], Effect::Appended)
        } else {
            let numbers = (1..=job.numjobs).map(|clone| format!(".{}", earlier_clones + clone));
            (numbers.collect(), Effect::Overwritten)
        };
        for (key, kinds) in LOGS {
            let Some(setting) = job.get(key) else { continue };
            let prefix = if setting.text().is_empty() { &job.fio_name } else { setting.text() };
            for kind in kinds {
                for number in &numbers {
                    let path = format!("{prefix}_{kind}{number}.{ending}");
                    self.add_change(path.as_ref(), effect, &setting.place());
                }
            }
        }
    }

    /// These go to the current folder.
    fn add_verify_files(&mut self, job: &Job, earlier_clones: u32) {
        // A pattern turns on the verification too.
        let Some(verify) = job.get("verify").or(job.get("verify_pattern")) else { return };
        if job.writes() && job.flag("verify_state_save") != Some(false) {
            let mut name = job.fio_name.replace('/', ".").into_bytes();
            name.truncate(STATE_NAME_BYTES);
            for number in earlier_clones..earlier_clones + job.numjobs {
                let ending = format!("-{number}-verify.state");
                let path = [b"local-", &name[..], ending.as_bytes()].concat();
                self.add_change(
                    OsStr::from_bytes(&path).as_ref(),
                    Effect::Overwritten,
                    &verify.place(),
                );
            }
        }
        if let Some(dump) = job.get("verify_dump").filter(|_| job.flag("verify_dump") == Some(true))
        {
            for path in earlier_dumps() {
                self.add_change(&path, Effect::Possible, &dump.place());
            }
        }
    }

    /// `e4defrag` swaps blocks with this file.
    fn add_donor(&mut self, job: &Job) -> Result<()> {
        let Some(donor) = job.donor() else { return Ok(()) };
        ensure!(
            !matches!(self.pattern, Some(Pattern::InPlace)),
            "with {}, list the existing files in `filename`",
            donor.place()
        );
        if self.pattern.is_some() {
            // Only then does fio get a `directory`, which it puts before the donor's name.
            ensure!(
                !has_parent_step(donor.text()),
                "{} leads out of `directory`; remove its `..`",
                donor.place()
            );
        } else {
            self.add_change(donor.text().as_ref(), Effect::Overwritten, &donor.place());
        }
        Ok(())
    }
}

/// The files in the current folder that are named as fio names a block that fails: FILE.OFFSET.KIND.
fn earlier_dumps() -> Vec<PathBuf> {
    let is_dump = |path: &Path| {
        let name = path.to_string_lossy();
        let mut parts = name.rsplit('.');
        parts.next().is_some_and(|ending| DUMP_ENDINGS.contains(&ending))
            && parts.next().is_some_and(|offset| offset.parse::<u64>().is_ok())
    };
    let entries = fs::read_dir(".").into_iter().flatten().flatten();
    entries.map(|entry| entry.path()).filter(|path| is_dump(path)).collect()
}
