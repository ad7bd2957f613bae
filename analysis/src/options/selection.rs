//! Which targets and loads are shown, in which order and under which names.

use anyhow::Result;
use pmbench_config::values::name;
use pmbench_config::{Keys, Section};
use strum::IntoEnumIterator;

use crate::parameter::{Parameter, Value};

const ONLY: Keys = Keys("`only`", Parameter::KEYS, super::advice);

#[derive(Clone, Debug, Default)]
pub(crate) struct Selection {
    pub(crate) targets: Option<Vec<String>>,
    /// A later one wins.
    pub(crate) labels: Vec<(String, String)>,
    pub(crate) only: Vec<(Parameter, Vec<Value>)>,
}

impl Selection {
    pub(super) fn changed_by(
        &self,
        section: &Section,
        mentions: &mut Vec<(String, String)>,
    ) -> Result<Self> {
        let mut changed = self.clone();
        let mut mention =
            |name: &str, key| mentions.push((name.into(), section.origin(key).into()));
        if let Some(targets) = section.list("targets", name)? {
            targets.iter().for_each(|target| mention(target, "targets"));
            changed.targets = Some(targets);
        }
        for (target, label) in section.map("labels", name)? {
            mention(target, "labels");
            changed.labels.push((target.into(), label));
        }
        let only = section.table("only", &ONLY)?;
        for parameter in Parameter::iter() {
            if let Some(values) = only.list(parameter.key(), |text| parameter.parse(text))? {
                changed.only.retain(|(earlier, _)| *earlier != parameter);
                changed.only.push((parameter, values));
            }
        }
        Ok(changed)
    }
}
