//! A sweep from its plan to its last run.

mod eta;
mod execute;
mod prepare;
mod resume;
mod stand_in;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use pmbench_schema::{Manifest, Run, Shard, Skipped, SkippedKind, TargetInfo};
use pmbench_store::{Folder, Kind, find_to_resume};

pub use self::stand_in::Choice;
use crate::config::Config;
use crate::matrix::Experiment;
use crate::plan::Planned;
use crate::results::Writer;
use crate::sensors::Sensors;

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
        standing: SweepProgress,
    },
    Finished {
        label: &'a str,
        run: &'a Run,
        standing: SweepProgress,
    },
    /// Something could not be cleaned up.
    Problem(&'a str),
}

/// How far the sweep is, in runs and in time.
#[derive(Clone, Copy, Debug)]
pub struct SweepProgress {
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
