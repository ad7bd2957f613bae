//! A sweep from its plan to its last run.

mod eta;
mod execute;
mod resume;

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use pmbench_host::{find_program, interrupt};
use pmbench_schema::text::{count, looks_like_formula};
use pmbench_schema::{
    FORMAT, History, Manifest, Run, Shard, Skipped, SkippedKind, TargetInfo, Versions,
};
use pmbench_store::{Folder, Kind, find_to_resume, now};

use crate::config::Config;
use crate::host::Host;
use crate::matrix::{Drivers, Experiment, Overview};
use crate::plan::{self, Plan, Planned};
use crate::results::Writer;
use crate::sensors::Sensors;
use crate::task::Surroundings;

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub out: Option<PathBuf>,
    pub resume: bool,
    /// On a resume, accept a config that adds targets, values or repetitions.
    pub extend: bool,
    /// On a resume, do the failed runs again.
    pub retry_failed: bool,
    /// Look only: lock, repair and clean up nothing.
    pub dry_run: bool,
    /// Devices whose contents may be destroyed.
    pub format_devices: Vec<PathBuf>,
    /// The version of QEMU, if this is the guest of `sweep --vm`.
    pub rehearsal_qemu: Option<String>,
    pub shard: Option<Shard>,
}

impl Options {
    fn surroundings(&self) -> Surroundings {
        let mut host = Host { is_rehearsal: self.rehearsal_qemu.is_some(), ..Host::detect() };
        host.machine.guest |= host.is_rehearsal;
        Surroundings { host, fio: find_program("fio"), expendable: self.format_devices.clone() }
    }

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
    experiment: Experiment,
    sensors: Sensors,
    folder: PathBuf,
    /// None in a dry run.
    writer: Option<Writer>,
    manifest: Manifest,
    pending: Vec<Planned>,
    /// What a resume has found in the folder.
    earlier: Option<resume::Earlier>,
    /// Whether any run can be done, be it another shard's.
    is_possible: bool,
    notes: Vec<String>,
}

impl Sweep {
    /// Claims the result folder. It writes nothing, except that a resume repairs its folder and cleans up.
    pub fn plan(config: Config, options: &Options) -> Result<Self> {
        if let Some(shard) = options.shard {
            shard.check_is_not_empty(plan::extent(&config).0, "point")?;
        }
        let surroundings = options.surroundings();
        let machine = surroundings.host.machine.clone();
        // From here on there may be a folder to give up, a session to close or a simulator to remove.
        interrupt::catch()?;
        let (folder, held) = options.folder(&config.name)?;
        let writer = held.map(Writer::new);
        // Before the survey, which would find the devices of a killed run in use.
        let earlier = options
            .resume
            .then(|| resume::open(&folder, writer.as_ref(), &config, &surroundings.host, options));
        let earlier = earlier.transpose()?;
        let plan = Plan::new(earlier.as_ref().map_or(&[], |earlier| &earlier.configs), &config)?;
        let drivers = earlier.as_ref().map_or(Drivers::One, resume::Earlier::drivers);
        let experiment = Experiment::new(&config, surroundings, drivers)?;
        let Overview { targets, skipped, notes } = experiment.overview();
        let formulas = targets.iter().filter_map(|target| formula_note(&target.name));
        let notes = config.notes.iter().cloned().chain(notes).chain(formulas).collect();
        let sensors =
            Sensors::open(&config, earlier.as_ref().and_then(resume::Earlier::energy_domain))?;
        // A sensor that was interrupted only looks unavailable.
        interrupt::check()?;

        let manifest = Manifest {
            format: FORMAT,
            history: History::new(Versions::current(options.rehearsal_qemu.clone())),
            name: config.name.clone(),
            started: now(),
            finished: None,
            seed: config.method.seed,
            quick: config.quick,
            planned_runs: plan.runs.len() as u32,
            expected_runs: None,
            config: config.source.clone(),
            machine,
            targets,
            energy_domain: sensors.energy_domain.clone(),
            baselines: Vec::new(),
            skipped: [&skipped[..], &sensors.skipped].concat(),
            shard: options.shard,
            hosts: Vec::new(),
            parameters: config.parameters().into(),
            earlier_configs: Vec::new(),
        };
        let mut sweep = Self {
            is_possible: plan.runs.iter().any(|&planned| experiment.can_run(planned)),
            config,
            experiment,
            sensors,
            folder,
            writer,
            manifest,
            pending: Vec::new(),
            earlier: None,
            notes,
        };
        if let Some(earlier) = earlier {
            sweep.take_up(earlier, &plan, options)?;
        }
        sweep.choose_pending(&plan, options);
        Ok(sweep)
    }

    fn take_up(
        &mut self,
        mut earlier: resume::Earlier,
        plan: &Plan,
        options: &Options,
    ) -> Result<()> {
        // Added values may change a description, as from one strategy to `swept`.
        let described = match earlier.replaced_config() {
            Some(config) => {
                Experiment::new(config, options.surroundings(), earlier.drivers())?
                    .overview()
                    .targets
            }
            None => self.manifest.targets.clone(),
        };
        earlier.ensure_same_targets(&described)?;
        earlier.adopt_runs(plan, &self.experiment, &self.folder)?;
        if options.retry_failed {
            let can_run = |run| plan.get(run).is_some_and(|it| self.experiment.can_run(it));
            let failed = count(earlier.drop_failed_runs(can_run), "failed run");
            self.notes.push(format!("{failed} will be done again"));
        }
        earlier.carry_over(&mut self.manifest);
        self.notes.extend_from_slice(&earlier.problems);
        self.earlier = Some(earlier);
        Ok(())
    }

    fn choose_pending(&mut self, plan: &Plan, options: &Options) {
        let stored = self.earlier.iter().flat_map(|earlier| &earlier.runs);
        let finished: HashSet<_> = stored.map(|run| run.run).collect();
        let is_pending = |planned: &Planned| {
            let is_ours = options.shard.is_none_or(|shard| plan.is_in_shard(*planned, shard));
            is_ours && self.experiment.can_run(*planned) && !finished.contains(&planned.run)
        };
        self.pending = plan.runs.iter().copied().filter(is_pending).collect();
        self.manifest.expected_runs = Some((self.finished_before() + self.pending.len()) as u32);
        if self.earlier.is_some() && !self.pending.is_empty() {
            let versions = Versions::current(options.rehearsal_qemu.clone());
            self.manifest.history.resume(versions, now(), finished.len() as u64);
            self.notes.extend(self.manifest.history.describe_changes("run"));
        }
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
        self.earlier.as_ref().map_or(0, |earlier| earlier.runs.len())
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
            self.finished_before() > 0 || self.is_possible,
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

fn formula_note(name: &str) -> Option<String> {
    looks_like_formula(name).then(|| {
        format!(
            "runs.csv holds the name {name:?} unchanged, and a spreadsheet will take it \
             for a formula; import that column as text, or rename the target"
        )
    })
}
