//! Holds the matrix against the machine, before anything runs.

use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::Result;
use pmbench_schema::{Skipped, SkippedKind, TargetInfo};

use crate::config::Matrix;
use crate::host::Host;
use crate::load::Load;
use crate::placement::{self, Placement};
use crate::target::{self, Facts, Target, ensure_memory};

/// A target that can run at least one load.
pub(super) struct Site {
    pub(super) target: Box<dyn Target>,
    pub(super) facts: Facts,
    /// For each of the matrix's loads; `None` where it is skipped.
    pub(super) placements: Vec<Option<Placement>>,
}

pub(super) struct Survey {
    /// For each of the matrix's targets; `None` where it is skipped.
    pub(super) sites: Vec<Option<Site>>,
    pub(super) skipped: Vec<Skipped>,
}

impl Survey {
    pub(super) fn new(
        matrix: &Matrix,
        repetitions: u32,
        host: &Host,
        expendable: &[PathBuf],
    ) -> Self {
        let mut survey = Self { sites: Vec::new(), skipped: Vec::new() };
        for settings in &matrix.targets {
            let site = match target::open(settings, host, expendable) {
                Ok(target) => survey.place(matrix, repetitions, host, &settings.name, target),
                Err(error) => {
                    survey.skipped.push(Skipped {
                        kind: SkippedKind::Target,
                        name: settings.name.clone(),
                        reason: format!("{error:#}"),
                        runs: matrix.loads.len() as u32 * repetitions,
                    });
                    None
                }
            };
            survey.sites.push(site);
        }
        survey
    }

    fn place(
        &mut self,
        matrix: &Matrix,
        repetitions: u32,
        host: &Host,
        name: &str,
        target: Box<dyn Target>,
    ) -> Option<Site> {
        let facts = target.facts();
        let place = |load: &Load| -> Result<Placement, (String, String)> {
            let why = |keys: &[&str], error: anyhow::Error| {
                let settings = load.settings().into_iter().filter(|(key, _)| keys.contains(key));
                let point: String =
                    settings.map(|(key, value)| format!(" {key}={value}")).collect();
                (point, format!("{error:#}"))
            };
            let placement = placement::resolve(load.numa, facts.home, &host.topology);
            let placement = placement.map_err(|error| why(&["numa"], error))?;
            ensure_memory(load.buffer_bytes()).map_err(|error| why(&["bs", "numjobs"], error))?;
            target.admits(load).map_err(|error| why(&["size", "numjobs"], error))?;
            Ok(placement)
        };

        // Loads that differ only in what does not matter share one entry.
        let mut entries = HashMap::new();
        let mut placements = Vec::new();
        for load in &matrix.loads {
            let placement = place(load).map_err(|(point, reason)| {
                let at = *entries.entry(point).or_insert_with_key(|point| {
                    let name = format!("{name}{point}");
                    self.skipped.push(Skipped { kind: SkippedKind::Point, name, reason, runs: 0 });
                    self.skipped.len() - 1
                });
                self.skipped[at].runs += repetitions;
            });
            placements.push(placement.ok());
        }
        placements.iter().any(Option::is_some).then_some(Site { target, facts, placements })
    }

    pub(super) fn targets(&self, matrix: &Matrix) -> Vec<TargetInfo> {
        let describe = |(settings, site): (&crate::config::Target, &Option<Site>)| {
            let facts = &site.as_ref()?.facts;
            let isa = settings.engine.instructions().map(|(_, isa)| format!(" ({})", isa.name()));
            let description = format!(
                "{}{}, engine {}{}",
                facts.description,
                if facts.emulated { " (emulated PM)" } else { "" },
                settings.engine.name(),
                isa.unwrap_or_default()
            );
            Some(TargetInfo { name: settings.name.clone(), description })
        };
        matrix.targets.iter().zip(&self.sites).filter_map(describe).collect()
    }

    /// What the user should know about settings that are legal but may surprise.
    pub(super) fn notes(&self, matrix: &Matrix) -> Vec<String> {
        let mut notes = Vec::new();
        let direct = matrix.loads.iter().any(|load| load.direct);
        let running = matrix.targets.iter().zip(&self.sites).filter(|(_, site)| site.is_some());
        for (target, _) in running {
            let name = &target.name;
            if direct && target.engine.is_mapped() {
                notes.push(format!("`direct` has no effect on {name}, whose engine is mapped"));
            }
        }
        notes
    }
}
