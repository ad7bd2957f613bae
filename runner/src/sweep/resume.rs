//! Takes up a sweep that was cut short, or is to grow, unless that would mix experiments.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use pmbench_schema::{
    Machine, Manifest, Parameter, RUNS_FILE, Run, SkippedKind, Status, TargetInfo, read_rows,
};
use pmbench_store::{Kind, Stored};

use super::Options;
use crate::config::Config;
use crate::host::Host;
use crate::matrix::{Drivers, Experiment};
use crate::plan::Plan;
use crate::results::Writer;
use crate::target::Leftovers;

const REMEDY: &str = "undo that, or start a new sweep without `--resume`";
/// It gave each group of a job file a driver of its own.
const FIRST_RELEASE: &str = "0.1.0";

pub(super) struct Earlier {
    manifest: Manifest,
    /// The configs that today's extends, the first one first.
    pub(super) configs: Vec<Config>,
    /// Whether this start is the one that extends the last of them.
    is_extended_now: bool,
    /// Those that stay, in the order of their file.
    pub(super) runs: Vec<Run>,
    /// The run that an idle baseline is now stored under, by the one that had it.
    pub(super) idle_moves: HashMap<u32, u32>,
    /// What could not be cleaned up.
    pub(super) problems: Vec<String>,
}

pub(super) fn open(
    folder: &Path,
    writer: Option<&Writer>,
    config: &Config,
    host: &Host,
    options: &Options,
) -> Result<Earlier> {
    let shown = folder.display();
    let stored = Stored::<Manifest>::read(folder, Kind::Sweep)?;
    let manifest = &stored.manifest;
    ensure!(
        manifest.hosts.is_empty(),
        "{shown} is merged from several hosts; resume a shard, or start a new sweep"
    );
    ensure!(
        manifest.stands_in_for.is_none() || config.stands_in_for.is_some(),
        "{shown} holds a stand-in, which runs only where no target on PM can, and not with \
         `--strict`, `--shard` or `--vm`; start a new sweep without `--resume`"
    );
    let configs = Config::all_of(manifest);
    let (mut configs, latest) = configs.with_context(|| format!("the config stored in {shown}"))?;

    // Meanings are compared, so comments and spelling may change.
    let changed_keys = config.differences(&latest)?;
    let mut differences = Vec::new();
    if !changed_keys.is_empty() {
        differences.extend(objection(&changed_keys, &config.losses(&latest)?, options.extend));
    }
    let (then, now) = (identity(&manifest.machine), identity(&host.machine));
    if then != now {
        differences.push(format!("the machine, which was {then} and is {now}"));
    }
    stored.check_resume(options.shard, &differences)?;

    let (runs, problems) = match writer {
        Some(writer) => {
            let targets = config.matrix.with_given_device(&options.format_devices).targets;
            let problems = Leftovers::open(folder)?.clean(&targets);
            // A kill may have come between a new manifest and the new columns of the runs.
            let before: &[Parameter] = configs.last().map_or(&[], Config::parameters);
            (writer.finished_runs(&[&manifest.parameters, before])?, problems)
        }
        None => (read_rows::<Run>(&folder.join(RUNS_FILE))?, Vec::new()),
    };
    let is_extended_now = !changed_keys.is_empty();
    configs.extend(is_extended_now.then_some(latest));
    let (manifest, idle_moves) = (stored.manifest, HashMap::new());
    Ok(Earlier { manifest, configs, is_extended_now, runs, idle_moves, problems })
}

/// What is wrong with a changed config, if anything is.
fn objection(changed_keys: &[String], losses: &[String], may_extend: bool) -> Option<String> {
    let change = format!("its config, `--set` or `--quick` ({})", changed_keys.join(", "));
    match (losses, may_extend) {
        ([], true) => None,
        ([], false) => Some(format!("{change}, but only by additions, which `--extend` accepts")),
        (_, false) => Some(change),
        (_, true) => Some(format!(
            "its config, which drops or changes {}, although `--extend` only adds",
            losses.join(", ")
        )),
    }
}

fn identity(machine: &Machine) -> String {
    let cpus: usize = machine.numa_nodes.values().map(Vec::len).sum();
    format!("{} (Linux {}, {cpus} CPUs of {})", machine.host, machine.kernel, machine.cpu)
}

impl Earlier {
    pub(super) fn energy_domain(&self) -> Option<&str> {
        self.runs.iter().find_map(|run| run.energy_domain.as_deref())
    }

    pub(super) fn drivers(&self) -> Drivers {
        let is_released = self.manifest.history.first.pmbench == FIRST_RELEASE;
        if is_released { Drivers::Mixed } else { Drivers::One }
    }

    /// The config that described the stored targets, if that is not today's.
    pub(super) fn replaced_config(&self) -> Option<&Config> {
        self.configs.last().filter(|_| self.is_extended_now)
    }

