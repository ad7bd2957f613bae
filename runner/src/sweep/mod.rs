//! A sweep from its plan to its last run.

mod eta;
mod execute;
mod resume;

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use pmbench_host::interrupt;
use pmbench_schema::text::looks_like_formula;
use pmbench_schema::{
    FORMAT, History, Manifest, Run, Shard, Skipped, SkippedKind, TargetInfo, Versions,
};
use pmbench_store::{Folder, Kind, find_to_resume, now};

use crate::command::CommandRuns;
use crate::config::{Config, Work};
use crate::experiment::{Experiment, Overview};
use crate::host::Host;
use crate::jobfile::JobRuns;
use crate::matrix::MatrixRuns;
use crate::plan::{self, Planned};
use crate::results::Writer;
use crate::sensors::Sensors;

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub out: Option<PathBuf>,
    pub resume: bool,
    /// Look only: lock, repair and clean up nothing.
    pub dry_run: bool,
    /// Devices whose contents may be destroyed.
    pub format_devices: Vec<PathBuf>,
    /// The version of QEMU, if this is the guest of `sweep --vm`.
    pub rehearsal_qemu: Option<String>,
    pub shard: Option<Shard>,
}

impl Options {
    /// The result folder, and our hold on it unless this is a dry run.
    pub(crate) fn folder(&self, name: &str) -> Result<(PathBuf, Option<Folder>)> {
        let out = self.out.as_deref();
        let held = match (self.resume, self.dry_run) {
            (true, true) => return Ok((find_to_resume(Kind::Sweep, out, name)?, None)),
            (false, true) => return Ok((Folder::preview(out, name)?, None)),
            (true, false) => Folder::take_up(&find_to_resume(Kind::Sweep, out, name)?)?,
            (false, false) => Folder::claim(out, name)?,
        };
        Ok((held.to_path_buf(), Some(held)))
    }
}

/// What a running sweep tells its user.
pub enum Event<'a> {
    /// The idle baseline or a run begins, or goes on; at most once a second.
    Progress {
        activity: &'a str,
        standing: Standing,
    },
    Finished {
        label: &'a str,
        run: &'a Run,
        standing: Standing,
    },
    /// Something could not be cleaned up.
    Problem(&'a str),
}

/// How far the sweep is, in runs and in time.
#[derive(Clone, Copy, Debug)]
pub struct Standing {
    pub done: usize,
    pub total: usize,
    /// `None` while runs are to come whose length nobody knows.
    pub remaining: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Complete,
    Interrupted { signal: u8 },
}

/// A sweep that has been checked against the machine and has not started.
pub struct Sweep {
    config: Config,
    experiment: Box<dyn Experiment>,
    sensors: Sensors,
    folder: PathBuf,
    /// None in a dry run.
    writer: Option<Writer>,
    manifest: Manifest,
    pending: Vec<Planned>,
    finished_before: usize,
    /// Whether any run can be done, be it another shard's.
    is_possible: bool,
    notes: Vec<String>,
}

