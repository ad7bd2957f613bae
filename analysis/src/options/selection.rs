//! Which targets and loads are shown, in which order and under which names.

use anyhow::{Context, Result};
use pmbench_config::values::name;
use pmbench_config::{Keys, Section};

use super::mentions::{Mentions, Names};
use crate::parameter::{Parameter, Value, key};

const ONLY: Keys = Keys("`only`", &[], super::advice);

#[derive(Clone, Debug, Default)]
pub(crate) struct Selection {
    pub(crate) targets: Option<Vec<String>>,
    /// By the name of a target, a value or a part. A later one wins.
    pub(crate) labels: Vec<(String, String)>,
    pub(crate) only: Vec<Only>,
}

/// One key of `only`, as it was written. What it means depends on the sweep's parameters.
#[derive(Clone, Debug, Default)]
pub(crate) struct Only {
    pub(crate) key: String,
    pub(crate) values: Vec<String>,
    pub(crate) origin: String,
}

impl Only {
    pub(super) fn resolve(&self, parameters: &[Parameter]) -> Result<(Parameter, Vec<Value>)> {
        let Self { key, values, origin } = self;
        let parameter = Parameter::find(parameters, key)
            .with_context(|| format!("{origin}: bad key in `only`"))?;
        let values: Result<_> = values.iter().map(|text| parameter.parse(text)).collect();
        let values = values.with_context(|| format!("{origin}: bad `{key}`"))?;
        Ok((parameter, values))
    }
}

impl Selection {
    pub(crate) fn wanted_values(
        &self,
        parameters: &[Parameter],
    ) -> Result<Vec<(Parameter, Vec<Value>)>> {
        self.only.iter().map(|only| only.resolve(parameters)).collect()
    }

    /// That of the last name which `is_meant`.
    pub(crate) fn label(&self, is_meant: impl Fn(&str) -> bool) -> Option<String> {
        let (_, label) = self.labels.iter().rfind(|(name, _)| is_meant(name))?;
        Some(label.clone())
    }

    /// The names that get a label are added to `labelled`, to be checked later.
    pub(super) fn changed_by(
        &self,
        section: &Section,
        mentions: &mut Mentions,
        labelled: &mut Names,
    ) -> Result<Self> {
        let mut changed = self.clone();
        if let Some(targets) = section.list("targets", name)? {
            changed.choose_targets(targets, section.origin("targets"), mentions);
        }
        for (target, label) in section.map("labels", name)? {
            labelled.add(target, section.origin("labels"));
            changed.labels.push((target.into(), label));
        }
        let table = section.table("only", &ONLY)?;
        for key in table.names() {
            let values = table.list(key, |text| Ok(text.to_owned()))?.unwrap_or_default();
            if key.trim().eq_ignore_ascii_case(key::TARGET) {
                changed.choose_targets(values, table.origin(key), mentions);
                continue;
            }
            let only = Only { key: key.into(), values, origin: table.origin(key).into() };
            mentions.only.push(only.clone());
            changed.only.retain(|earlier| earlier.key != key);
            changed.only.push(only);
        }
        Ok(changed)
    }

    fn choose_targets(&mut self, targets: Vec<String>, origin: &str, mentions: &mut Mentions) {
        targets.iter().for_each(|target| mentions.targets.add(target, origin));
        self.targets = Some(targets);
    }
}
