//! fio job files as the workload. `docs/reference/measure/fio.md` describes what is accepted.
//!
//! `pmbench_fio` reads the text and what it means. The jobs between two
//! `stonewall`s are a group, and a group is a run: on pmbench's own engines if
//! `native` can express all its jobs, and else through fio (`external`).

mod columns;
mod execute;
mod external;
mod layout;
mod native;
mod notes;
mod pattern;
mod reported;
mod room;
mod storage;
mod survey;
mod task;
mod verdicts;

use std::sync::Arc;

use anyhow::{Result, ensure};
use pmbench_fio::{Job, Limits, Place, Script, Setting};
pub(crate) use reported::Reported;
use serde::{Serialize, Serializer};
pub(crate) use task::{JobTask, Position};
pub(crate) use verdicts::Verdicts;

use crate::load::{MAX_BS, MAX_JOBS, MAX_SIZE, QUICK_RAMP, QUICK_RUNTIME};

/// Of a job file, by the lists of its options.
pub(crate) const MAX_VARIANTS: usize = 1024;
const LIMITS: Limits = Limits { numjobs: MAX_JOBS, block_bytes: MAX_BS, size_bytes: MAX_SIZE };
/// In the name of a group.
const MAX_NAMES: usize = 4;
const MAX_NAME_CHARS: usize = 80;

/// A job file with one value for each swept option. All its groups share it.
#[derive(Clone, Debug)]
pub(crate) struct Jobs {
    script: Arc<Script>,
    pub(crate) groups: Arc<[Group]>,
}

#[derive(Clone, Debug)]
pub(crate) struct Group {
    pub(crate) name: String,
    pub(crate) jobs: Vec<Job>,
}

impl Jobs {
    /// `suffix` ends the name of each group.
    fn new(script: Script, suffix: &str) -> Result<Self> {
        let groups = groups(Job::all(&script, &LIMITS)?, suffix)?;
        Ok(Self { script: script.into(), groups: groups.into() })
    }

    /// They work where the script says.
    pub(crate) fn in_place(mut script: Script, suffix: &str, quick: bool) -> Result<Self> {
        if quick {
            for job in Job::all(&script, &LIMITS)? {
                script.sections[job.section].settings.extend(quick_settings(&job)?);
            }
        }
        Self::new(script, suffix)
    }

    /// Each target stands for the script's `directory`.
    pub(crate) fn for_targets(mut script: Script, quick: bool) -> Result<Self> {
        script.remove_everywhere(&["directory"]);
        Self::in_place(script, "", quick)
    }

    fn at(&self, place: Place, origin: &str) -> Result<Self> {
        Self::new(self.script.placed(place, origin)?, "")
    }
}

/// The groups follow from the script.
impl Serialize for Jobs {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.script.as_ref().serialize(to)
    }
}

/// What `--quick` adds to a job.
pub(crate) fn quick_settings(job: &Job) -> Result<Vec<Setting>> {
    let runtime = job.runtime.map_or(QUICK_RUNTIME, |runtime| runtime.min(QUICK_RUNTIME));
    let times = [("runtime", runtime), ("ramp_time", job.ramp_time.min(QUICK_RAMP))];
    let setting = |(key, time): (&str, std::time::Duration)| {
        Setting::new(key, Some(&format!("{}us", time.as_micros())), "--quick")
    };
    times.into_iter().map(setting).collect()
}

fn groups(jobs: Vec<Job>, suffix: &str) -> Result<Vec<Group>> {
    let mut groups: Vec<Group> = Vec::new();
    for jobs in jobs.chunk_by(|_, next| !next.stonewall) {
        check(jobs)?;
        let mut names: Vec<_> = jobs.iter().map(|job| job.name.as_str()).collect();
        names.dedup();
        let rest = format!("{} more", names.len().saturating_sub(MAX_NAMES - 1));
        if names.len() > MAX_NAMES {
            names.splice(MAX_NAMES - 1.., [rest.as_str()]);
        }
        let stem = String::from_iter(names.join("+").chars().take(MAX_NAME_CHARS));
        let candidates =
            [String::new()].into_iter().chain((2..).map(|number: u32| format!(" ({number})")));
        let mut candidates = candidates.map(|number| format!("{stem}{number}{suffix}"));
        let name = candidates
            .find(|name| groups.iter().all(|group| group.name != *name))
            .unwrap_or_default();
        groups.push(Group { name, jobs: jobs.into() });
    }
    Ok(groups)
}

fn check(jobs: &[Job]) -> Result<()> {
    let mut clones = 0;
    for job in jobs {
        clones += job.numjobs;
        ensure!(
            clones <= MAX_JOBS,
            "{}: {clones} jobs would run together, and the limit is {MAX_JOBS}",
            job.origin
        );
        ensure!(
            job.ramp_time == jobs[0].ramp_time && (job.ramp_time.is_zero() || !job.is_delayed()),
            "{}: jobs that run together share one window, so their ramps must end together; \
             give them the same `ramp_time` and no `startdelay` or `wait_for`, or add `stonewall`",
            job.origin
        );
    }
    Ok(())
}
