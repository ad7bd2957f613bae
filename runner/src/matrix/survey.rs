//! Holds the matrix against the machine, before anything runs.

use std::path::PathBuf;

use anyhow::{Error, Result, anyhow};
use pmbench_schema::text::count;
use pmbench_schema::{Skipped, SkippedKind, TargetInfo};

use crate::accounting::Accounting;
use crate::config::{self, Matrix};
use crate::host::Host;
use crate::load::{Load, Numa};
use crate::mitigation::Strategy;
use crate::module::Setup;
use crate::placement::{self, Placement};
use crate::target::{self, Facts, Target, ensure_memory};

/// A variant of a target that can run at least one load.
pub(super) struct Site {
    pub(super) target: Box<dyn Target>,
    pub(super) facts: Facts,
    /// Of the kernel module, if the target's writes pass through one.
    pub(super) setup: Option<Setup>,
    /// The source of samples, if it is accounted.
    pub(super) sampled_by: Option<&'static str>,
    /// For each of the matrix's loads; `None` where it is skipped.
    pub(super) placements: Vec<Option<Placement>>,
}

pub(super) struct Survey {
    /// For each of the matrix's targets; `None` where it is skipped.
    pub(super) sites: Vec<Option<Site>>,
    pub(super) skipped: Vec<Skipped>,
    repetitions: u32,
}

/// The keys of the load that are to blame, and why.
type Refusal = (&'static [&'static str], Error);

impl Survey {
    pub(super) fn new(
        matrix: &Matrix,
        repetitions: u32,
        host: &Host,
        expendable: &[PathBuf],
    ) -> Self {
        let mut survey = Self { sites: Vec::new(), skipped: Vec::new(), repetitions };
        for settings in &matrix.targets {
            let site = survey.open(matrix, settings, host, expendable);
            survey.sites.push(site);
        }
        survey
    }

    /// Variants and loads that differ only in what does not matter share one entry.
    fn skip(&mut self, kind: SkippedKind, name: String, error: &Error, loads: usize) {
        let at =
            self.skipped.iter().rposition(|earlier| earlier.name == name).unwrap_or_else(|| {
                self.skipped.push(Skipped { kind, name, reason: format!("{error:#}"), runs: 0 });
                self.skipped.len() - 1
            });
        self.skipped[at].runs += loads as u32 * self.repetitions;
    }

    fn open(
        &mut self,
        matrix: &Matrix,
        settings: &config::Target,
        host: &Host,
        expendable: &[PathBuf],
    ) -> Option<Site> {
        let (name, loads) = (&settings.name, matrix.loads.len());
        let target = target::open(settings, host, expendable);
        let target = target
            .inspect_err(|error| self.skip(SkippedKind::Target, name.clone(), error, loads))
            .ok()?;
        let mut facts = target.facts();
        facts.emulated |= host.is_rehearsal && facts.is_pm;
        let kind =
            if settings.variant.is_empty() { SkippedKind::Target } else { SkippedKind::Point };
        let setup = plan_mitigation(settings, &facts, host);
        let setup =
            setup.inspect_err(|error| self.skip(kind, settings.label(), error, loads)).ok()?;

        let sampled_by = settings.accounting.as_ref().map(|_| Accounting::source()).transpose();
        let sampled_by = sampled_by
            .inspect_err(|error| self.skip(SkippedKind::Target, name.clone(), error, loads))
            .ok()?;

        let mut placements = Vec::new();
        for load in &matrix.loads {
            let shared = place(load, settings, &*target, &facts, host)
                .map_err(|refusal| (name.clone(), refusal));
            let own = check_variant(load, settings).map_err(|refusal| (settings.label(), refusal));
            let placement = shared.and_then(|placement| own.map(|()| placement)).map_err(
                |(name, (keys, error))| {
                    let settings =
                        load.settings().into_iter().filter(|(key, _)| keys.contains(key));
                    let point: String =
                        settings.map(|(key, value)| format!(" {key}={value}")).collect();
                    self.skip(SkippedKind::Point, name + &point, &error, 1);
                },
            );
            placements.push(placement.ok());
        }
        placements.iter().any(Option::is_some).then_some(Site {
            target,
            facts,
            setup,
            sampled_by,
            placements,
        })
    }

