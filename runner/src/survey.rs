//! Holds the config against the machine, before anything runs.

use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::Result;
use pmbench_schema::text::looks_like_formula;
use pmbench_schema::{Skipped, SkippedKind, TargetInfo};

use crate::config::Config;
use crate::host::Host;
use crate::load::Load;
use crate::placement::{self, Placement};
use crate::target::{self, Facts, Target, ensure_memory};

/// A target that can run at least one load.
pub(crate) struct Site {
    pub(crate) target: Box<dyn Target>,
    pub(crate) facts: Facts,
    /// For each of the config's loads; `None` where it is skipped.
    pub(crate) placements: Vec<Option<Placement>>,
}

pub(crate) struct Survey {
    /// For each of the config's targets; `None` where it is skipped.
    pub(crate) sites: Vec<Option<Site>>,
    pub(crate) skipped: Vec<Skipped>,
}

impl Survey {
    pub(crate) fn new(config: &Config, host: &Host, expendable: &[PathBuf]) -> Self {
        let mut survey = Self { sites: Vec::new(), skipped: Vec::new() };
        for settings in &config.targets {
            let site = match target::open(settings, host, expendable) {
                Ok(target) => survey.place(config, host, &settings.name, target),
                Err(error) => {
                    survey.skipped.push(Skipped {
                        kind: SkippedKind::Target,
                        name: settings.name.clone(),
                        reason: format!("{error:#}"),
                        runs: config.loads.len() as u32 * config.method.repetitions,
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
        config: &Config,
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
        for load in &config.loads {
            let placement = place(load).map_err(|(point, reason)| {
                let at = *entries.entry(point).or_insert_with_key(|point| {
                    let name = format!("{name}{point}");
                    self.skipped.push(Skipped { kind: SkippedKind::Point, name, reason, runs: 0 });
                    self.skipped.len() - 1
                });
                self.skipped[at].runs += config.method.repetitions;
            });
            placements.push(placement.ok());
        }
        placements.iter().any(Option::is_some).then_some(Site { target, facts, placements })
    }

    pub(crate) fn targets(&self, config: &Config) -> Vec<TargetInfo> {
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
        config.targets.iter().zip(&self.sites).filter_map(describe).collect()
    }

    /// What the user should know about settings that are legal but may surprise.
    pub(crate) fn notes(&self, config: &Config) -> Vec<String> {
        let mut notes = Vec::new();
        let direct = config.loads.iter().any(|load| load.direct);
        let running = config.targets.iter().zip(&self.sites).filter(|(_, site)| site.is_some());
        for (target, _) in running {
            let name = &target.name;
            if direct && target.engine.is_mapped() {
                notes.push(format!("`direct` has no effect on {name}, whose engine is mapped"));
            }
            if looks_like_formula(name) {
                notes.push(format!(
                    "runs.csv holds the name {name:?} unchanged, and a spreadsheet will take it \
                     for a formula; import that column as text, or rename the target"
                ));
            }
        }
        notes
    }
}
