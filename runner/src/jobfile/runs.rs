//! A job file held against the machine, and its groups as runs.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use pmbench_fio::Job;
use pmbench_fio::installed::validate;
use pmbench_host::find_program;
use pmbench_schema::{Run, Skipped, SkippedKind, TargetInfo};

use super::execute::Seeds;
use super::notes::{log_decision, notes_on};
use super::survey::{Conditions, Runner, Site};
use super::{Group, JobFile};
use crate::experiment::{Experiment, Overview};
use crate::host::Host;
use crate::measure::{Measurement, Rig};
use crate::plan::Planned;
use crate::target::{Leftovers, settle};

pub(crate) struct JobRuns {
    file: JobFile,
    seed: u64,
    repetitions: u32,
    /// For each variant and group; the error is why it is skipped.
    sites: Vec<Vec<Result<Site, String>>>,
}

impl JobRuns {
    /// Fails if the file has a mistake that only fio can see.
    pub(crate) fn new(
        file: &JobFile,
        seed: u64,
        host: &Host,
        expendable: &[PathBuf],
        repetitions: u32,
    ) -> Result<Self> {
        let (fio, mut sites) = (find_program("fio"), Vec::new());
        for variant in &file.variants {
            let site = |group: &Group| {
                let conditions = Conditions {
                    numa: variant.numa,
                    node: None,
                    fio: fio.as_deref(),
                    why_fio: None,
                    host,
                    expendable,
                };
                let site = Site::new(group, conditions);
                let site = site.map_err(|error| format!("{error:#}"));
                log_decision(&format!("{}{}", group.name, variant.label), &group.jobs, &site);
                site
            };
            let sites = sites.push_mut(Vec::from_iter(variant.groups.iter().map(site)));
            if let Some(Runner::Fio { program, .. }) = sites
                .iter()
                .flatten()
                .map(|site| &site.runner)
                .find(|runner| matches!(runner, Runner::Fio { .. }))
            {
                validate(program, &variant.script)?;
            }
        }
        Ok(Self { file: file.clone(), seed, repetitions, sites })
    }

    fn group(&self, planned: Planned) -> (&Group, Option<&Site>) {
        (
            &self.file.variants[planned.load].groups[planned.target],
            self.sites[planned.load][planned.target].as_ref().ok(),
        )
    }
}

impl Experiment for JobRuns {
    fn overview(&self) -> Overview {
        let (mut overview, mut notes) = (Overview::default(), BTreeSet::new());
        for (variant, sites) in self.file.variants.iter().zip(&self.sites) {
            for (Group { name, jobs }, site) in variant.groups.iter().zip(sites) {
                match site {
                    Ok(site) => {
                        notes.extend(notes_on(name, jobs, site));
                        if overview.targets.iter().all(|target| target.name != *name) {
                            overview.targets.push(TargetInfo {
                                name: name.clone(),
                                description: site.describe(jobs),
                            });
                        }
                    }
                    Err(reason) => overview.skipped.push(Skipped {
                        kind: if variant.label.is_empty() {
                            SkippedKind::Target
                        } else {
                            SkippedKind::Point
                        },
                        name: format!("{name}{}", variant.label),
                        reason: reason.clone(),
                        runs: self.repetitions,
                    }),
                }
            }
        }
        Overview { notes: notes.into_iter().collect(), ..overview }
    }

    fn can_run(&self, planned: Planned) -> bool {
        self.group(planned).1.is_some()
    }

    fn label(&self, planned: Planned) -> String {
        format!("{}{}", self.group(planned).0.name, self.file.variants[planned.load].label)
    }

    fn duration(&self, planned: Planned) -> Option<Duration> {
        let each = |job: &Job| {
            job.runtime
                .filter(|_| job.is_time_based() && !job.is_delayed())
                .map(|time| time + job.ramp_time)
        };
        self.group(planned)
            .0
            .jobs
            .iter()
            .try_fold(Duration::ZERO, |longest, job| Some(longest.max(each(job)?)))
    }

    fn row(&self, planned: Planned) -> Run {
        let (group, site) = self.group(planned);
        site.map(|site| site.row(&group.jobs, self.file.variants[planned.load].numa))
            .unwrap_or_default()
    }

    fn settle(&self) {
        let jobs = self.sites.iter().flatten().flatten().flat_map(|site| &site.jobs);
        let folders = jobs.flat_map(|(storage, _)| &storage.folders);
        BTreeSet::from_iter(folders.map(|folder| folder.path())).into_iter().for_each(settle);
    }

    fn run(
        &mut self,
        planned: Planned,
        rig: &mut Rig,
        leftovers: &mut Leftovers,
    ) -> Result<Measurement> {
        let (Group { jobs, .. }, site) = self.group(planned);
        let site = site.context("a skipped group was planned")?;
        let script = &self.file.variants[planned.load].script;
        let seeds = Seeds { sweep: self.seed, run: planned.run };
        site.run(script, jobs, seeds, rig, leftovers)
    }

    fn keeps_files(&self, _: Planned) -> bool {
        true
    }
}