    /// Each name once.
    pub(super) fn targets(&self, matrix: &Matrix) -> Vec<TargetInfo> {
        let describe = |(settings, site): (&config::Target, &Option<Site>)| {
            let Site { facts, setup, sampled_by, .. } = site.as_ref()?;
            let isa = settings.engine.instructions().map(|(_, isa)| format!(" ({})", isa.name()));
            let mut description = format!(
                "{}{}, engine {}{}",
                facts.description,
                if facts.emulated { " (emulated PM)" } else { "" },
                settings.engine.name(),
                isa.unwrap_or_default()
            );
            if let Some(mitigation) = settings.mitigation {
                let strategy = if settings.variant.is_empty() {
                    mitigation.describe()
                } else {
                    "swept".into()
                };
                description += &format!(
                    ", mitigation {strategy}{}",
                    setup
                        .as_ref()
                        .map(|setup| format!(" ({})", setup.module.name))
                        .unwrap_or_default()
                );
            }
            if let Some(source) = sampled_by {
                description += &format!(", accounted ({source})");
                description += &match &settings.accounting {
                    Some(Accounting::PinTo(cpus)) => format!(", pinning to CPUs {cpus}"),
                    Some(Accounting::PinCount(cpus)) => {
                        format!(", pinning to {}", count(*cpus, "CPU"))
                    }
                    _ => String::new(),
                };
            }
            Some(TargetInfo { name: settings.name.clone(), description })
        };
        let mut targets =
            Vec::from_iter(matrix.targets.iter().zip(&self.sites).filter_map(describe));
        targets.dedup_by(|a, b| a.name == b.name);
        targets
    }

    /// What the user should know about settings that are legal but may surprise.
    pub(super) fn notes(&self, matrix: &Matrix) -> Vec<String> {
        let mut notes = Vec::new();
        let (direct, writes) = (
            matrix.loads.iter().any(|load| load.direct),
            matrix.loads.iter().any(|load| load.rw.writes()),
        );
        let running = matrix.targets.iter().zip(&self.sites).filter(|(_, site)| site.is_some());
        for (target, _) in running {
            let name = &target.name;
            let remarks = [
                (direct && target.engine.is_mapped())
                    .then(|| format!("`direct` has no effect on {name}, whose engine is mapped")),
                (!writes && target.mitigation.is_some())
                    .then(|| format!("`mitigation` has no effect on {name}, since no load writes")),
            ];
            let new = Vec::from_iter(
                remarks.into_iter().flatten().filter(|remark| !notes.contains(remark)),
            );
            notes.extend(new);
        }
        notes
    }
}

fn plan_mitigation(settings: &config::Target, facts: &Facts, host: &Host) -> Result<Option<Setup>> {
    let mitigation = settings.mitigation.unwrap_or_default();
    match &facts.fs {
        Some(fs) if !settings.engine.is_mapped() => Setup::plan(&host.sysfs, fs, mitigation),
        _ => mitigation.in_user_space().map(|_| None),
    }
}

fn refuse_if(
    is_refused: bool,
    keys: &'static [&'static str],
    reason: &'static str,
) -> Result<(), Refusal> {
    if is_refused { Err((keys, anyhow!(reason))) } else { Ok(()) }
}

/// By what all variants of a target have in common.
fn place(
    load: &Load,
    settings: &config::Target,
    target: &dyn Target,
    facts: &Facts,
    host: &Host,
) -> Result<Placement, Refusal> {
    let is_model = settings.is_model_of_optane();
    refuse_if(
        is_model && load.rw.reads(),
        &["rw"],
        "the model of Optane covers writes only; set `rw` to write or randwrite",
    )?;
    refuse_if(
        settings.engine.ring().is_some() && load.rw.reads(),
        &["rw"],
        "a ring is only written; set `rw` to write",
    )?;
    // The model has the distance, on any machine.
    let numa = if is_model && matches!(load.numa, Numa::Local | Numa::Remote) {
        Numa::Any
    } else {
        load.numa
    };
    let blame = |keys: &'static [&'static str]| move |error| (keys, error);
    let placement =
        placement::resolve(numa, facts.home, &host.topology).map_err(blame(&["numa"]))?;
    let pin = settings.accounting.as_ref().map(|accounting| accounting.cpus(&placement.cpus));
    pin.transpose().map_err(blame(&["numa"]))?;
    ensure_memory(load.buffer_bytes()).map_err(blame(&["bs", "numjobs"]))?;
    target.admits(load).map_err(blame(&["size", "numjobs"]))?;
    Ok(placement)
}

fn check_variant(load: &Load, settings: &config::Target) -> Result<(), Refusal> {
    let is_too_small = settings
        .mitigation
        .is_some_and(|m| m.strategy == Strategy::Dma && m.min_size > Some(load.bs));
    refuse_if(
        is_too_small,
        &["bs"],
        "the CPU would do all copies, since `bs` is below `min_size`; lower that in `mitigation`",
    )?;
    let layout = settings.engine.ring().map(|ring| ring.layout(load)).transpose();
    layout.map(drop).map_err(|error| (&["bs", "size", "numjobs"][..], error))
}