impl Sweep {
    /// Claims the result folder. It writes nothing, except that a resume repairs its folder and cleans up.
    pub fn plan(config: Config, options: &Options) -> Result<Self> {
        let mut host = Host { is_rehearsal: options.rehearsal_qemu.is_some(), ..Host::detect() };
        host.machine.guest |= host.is_rehearsal;
        let order = plan::order(&config);
        options
            .shard
            .iter()
            .try_for_each(|shard| shard.check_is_not_empty(plan::extent(&config).0, "point"))?;
        // From here on there may be a folder to give up, a session to close or a simulator to remove.
        interrupt::catch()?;
        let (folder, held) = options.folder(&config.name)?;
        let writer = held.map(Writer::new);
        // Before the survey, which would find the devices of a killed run in use.
        let earlier = options
            .resume
            .then(|| resume::open(&folder, writer.as_ref(), &config, &host, &order, options));
        let earlier = earlier.transpose()?;
        let experiment = survey(&config, &host, &options.format_devices)?;
        let Overview { targets, skipped, notes } = experiment.overview();
        let formulas = targets.iter().filter_map(|target| formula_note(&target.name));
        let mut notes: Vec<_> = config.notes.iter().cloned().chain(notes).chain(formulas).collect();
        let sensors =
            Sensors::open(&config, earlier.as_ref().and_then(resume::Earlier::energy_domain))?;
        // A sensor that was interrupted only looks unavailable.
        interrupt::check()?;

        let mut manifest = Manifest {
            format: FORMAT,
            history: History::new(Versions::current(options.rehearsal_qemu.clone())),
            name: config.name.clone(),
            started: now(),
            finished: None,
            seed: config.method.seed,
            quick: config.quick,
            planned_runs: order.len() as u32,
            expected_runs: None,
            config: config.source.clone(),
            machine: host.machine.clone(),
            targets,
            energy_domain: sensors.energy_domain.clone(),
            baselines: Vec::new(),
            skipped: [&skipped[..], &sensors.skipped].concat(),
            shard: options.shard,
            hosts: Vec::new(),
            parameters: Vec::new(),
            earlier_configs: Vec::new(),
        };
        let mut finished = HashSet::new();
        if let Some(earlier) = &earlier {
            earlier.carry_over(&mut manifest)?;
            finished = earlier.runs.iter().map(|run| run.run).collect();
            notes.extend_from_slice(&earlier.problems);
        }

        let is_possible = order.iter().any(|&planned| experiment.can_run(planned));
        let is_ours = |planned: &Planned| {
            options.shard.is_none_or(|shard| plan::is_in_shard(&config, *planned, shard))
        };
        let pending = order.into_iter().filter(|planned| {
            is_ours(planned) && experiment.can_run(*planned) && !finished.contains(&planned.run)
        });
        let (pending, finished_before) = (Vec::from_iter(pending), finished.len());
        manifest.expected_runs = Some((finished_before + pending.len()) as u32);
        if earlier.is_some() && !pending.is_empty() {
            let versions = Versions::current(options.rehearsal_qemu.clone());
            manifest.history.resume(versions, now(), finished_before as u64);
            notes.extend(manifest.history.describe_changes("run"));
        }
        Ok(Self {
            config,
            experiment,
            sensors,
            folder,
            writer,
            manifest,
            pending,
            finished_before,
            is_possible,
            notes,
        })
    }

    pub fn name(&self) -> &str {
        &self.config.name
    }

    pub fn shard(&self) -> Option<Shard> {
        self.manifest.shard
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub fn targets(&self) -> &[TargetInfo] {
        &self.manifest.targets
    }

    pub fn energy_domain(&self) -> Option<&str> {
        self.sensors.energy_domain.as_deref()
    }

    /// The sensors beside CPU time.
    pub fn sensors(&self) -> Vec<String> {
        self.sensors.names()
    }

    pub fn skipped(&self) -> &[Skipped] {
        &self.manifest.skipped
    }

    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// The runs that an earlier start of a resumed sweep finished.
    pub fn finished_before(&self) -> usize {
        self.finished_before
    }

    /// The number and a label of each run that is still to do, in order.
    pub fn pending(&self) -> impl ExactSizeIterator<Item = (u32, String)> {
        self.pending.iter().map(|&planned| (planned.run, self.experiment.label(planned)))
    }

    /// The time spent measuring, as far as it is known, and whether that is all
    /// of it. Writing the data and formatting come on top.
    pub fn duration(&self) -> (Duration, bool) {
        let runs = || self.pending.iter().map(|&planned| self.experiment.duration(planned));
        let known = runs().flatten().chain(self.pending.first().map(|_| self.idle())).sum();
        (known, runs().all(|duration| duration.is_some()))
    }

    fn idle(&self) -> Duration {
        self.config.method.idle(!self.sensors.energy_domains().is_empty())
    }

    /// Fails if nothing can run or, if `strict`, if anything asked for is skipped.
    pub fn check(&self, strict: bool) -> Result<()> {
        ensure!(
            self.finished_before > 0 || self.is_possible,
            "nothing can run on this machine; the reasons and remedies are above"
        );
        ensure!(
            !strict
                || (self.skipped().iter().all(|skip| skip.kind == SkippedKind::Collector)
                    && !self.sensors.lacks_requested),
            "`--strict` allows no skips; the reasons and remedies are above"
        );
        Ok(())
    }
}

fn survey(config: &Config, host: &Host, expendable: &[PathBuf]) -> Result<Box<dyn Experiment>> {
    let (seed, repetitions) = (config.method.seed, config.method.repetitions);
    Ok(match &config.work {
        Work::Matrix(matrix) => {
            Box::new(MatrixRuns::new(matrix, seed, host, expendable, repetitions))
        }
        Work::Jobs(file) => Box::new(JobRuns::new(file, seed, host, expendable, repetitions)?),
        Work::Command(command) => Box::new(CommandRuns::new(&config.name, command)?),
    })
}

fn formula_note(name: &str) -> Option<String> {
    looks_like_formula(name).then(|| {
        format!(
            "runs.csv holds the name {name:?} unchanged, and a spreadsheet will take it \
             for a formula; import that column as text, or rename the target"
        )
    })
}
