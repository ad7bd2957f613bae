//! The matrix on this machine: which points can run, and running one.

mod missing;
mod overview;
mod pattern;
mod site;
mod survey;

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result};
pub(crate) use overview::Overview;
use pmbench_host::interrupt;
use pmbench_schema::{Driver, Run, Warning};
use site::Site;
pub(crate) use survey::Drivers;
use survey::Survey;

use crate::config::{Backing, Config, Matrix, Target};
use crate::measure::{Measurement, Rig};
use crate::plan::Planned;
use crate::results::Spool;
use crate::target::{Leftovers, Provided, settle};
use crate::task::{Surroundings, Task, TaskRun};

pub(crate) struct Experiment {
    matrix: Matrix,
    seed: u64,
    surroundings: Surroundings,
    survey: Survey,
    /// What the latest run has worked on, until it is cleaned up.
    block: Option<Block>,
}

/// The files that the groups of a job file share.
struct Block {
    provided: Provided,
    /// The first group that has not had its turn on them.
    next_step: usize,
    has_failed_step: bool,
}

impl Experiment {
    /// Looks, and changes nothing. It fails on a mistake that only the machine can show.
    pub(crate) fn new(
        config: &Config,
        surroundings: Surroundings,
        drivers: Drivers,
    ) -> Result<Self> {
        let matrix = config.matrix.with_given_device(&surroundings.expendable);
        let survey = Survey::new(&matrix, config.method.repetitions, &surroundings, drivers)?;
        Ok(Self { matrix, seed: config.method.seed, surroundings, survey, block: None })
    }

    pub(crate) fn overview(&self) -> Overview {
        Overview::new(&self.matrix, &self.survey)
    }

    /// Each target on which something can run, and whether it is on PM.
    pub(crate) fn usable_targets(&self) -> impl Iterator<Item = (&Target, bool)> {
        let sites = self.matrix.targets.iter().zip(&self.survey.sites);
        sites.filter_map(|(target, site)| Some((target, site.as_ref()?.facts.is_pm)))
    }

    pub(crate) fn can_run(&self, planned: Planned) -> bool {
        self.survey.point(planned).is_some()
    }

    pub(crate) fn label(&self, planned: Planned) -> String {
        self.matrix.label(planned.target, planned.case, planned.step)
    }

    /// Ramp and window; `None` if the run takes as long as its work does.
    pub(crate) fn duration(&self, planned: Planned) -> Option<Duration> {
        self.survey.point(planned)?.1.duration()
    }

    pub(crate) fn has_isolated_cpus(&self) -> bool {
        self.surroundings.host.topology.has_isolated_cpus
    }

    /// The columns that are known before the run.
    pub(crate) fn row(&self, planned: Planned) -> Run {
        let Planned { run, repetition, target, case, step } = planned;
        let mitigation = self.matrix.targets[target].mitigation;
        let point = self.survey.point(planned);
        let row = point.map(|(_, task)| task.row()).unwrap_or_default();
        Run {
            run,
            repetition,
            target: self.matrix.target_cell(target, case, step).into(),
            parameters: self.matrix.parameter_cells(case, step),
            driver: Some(Driver::of_engine(&row.engine)),
            account: point.and_then(|(site, _)| site.sampled_by).map(String::from),
            strategy: mitigation.map(|mitigation| mitigation.strategy.name().into()),
            limit: mitigation.and_then(|mitigation| mitigation.limit),
            min_size_bytes: mitigation.and_then(|mitigation| mitigation.min_size),
            emulated: row.emulated || point.is_some_and(|(site, _)| site.facts.emulated),
            ..row
        }
    }

    /// Writes out what earlier programs left dirty on the targets, which would
    /// otherwise be written, and paid for, during the measurements.
    pub(crate) fn settle(&self) {
        let mut folders = BTreeSet::new();
        for target in &self.matrix.targets {
            if let Backing::Directory(path) = &target.backing {
                folders.insert(path.clone());
            }
        }
        let tasks = self.survey.sites.iter().flatten().flat_map(Site::all_tasks);
        folders.extend(tasks.flat_map(Task::own_folders));
        folders.iter().for_each(|folder| settle(folder));
    }

