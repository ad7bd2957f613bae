//! From a config and this machine to the runs that are still to do.

use std::collections::HashSet;

use anyhow::Result;
use pmbench_host::{find_program, interrupt};
use pmbench_schema::text::{count, looks_like_formula};
use pmbench_schema::{FORMAT, History, Manifest, Versions};
use pmbench_store::now;

use super::{Options, Sweep, resume};
use crate::config::Config;
use crate::host::Host;
use crate::matrix::{Drivers, Experiment, Overview};
use crate::plan::{self, Plan, Planned};
use crate::results::Writer;
use crate::sensors::Sensors;
use crate::task::Surroundings;

impl Options {
    pub(super) fn surroundings(&self) -> Surroundings {
        let mut host = Host { is_rehearsal: self.rehearsal_qemu.is_some(), ..Host::detect() };
        host.machine.guest |= host.is_rehearsal;
        Surroundings { host, fio: find_program("fio"), expendable: self.format_devices.clone() }
    }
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
            stands_in_for: config.stands_in_for.clone(),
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
}

fn formula_note(name: &str) -> Option<String> {
    looks_like_formula(name).then(|| {
        format!(
            "runs.csv holds the name {name:?} unchanged, and a spreadsheet will take it \
             for a formula; import that column as text, or rename the target"
        )
    })
}
