//! Takes up a sweep that was cut short, unless that would mix experiments.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use pmbench_schema::{Machine, Manifest, RUNS_FILE, Run, SkippedKind, TargetInfo, read_rows};
use pmbench_store::{Kind, Stored};

use crate::config::Config;
use crate::host::Host;
use crate::plan::Planned;
use crate::results::Writer;
use crate::target::Leftovers;

const REMEDY: &str = "undo that, or start a new sweep without `--resume`";

pub(super) struct Earlier {
    manifest: Manifest,
    pub(super) runs: Vec<Run>,
    /// What could not be cleaned up.
    pub(super) problems: Vec<String>,
}

pub(super) fn open(
    folder: &Path,
    writer: Option<&Writer>,
    config: &Config,
    host: &Host,
    order: &[Planned],
    options: &super::Options,
) -> Result<Earlier> {
    let shown = folder.display();
    let stored = Stored::<Manifest>::read(folder, Kind::Sweep)?;
    let manifest = &stored.manifest;

    ensure!(
        manifest.hosts.is_empty(),
        "{shown} is merged from several hosts; resume a shard, or start a new sweep"
    );
    // Meanings are compared, so comments and spelling may change.
    let earlier_config = Config::parse(manifest.config.clone(), manifest.quick)
        .with_context(|| format!("the config stored in {shown}"))?;
    let changed_keys = config.differences(&earlier_config)?;
    let mut differences = Vec::new();
    if !changed_keys.is_empty() {
        differences.push(format!("its config, `--set` or `--quick` ({})", changed_keys.join(", ")));
    }
    let identity = |machine: &Machine| {
        let cpus: usize = machine.numa_nodes.values().map(Vec::len).sum();
        format!("{} (Linux {}, {cpus} CPUs of {})", machine.host, machine.kernel, machine.cpu)
    };
    let (then, now) = (identity(&manifest.machine), identity(&host.machine));
    if then != now {
        differences.push(format!("the machine, which was {then} and is {now}"));
    }
    stored.check_resume(options.shard, &differences)?;

    let (runs, problems) = match writer {
        Some(writer) => {
            let problems = Leftovers::open(folder)?.clean(config.targets());
            let runs = writer.finished_runs(&manifest.parameters)?;
            writer.keep_only(&runs, &manifest.parameters, &Default::default())?;
            (runs, problems)
        }
        None => (read_rows::<Run>(&folder.join(RUNS_FILE))?, Vec::new()),
    };
    for run in &runs {
        let planned = order.get((run.run as usize).wrapping_sub(1));
        ensure!(
            planned.is_some_and(|planned| {
                planned.target_name(config) == run.target && run.repetition == planned.repetition
            }),
            "run {} in {shown}/{RUNS_FILE} is not one of this config's; restore that file",
            run.run
        );
    }
    Ok(Earlier { manifest: stored.manifest, runs, problems })
}

impl Earlier {
    pub(super) fn energy_domain(&self) -> Option<&str> {
        self.runs.iter().find_map(|run| run.energy_domain.as_deref())
    }

    /// Adds to today's manifest what the finished runs rest on.
    pub(super) fn carry_over(&self, today: &mut Manifest) -> Result<()> {
        for then in &self.manifest.targets {
            if !self.runs.iter().any(|run| run.target == then.name) {
                continue;
            }
            match today.targets.iter().find(|now| now.name == then.name) {
                Some(now) => ensure!(
                    now == then,
                    "the target {} was {}, and is now {}; {REMEDY}",
                    then.name,
                    then.description,
                    now.description
                ),
                None => today.targets.push(then.clone()),
            }
        }
        let earlier_place =
            |now: &TargetInfo| self.manifest.targets.iter().position(|then| then.name == now.name);
        today.targets.sort_by_key(|now| earlier_place(now).unwrap_or(usize::MAX));
        today.history.clone_from(&self.manifest.history);
        today.started.clone_from(&self.manifest.started);
        today.config.clone_from(&self.manifest.config);
        today.energy_domain =
            today.energy_domain.take().or_else(|| self.manifest.energy_domain.clone());
        today.baselines.clone_from(&self.manifest.baselines);
        today
            .baselines
            .retain(|baseline| self.runs.iter().any(|run| run.run == baseline.first_run));
        if self.manifest.finished.is_some() {
            today.finished.clone_from(&self.manifest.finished);
        }
        // A target that is gone today costs only the runs that it has not done.
        for skipped in today.skipped.iter_mut().filter(|s| s.kind == SkippedKind::Target) {
            let done = self.runs.iter().filter(|run| run.target == skipped.name).count();
            skipped.runs = skipped.runs.saturating_sub(done as u32);
        }
        today.skipped.retain(|s| s.runs > 0 || s.kind == SkippedKind::Collector);
        Ok(())
    }
}