    /// The runs of one block must come in their order, and [`Self::clean`] before another block's.
    pub(crate) fn run(
        &mut self,
        planned: Planned,
        rig: &mut Rig,
        leftovers: &mut Leftovers,
    ) -> Result<Measurement> {
        let (site, task) = self.survey.point(planned).context("a skipped point was planned")?;
        if let Some(setup) = &site.setup {
            setup.apply(&mut leftovers.parameters)?;
        }
        let mut block = match self.block.take() {
            Some(block) => block,
            None => {
                let provided = site.target.provide(task.need(), leftovers)?;
                Block { provided, next_step: 0, has_failed_step: false }
            }
        };
        if !self.matrix.targets[planned.target].is_in_place() {
            self.catch_up(planned, &mut block, rig, leftovers)?;
        }
        let mut measured = self.measure(planned, &block.provided, rig, leftovers);
        if let Ok(measurement) = &mut measured
            && block.has_failed_step
        {
            measurement.add_note("an earlier group has failed, and may have left other files");
        }
        block.next_step = planned.step + 1;
        block.has_failed_step |= measured.is_err();
        self.block = Some(block);
        measured
    }

    /// After a resume, the groups before this one have their results, but their files are gone.
    fn catch_up(
        &self,
        planned: Planned,
        block: &mut Block,
        rig: &mut Rig,
        leftovers: &mut Leftovers,
    ) -> Result<()> {
        let earlier = (block.next_step..planned.step).map(|step| Planned { step, ..planned });
        for earlier in earlier.filter(|&earlier| self.can_run(earlier)) {
            log::info!("running {} again, only for its files", self.label(earlier));
            let spool = &mut Spool::new(&std::env::temp_dir(), planned.run);
            let unrecorded = &mut Rig { sensors: rig.sensors, spool, tick: rig.tick, probe: None };
            let measured = self.measure(earlier, &block.provided, unrecorded, leftovers);
            interrupt::check()?;
            block.has_failed_step |= measured.is_err();
        }
        Ok(())
    }

    fn measure(
        &self,
        planned: Planned,
        provided: &Provided,
        rig: &mut Rig,
        leftovers: &mut Leftovers,
    ) -> Result<Measurement> {
        let (site, task) = self.survey.point(planned).context("a skipped point was planned")?;
        let turn = TaskRun {
            run: planned.run,
            seed: self.seed,
            surroundings: &self.surroundings,
            provided,
        };
        if let Some(folder) = provided.folder().filter(|_| planned.step > 0) {
            // Otherwise this group would pay for writing out what the earlier ones have left.
            settle(folder);
        }
        let mut counters = site.setup.as_ref().and_then(|setup| setup.counters());
        let probe = counters.as_mut().map(|counters| counters as _);
        let mut measurement = task.run(&turn, &mut rig.with_probe(probe), leftovers)?;

        if let Some(counters) = &counters {
            let note =
                counters.verify(task.need().load(), measurement.moved.unwrap_or_default())?;
            if let Some(note) = note {
                measurement.add_note(&note);
                measurement.doubts.push(Warning::PartlyMitigated);
            }
            measurement.choices = counters.choices();
        }
        if site.setup.as_ref().is_some_and(|setup| setup.has_software_dma) {
            measurement.doubts.push(Warning::SoftwareDma);
        }
        if site.setup.as_ref().is_some_and(|setup| setup.changes_stores) {
            measurement.doubts.push(Warning::OtherStores);
        }
        measurement.fs = provided.fs.clone().or(measurement.fs);
        Ok(measurement)
    }

    /// Removes the files of the latest block, and returns what went wrong.
    pub(crate) fn clean(&mut self, leftovers: &mut Leftovers) -> Vec<String> {
        self.block = None;
        leftovers.clean(&self.matrix.targets)
    }
}
