//! fio job files as the workload. `docs/fio.md` describes what is accepted.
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
mod overrides;
mod reported;
mod runs;
mod storage;
mod survey;

use anyhow::{Result, ensure};
pub(crate) use overrides::takes;
use pmbench_fio::{Job, Limits, Script};
pub(crate) use reported::Reported;
pub(crate) use runs::JobRuns;
use serde::Serialize;

use crate::load::{MAX_BS, MAX_JOBS, MAX_SIZE, Numa};

const LIMITS: Limits = Limits { numjobs: MAX_JOBS, block_bytes: MAX_BS, size_bytes: MAX_SIZE };
/// In the name of a group.
const MAX_NAMES: usize = 4;
const MAX_NAME_CHARS: usize = 80;

#[derive(Clone, Debug, Serialize)]
pub(crate) struct JobFile {
    /// One for each combination of the lists in `--set`.
    #[serde(rename = "job file")]
    pub(crate) variants: Vec<Variant>,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Variant {
    /// With the overrides in it.
    script: Script,
    numa: Option<Numa>,
    /// The settings that set it apart and that are columns of the results.
    label: String,
    #[serde(skip)]
    pub(crate) groups: Vec<Group>,
}

#[derive(Clone, Debug)]
pub(crate) struct Group {
    pub(crate) name: String,
    jobs: Vec<Job>,
}

impl JobFile {
    pub(crate) fn new(script: Script, arguments: &[String], quick: bool) -> Result<Self> {
        let mut variants = Vec::new();
        for choice in overrides::choices(&script, arguments)? {
            let mut script = choice.apply(&script);
            if quick {
                overrides::shorten(&mut script)?;
            }
            let groups = groups(Job::all(&script, &LIMITS)?, &choice.suffix)?;
            variants.push(Variant { script, numa: choice.numa, label: choice.label, groups });
        }
        Ok(Self { variants })
    }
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