    /// Fails unless each stored run is what the plan has under its number. The runs then get
    /// today's cells, since a value that becomes one of a list may need a column.
    pub(super) fn adopt_runs(
        &mut self,
        plan: &Plan,
        today: &Experiment,
        shown: &Path,
    ) -> Result<()> {
        for run in &mut self.runs {
            let foreign = || {
                let (number, shown) = (run.run, shown.display());
                format!(
                    "run {number} in {shown}/{RUNS_FILE} is not one of this config's; restore that file"
                )
            };
            let planned = plan.get(run.run).with_context(foreign)?;
            let row = today.row(planned);
            // In the name of a job file's group, the values of `--set` come after a space.
            let first_word = |run: &Run| run.target.split(' ').next().map(String::from);
            let is_renamed = !self.configs.is_empty() && first_word(run) == first_word(&row);
            let is_planned = run.target == row.target || is_renamed;
            ensure!(is_planned && run.repetition == row.repetition, foreign());
            if let Some((then, now)) = run.driver.zip(row.driver).filter(|_| today.can_run(planned))
            {
                ensure!(
                    then == now,
                    "{} was driven by {}, and would now be by {}, whose own costs differ; {REMEDY} \
                     (with `--set workload.driver=fio`, a sweep keeps its driver as it grows)",
                    today.label(planned),
                    then.name(),
                    now.name()
                );
            }
            (run.target, run.parameters) = (row.target, row.parameters);
        }
        Ok(())
    }

    /// Drops the failed runs that `can_run` again, and returns how many those are.
    pub(super) fn drop_failed_runs(&mut self, can_run: impl Fn(u32) -> bool) -> usize {
        let is_dropped = |run: &Run| run.status == Status::Failed && can_run(run.run);
        let firsts: HashSet<_> = self.manifest.baselines.iter().map(|it| it.first_run).collect();
        // A baseline is stored under the first run that it serves.
        let mut orphaned_baseline = None;
        for run in &self.runs {
            if firsts.contains(&run.run) {
                orphaned_baseline = is_dropped(run).then_some(run.run);
            } else if !is_dropped(run) {
                self.idle_moves.extend(orphaned_baseline.take().map(|first| (first, run.run)));
            }
        }
        for baseline in &mut self.manifest.baselines {
            baseline.first_run =
                *self.idle_moves.get(&baseline.first_run).unwrap_or(&baseline.first_run);
        }
        let before = self.runs.len();
        self.runs.retain(|run| !is_dropped(run));
        before - self.runs.len()
    }

    /// Fails if a target with finished runs is no longer what it was. `described` must be from
    /// the config that the stored descriptions are from.
    pub(super) fn ensure_same_targets(&self, described: &[TargetInfo]) -> Result<()> {
        for then in self.targets_with_runs() {
            let Some(now) = described.iter().find(|now| now.name == then.name) else { continue };
            ensure!(
                now.description == then.description,
                "the target {} was {}, and is now {}; {REMEDY}",
                then.name,
                then.description,
                now.description
            );
        }
        Ok(())
    }

    fn targets_with_runs(&self) -> impl Iterator<Item = &TargetInfo> {
        let names: HashSet<_> = self.runs.iter().map(|run| &run.target).collect();
        self.manifest.targets.iter().filter(move |target| names.contains(&target.name))
    }

    /// Adds to today's manifest what the finished runs rest on.
    pub(super) fn carry_over(&self, today: &mut Manifest) {
        for then in self.targets_with_runs() {
            if today.targets.iter().all(|now| now.name != then.name) {
                today.targets.push(then.clone());
            }
        }
        today.earlier_configs.clone_from(&self.manifest.earlier_configs);
        if self.is_extended_now {
            today.earlier_configs.push(self.manifest.config.clone());
        } else {
            today.config.clone_from(&self.manifest.config);
            let earlier_place = |now: &TargetInfo| {
                self.manifest.targets.iter().position(|then| then.name == now.name)
            };
            today.targets.sort_by_key(|now| earlier_place(now).unwrap_or(usize::MAX));
        }
        today.history.clone_from(&self.manifest.history);
        today.started.clone_from(&self.manifest.started);
        today.finished.clone_from(&self.manifest.finished);
        today.energy_domain =
            today.energy_domain.take().or_else(|| self.manifest.energy_domain.clone());
        today.baselines.clone_from(&self.manifest.baselines);
        today
            .baselines
            .retain(|baseline| self.runs.iter().any(|run| run.run == baseline.first_run));
        // A target that is gone today costs only the runs that it has not done.
        for skipped in today.skipped.iter_mut().filter(|s| s.kind == SkippedKind::Target) {
            let done = self.runs.iter().filter(|run| run.target == skipped.name).count();
            skipped.runs = skipped.runs.saturating_sub(done as u32);
        }
        today.skipped.retain(|s| s.runs > 0 || s.kind == SkippedKind::Collector);
    }
}
