//! A sweep from its plan to its last run.

mod eta;
mod execute;
mod resume;

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use pmbench_schema::{FORMAT, Manifest, Run, Skipped, TargetInfo};

use crate::config::Config;
use crate::host::Host;
use crate::plan::{self, Labels, Planned};
use crate::sensors::Sensors;
use crate::store::{Store, fresh_folder, latest_folder};
use crate::survey::Survey;

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub out: Option<PathBuf>,
    pub resume: bool,
    /// Look only: lock, repair and clean up nothing.
    pub dry_run: bool,
    /// Devices whose contents may be destroyed.
    pub format_devices: Vec<PathBuf>,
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
    pub remaining: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Complete,
    Interrupted { signal: u8 },
}

/// A sweep that has been checked against the machine and has not started.
pub struct Sweep {
    config: Config,
    host: Host,
    survey: Survey,
    sensors: Sensors,
    folder: PathBuf,
    /// Present on a resume.
    store: Option<Store>,
    manifest: Manifest,
    pending: Vec<Planned>,
    finished_before: usize,
    notes: Vec<String>,
}

impl Sweep {
    /// Writes nothing, except that a resume repairs its folder and cleans up.
    pub fn plan(config: Config, options: &Options) -> Result<Self> {
        let host = Host::detect();
        let order = plan::order(&config);
        let folder = match (&options.out, options.resume) {
            (Some(out), true) => out.clone(),
            (None, true) => latest_folder(&config.name)?,
            (out, false) => fresh_folder(out.as_deref(), &config.name)?,
        };
        // Before the survey, which would find the devices of a killed run in use.
        let earlier =
            options.resume.then(|| resume::open(&folder, &config, &host, &order, options.dry_run));
        let earlier = earlier.transpose()?;
        let sensors = Sensors::open(&config)?;
        let survey = Survey::new(&config, &host, &options.format_devices);

        let mut manifest = Manifest {
            format: FORMAT,
            pmbench: env!("CARGO_PKG_VERSION").into(),
            name: config.name.clone(),
            started: now(),
            finished: None,
            seed: config.method.seed,
            quick: config.quick,
            planned_runs: order.len() as u32,
            config: config.source.clone(),
            machine: host.machine.clone(),
            targets: survey.targets(&config),
            energy_domain: sensors.energy_domain.clone(),
            baselines: Vec::new(),
            skipped: [&survey.skipped[..], &sensors.skipped].concat(),
        };
        let (mut notes, mut store, mut finished) = (survey.notes(&config), None, HashSet::new());
        if let Some(earlier) = earlier {
            earlier.carry_over(&mut manifest, &config)?;
            finished = earlier.runs.iter().map(|run| run.run).collect();
            notes.extend(earlier.problems);
            store = earlier.store;
        }

        let can_run = |planned: &Planned| {
            survey.sites[planned.target]
                .as_ref()
                .is_some_and(|site| site.placements[planned.load].is_some())
        };
        let pending = order
            .into_iter()
            .filter(|planned| can_run(planned) && !finished.contains(&planned.run));
        let (pending, finished_before) = (pending.collect(), finished.len());
        Ok(Self {
            config,
            host,
            survey,
            sensors,
            folder,
            store,
            manifest,
            pending,
            finished_before,
            notes,
        })
    }

    pub fn name(&self) -> &str {
        &self.config.name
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
        let labels = Labels::new(&self.config);
        self.pending.iter().map(move |planned| (planned.run, labels.of(&self.config, planned)))
    }

    /// The time spent measuring. Writing the data and formatting come on top.
    pub fn duration(&self) -> Duration {
        let runs = self.pending.iter().map(|planned| self.config.loads[planned.load].duration());
        runs.chain(self.pending.first().map(|_| self.config.method.idle)).sum()
    }

    /// Fails if nothing can run or, if `strict`, if anything asked for is skipped.
    pub fn check(&self, strict: bool) -> Result<()> {
        ensure!(
            self.finished_before + self.pending.len() > 0,
            "nothing can run on this machine; the reasons and remedies are above"
        );
        ensure!(
            !strict || (self.survey.skipped.is_empty() && !self.sensors.lacks_requested),
            "`--strict` allows no skips; the reasons and remedies are above"
        );
        Ok(())
    }
}

fn now() -> String {
    jiff::Timestamp::now().strftime("%Y-%m-%dT%H:%M:%SZ").to_string()
}
