//! One group of jobs as a point of the matrix: on a target, or where its job file says.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use pmbench_fio::{Job, Place};
use pmbench_schema::Run;

use super::execute::Seeds;
use super::notes::{log_decision, notes_on};
use super::survey::{Conditions, Runner, Site};
use super::{Group, Jobs, Verdicts};
use crate::load::Numa;
use crate::measure::{Measurement, Rig};
use crate::placement::DataLocation;
use crate::target::{Facts, Leftovers, Need, Offer, SpaceNeeded};
use crate::task::{Surroundings, Task, TaskRun};

/// Where in the matrix a group stands.
pub(crate) struct Position<'a> {
    pub(crate) target: &'a str,
    pub(crate) facts: &'a Facts,
    pub(crate) numa: Option<Numa>,
    /// Why the group goes through fio even if pmbench's engines could run it.
    pub(crate) why_fio: Option<&'a str>,
}

pub(crate) struct JobTask {
    /// As the config has them.
    jobs: Jobs,
    step: usize,
    target: String,
    offer: Offer,
    /// Where the target has its data; `None` in place.
    home: Option<DataLocation>,
    numa: Option<Numa>,
    why_fio: Option<String>,
    room: SpaceNeeded,
    row: Run,
    notes: Vec<String>,
    /// A target's files exist only for a run, and get their site then.
    site_in_place: Option<Site>,
}

impl JobTask {
    /// The error is why the group is skipped.
    pub(crate) fn new(
        jobs: &Jobs,
        step: usize,
        position: Position,
        surroundings: &Surroundings,
        verdicts: &mut Verdicts,
    ) -> Result<Self> {
        let offer = position.facts.offer.clone();
        let is_in_place = offer == Offer::InPlace;
        let mut task = Self {
            jobs: jobs.clone(),
            step,
            target: position.target.into(),
            home: (!is_in_place).then_some(position.facts.home),
            numa: position.numa,
            why_fio: position.why_fio.map(String::from),
            room: if is_in_place { SpaceNeeded::default() } else { jobs.room() },
            row: Run::default(),
            notes: Vec::new(),
            site_in_place: None,
            offer,
        };
        // As empty as the folder that the target will give.
        let stand_in = (task.offer == Offer::Folder).then(tempfile::tempdir).transpose();
        let stand_in = stand_in.context("cannot make a folder in TMPDIR; set it to another")?;
        let folder = stand_in.as_ref().map(|folder| folder.path());
        // Its random name would mean nothing to the user, and make each note a different one.
        let without_stand_in = |text: String| match folder.and_then(Path::to_str) {
            Some(path) => text.replace(path, "{dir}"),
            None => text,
        };
        let surveyed = task.survey(folder, surroundings, verdicts);
        surveyed.map_err(|error| anyhow!(without_stand_in(format!("{error:#}"))))?;
        task.notes = task.notes.into_iter().map(without_stand_in).collect();
        Ok(task)
    }

    fn survey(
        &mut self,
        stand_in: Option<&Path>,
        surroundings: &Surroundings,
        verdicts: &mut Verdicts,
    ) -> Result<()> {
        let placed = self.placed(stand_in)?;
        let group = &placed.groups[self.step];
        if let Some(place) = self.place(stand_in) {
            self.notes = self.check_place(place, group)?;
        }
        let site = self.site(group, surroundings).map_err(|error| format!("{error:#}"));
        log_decision(&group.name, &group.jobs, &site);
        let site = site.map_err(anyhow::Error::msg)?;

        if let Runner::Fio { program, reason } = &site.runner {
            verdicts.ask(program, &placed, group)?;
            self.why_fio = Some(reason.clone());
        }
        self.notes.extend(notes_on(&group.jobs, &site));
        self.row = site.row(&group.jobs, self.numa);
        if self.offer == Offer::InPlace {
            self.site_in_place = Some(site);
        } else {
            // The target knows that, and its stand-in does not.
            self.row.emulated = false;
        }
        Ok(())
    }

