//! `[stand_in]`: what runs in place of the config on a machine without PM.

use anyhow::{Result, ensure};
use pmbench_config::values::flag;
use pmbench_config::{Keys, STAND_IN, Section, stand_in_setting, stand_in_tree};
use pmbench_schema::{ConfigSource, Original};

use super::Config;
use super::advice::advice;

pub(super) const KEYS: Keys =
    Keys("[stand_in]", &["enabled", "workload", "sweep", "target", "report", "figure"], advice);

/// Checks the table, so that a mistake in it shows on a machine with PM too. Returns whether the
/// stand-in may run.
pub(super) fn read(top: &Section, source: &ConfigSource, quick: bool) -> Result<bool> {
    if !top.has(STAND_IN) {
        return Ok(false);
    }
    let section = top.table(STAND_IN, &KEYS)?;
    let needs_target = "[stand_in] needs a [[stand_in.target]] with memory = \"emulated-optane\"";
    ensure!(!section.tables("target")?.is_empty(), section.error("target", needs_target));

    // A `--set` that suits the real experiment must not fail here for what the stand-in changes.
    let mut overrides = source.overrides.clone();
    overrides.retain(|argument| stand_in_setting(argument).is_some());
    let stand_in = build(&ConfigSource { overrides, ..source.clone() }, quick)?;
    let mut targets = stand_in.iter().flat_map(|config| &config.matrix.targets);
    if let Some(real) = targets.find(|target| !target.is_model_of_optane()) {
        let message = format!(
            "a stand-in's results are all emulated; give the target {} memory = \"emulated-optane\"",
            real.name
        );
        return Err(section.error("target", message));
    }
    Ok(section.get("enabled", flag)?.unwrap_or(true))
}

fn build(source: &ConfigSource, quick: bool) -> Result<Option<Config>> {
    let file = pmbench_config::parse(&source.file, &source.text)?;
    let Some(root) = stand_in_tree(&file, &source.overrides)? else { return Ok(None) };
    Config::of_tree(&root, source.clone(), None, quick).map(Some)
}

impl Config {
    /// The experiment of its `[stand_in]`, unless it has none or has turned it off.
    pub(crate) fn stand_in(&self) -> Result<Option<Self>> {
        if !self.has_stand_in {
            return Ok(None);
        }
        let mut targets = Vec::from_iter(self.matrix.targets.iter().map(|it| it.name.clone()));
        targets.dedup();
        let original = Original { name: self.name.clone(), targets, missing: Vec::new() };
        let name = format!("{}-stand-in", self.name);
        let stand_in = build(&self.source, self.quick)?;
        Ok(stand_in.map(|config| Self { name, stands_in_for: Some(original), ..config }))
    }
}
