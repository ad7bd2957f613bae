//! One variant of a target on this machine.

use anyhow::{Result, anyhow};
use pmbench_schema::SkippedKind;

use super::survey::Skip;
use crate::accounting::Accounting;
use crate::config;
use crate::host::Host;
use crate::module::Setup;
use crate::target::{self, Facts, Target};
use crate::task::{Surroundings, Task};

pub(super) struct Site {
    pub(super) target: Box<dyn Target>,
    pub(super) facts: Facts,
    /// Of the kernel module, if the target's writes pass through one.
    pub(super) setup: Option<Setup>,
    /// The source of samples, if it is accounted.
    pub(super) sampled_by: Option<&'static str>,
    /// For each of the matrix's cases and each of its steps; `None` where it is skipped.
    pub(super) tasks: Vec<Vec<Option<Box<dyn Task>>>>,
}

impl Site {
    /// It has no tasks yet.
    pub(super) fn open(settings: &config::Target, around: &Surroundings) -> Result<Self, Skip> {
        let skip_target =
            |error| Skip { kind: SkippedKind::Target, name: settings.name.clone(), error };
        if settings.awaits_device() {
            return Err(skip_target(anyhow!(
                "the target needs a spare device; pass `--format-device DEVICE`, which destroys \
                 all data on that device"
            )));
        }
        let target =
            target::open(settings, &around.host, &around.expendable).map_err(skip_target)?;
        let mut facts = target.facts();
        facts.emulated |= around.host.is_rehearsal && facts.is_pm;

        let kind =
            if settings.variant.is_empty() { SkippedKind::Target } else { SkippedKind::Point };
        let setup = plan_mitigation(settings, &facts, &around.host);
        let setup = setup.map_err(|error| Skip { kind, name: settings.label(), error })?;
        let sampled_by = settings.accounting.as_ref().map(|_| Accounting::source());
        let sampled_by = sampled_by.transpose().map_err(skip_target)?;
        Ok(Self { target, facts, setup, sampled_by, tasks: Vec::new() })
    }

    pub(super) fn all_tasks(&self) -> impl Iterator<Item = &dyn Task> {
        self.tasks.iter().flatten().filter_map(|task| task.as_deref())
    }
}

fn plan_mitigation(settings: &config::Target, facts: &Facts, host: &Host) -> Result<Option<Setup>> {
    let mitigation = settings.mitigation.unwrap_or_default();
    match &facts.fs {
        Some(fs) if !settings.engine.is_mapped() => Setup::plan(&host.sysfs, fs, mitigation),
        None if matches!(settings.backing, config::Backing::RawDevice(_)) => {
            anyhow::ensure!(
                mitigation.strategy == crate::mitigation::Strategy::None,
                "the kernel mitigates only the writes of a file system; give `fs` and `dax`"
            );
            Ok(None)
        }
        _ => mitigation.in_user_space().map(|_| None),
    }
}