    fn group(&self) -> &Group {
        &self.jobs.groups[self.step]
    }

    /// `folder` is the one that the target has given, if it gives folders.
    fn place<'a>(&'a self, folder: Option<&'a Path>) -> Option<Place<'a>> {
        match &self.offer {
            Offer::BlockDevice(path) | Offer::DaxDevice(path) => Some(Place::Device(path)),
            _ => folder.map(Place::Folder),
        }
    }

    fn placed(&self, folder: Option<&Path>) -> Result<Jobs> {
        match self.place(folder) {
            Some(place) => self.jobs.at(place, &format!("the target {}", self.target)),
            None => Ok(self.jobs.clone()),
        }
    }

    /// Fails if the target is no place for the group. Returns notes.
    fn check_place(&self, place: Place, group: &Group) -> Result<Vec<String>> {
        let mut notes = Vec::new();
        if !place.ensure_holds(&group.jobs)? {
            notes.push(format!("the engine {} does no I/O on any target", group.jobs[0].engine()));
        }
        if matches!(self.offer, Offer::DaxDevice(_)) {
            ensure!(
                group.jobs.iter().all(|job| job.engine() == "dev-dax"),
                "device DAX can only be mapped; set `ioengine` to dev-dax"
            );
        }
        if matches!(self.offer, Offer::BlockDevice(_)) && group.reads_to_unknown_end() {
            notes.push(format!(
                "{} reads whatever the device of {} holds, and a block that was never written \
                 may not come from the medium; give `size` in bytes to have it written first",
                group.name, self.target
            ));
        }
        Ok(notes)
    }

    fn site(&self, group: &Group, surroundings: &Surroundings) -> Result<Site> {
        let conditions = Conditions {
            numa: self.numa,
            home: self.home,
            fio: surroundings.fio.as_deref(),
            why_fio: self.why_fio.as_deref(),
            host: &surroundings.host,
            expendable: &surroundings.expendable,
        };
        Site::new(group, conditions)
    }
}

impl Task for JobTask {
    fn row(&self) -> Run {
        self.row.clone()
    }

    fn duration(&self) -> Option<Duration> {
        let of_job = |job: &Job| {
            let runtime = job.runtime.filter(|_| job.is_time_based() && !job.is_delayed())?;
            Some(runtime + job.ramp_time)
        };
        let mut jobs = self.group().jobs.iter();
        jobs.try_fold(Duration::ZERO, |longest, job| Some(longest.max(of_job(job)?)))
    }

    fn need(&self) -> Need<'_> {
        Need::Space(self.room)
    }

    fn why_fio(&self) -> Option<&str> {
        self.why_fio.as_deref()
    }

    fn describe_in_place(&self) -> String {
        let site = self.site_in_place.as_ref();
        site.map(|site| site.describe(&self.group().jobs)).unwrap_or_default()
    }

    fn notes(&self) -> Vec<String> {
        self.notes.clone()
    }

    fn own_folders(&self) -> Vec<PathBuf> {
        let jobs = self.site_in_place.iter().flat_map(|site| &site.jobs);
        let folders = jobs.flat_map(|(storage, _)| &storage.folders);
        folders.map(|folder| folder.path().to_owned()).collect()
    }

    fn run(&self, turn: &TaskRun, rig: &mut Rig, leftovers: &mut Leftovers) -> Result<Measurement> {
        let seeds = Seeds { sweep: turn.seed, run: turn.run };
        let placed = self.placed(turn.provided.folder())?;
        let group = &placed.groups[self.step];
        match &self.site_in_place {
            Some(site) => site.run(&placed.script, &group.jobs, seeds, rig, leftovers),
            None => {
                let site = self.site(group, turn.surroundings)?;
                site.run(&placed.script, &group.jobs, seeds, rig, leftovers)
            }
        }
    }
}
