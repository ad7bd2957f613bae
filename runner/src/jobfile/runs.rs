//! A job file held against the machine, and its groups as runs.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use pmbench_collectors::Count;
use pmbench_fio::installed::validate;
use pmbench_fio::{Job, Placed, REPORTING, Translation};
use pmbench_host::find_program;
use pmbench_schema::{Run, Skipped, SkippedKind, TargetInfo};

use super::native::Native;
use super::survey::{Runner, Site};
use super::{Group, JobFile, external, layout};
use crate::engine::EngineKind;
use crate::experiment::{Experiment, Overview};
use crate::host::{Host, Topology};
use crate::measure::{Measurement, Rig, Usage};
use crate::plan::Planned;
use crate::random::Random;
use crate::target::{Leftovers, ensure_memory, settle};
use crate::worker::{self, Data, Team};

pub(crate) struct JobRuns {
    file: JobFile,
    seed: u64,
    repetitions: u32,
    topology: Topology,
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
                let site = Site::new(group, variant.numa, fio.as_deref(), host, expendable);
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
        Ok(Self { file: file.clone(), seed, repetitions, topology: host.topology.clone(), sites })
    }

    fn group(&self, planned: Planned) -> (&Group, Option<&Site>) {
        (
            &self.file.variants[planned.load].groups[planned.target],
            self.sites[planned.load][planned.target].as_ref().ok(),
        )
    }

    fn run_natively(
        &self,
        planned: Planned,
        natives: &[Native],
        rig: &mut Rig,
        leftovers: &mut Leftovers,
    ) -> Result<(Measurement, Vec<(String, u64)>)> {
        let (Group { jobs, .. }, Some(site)) = self.group(planned) else {
            anyhow::bail!("a skipped group was planned")
        };
        ensure_memory(natives.iter().map(|native| native.load.buffer_bytes()).sum())?;
        let (mut teams, mut unlinked) = (Vec::new(), Vec::new());
        for ((job, native), (storage, placement)) in jobs.iter().zip(natives).zip(&site.jobs) {
            let Native { load, engine, mut course, offset, increment } = *native;
            let data = if engine == EngineKind::Null {
                Data::Nothing
            } else {
                let files = layout::prepare(job, native, &storage.files, leftovers, rig.tick)?;
                unlinked.extend(files.iter().filter(|_| job.flag("unlink") == Some(true)).cloned());
                Data::Given { files, offset, increment }
            };
            let repeat = if job.flag("randrepeat") == Some(false) { planned.run } else { 0 };
            course.seed =
                Random::new(self.seed ^ course.seed, u64::from(repeat) << 32 | job.section as u64)
                    .next();
            teams.push(Team {
                account: None,
                load,
                engine,
                data,
                placement: placement.clone(),
                mitigation: Default::default(),
                course,
            });
        }
        let (mut measurement, totals) = worker::measure(teams, jobs[0].ramp_time, None, rig, None)?;
        let bytes = totals.by_team;
        unlinked.iter().for_each(|path| drop(std::fs::remove_file(path)));

        let cache_bytes = self.topology.cache_bytes(jobs.iter().map(|job| job.numjobs).sum());
        let all_fit = cache_bytes.filter(|&cache| {
            natives.iter().map(|native| native.load.total_bytes()).sum::<u64>() <= cache
        });
        for (&Native { load, engine, course, .. }, (storage, _)) in natives.iter().zip(&site.jobs) {
            let is_flushed = course.end_fsync && !load.rw.reads();
            let page_cache =
                !is_flushed && storage.folders.iter().any(|folder| folder.has_page_cache());
            measurement
                .doubts
                .extend(Usage { load, engine, mapping: None, page_cache }.doubts(all_fit));
        }
        Ok((measurement, jobs.iter().map(|job| job.name.clone()).zip(bytes).collect()))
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
        let devices = site.jobs.iter().flat_map(|(storage, _)| &storage.given_up);
        let _claims: Vec<_> = devices.map(|device| device.claim()).collect::<Result<_>>()?;
        let (mut measurement, bytes) = match &site.runner {
            Runner::Own(natives) => self.run_natively(planned, natives, rig, leftovers)?,
            Runner::Fio { program, .. } => {
                let placed =
                    jobs.iter().zip(&site.jobs).map(|(job, (storage, placement))| Placed {
                        job,
                        files: &storage.files,
                        cpus: &placement.cpus,
                        memory_node: placement.bind_buffers,
                    });
                let translation = Translation::of(
                    &self.file.variants[planned.load].script,
                    &Vec::from_iter(placed),
                    &mut |parent| leftovers.job_file_folder(parent),
                )?;
                external::measure(program, jobs, &translation, rig)?
            }
        };
        if jobs.len() > 1 {
            for same in bytes.chunk_by(|a, b| a.0 == b.0) {
                let count = Count::new(
                    "io/bytes",
                    Ok(same.iter().map(|(_, bytes)| *bytes as f64).sum()),
                    "B",
                );
                measurement.sampled.counts.push(Count { part: same[0].0.clone(), ..count });
            }
        }
        Ok(Measurement { fs: site.fs(), ..measurement })
    }

    fn keeps_files(&self, _: Planned) -> bool {
        true
    }
}

fn log_decision(name: &str, jobs: &[Job], site: &Result<Site, String>) {
    let site = match site {
        Ok(site) => site,
        Err(reason) => return log::info!("{name} is passed over: {reason}"),
    };
    match &site.runner {
        Runner::Own(_) => {
            log::info!("{name} runs on pmbench's engines, which know all its options")
        }
        Runner::Fio { program, reason } => {
            log::info!("{name} runs through {}, because of {reason}", program.display());
        }
    }
    for (job, (storage, _)) in jobs.iter().zip(&site.jobs) {
        storage.log(&job.name);
    }
}

/// Every option that has no effect, and every file of the user's that changes.
fn notes_on(name: &str, jobs: &[Job], site: &Site) -> Vec<String> {
    let mut notes = Vec::new();
    if let Runner::Fio { reason, .. } = &site.runner {
        notes.push(format!("{name} runs through fio, because of {reason}"));
    }
    for (job, (storage, _)) in jobs.iter().zip(&site.jobs) {
        for setting in &job.settings {
            let why = match (setting.key.as_str(), &site.runner) {
                (key, _) if REPORTING.contains(&key) => {
                    "pmbench reports each group of jobs in one row, with its own percentiles"
                }
                ("iodepth", Runner::Own(_)) if setting.text() != "1" => {
                    "a synchronous engine has a depth of 1, in fio too"
                }
                ("thread", Runner::Own(_)) if setting.text() == "0" => {
                    "pmbench's own jobs are always threads"
                }
                ("description", _) => "it is stored in manifest.json only",
                _ => continue,
            };
            notes.push(format!("{}: `{}` has no effect: {why}", setting.origin, setting.key));
        }
        notes.extend(storage.files.remarks.iter().cloned());
        notes.extend(storage.files.changes.iter().map(ToString::to_string));
    }
    notes
}
