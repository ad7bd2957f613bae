//! Whether a config only adds to an earlier one, as `--extend` asks.

use std::collections::{HashMap, HashSet};

use anyhow::Result;
use serde::Serialize;

use super::Config;

/// The same in two configs if the target or case measures the same. It has a count, since one
/// config may have the same case twice.
pub(crate) type Identity = (String, usize);

pub(crate) fn identities(items: &[impl Serialize]) -> Result<Vec<Identity>> {
    let mut seen: HashMap<String, usize> = HashMap::new();
    let mut identities = Vec::new();
    for item in items {
        let meaning = serde_json::to_string(item)?;
        let count = seen.entry(meaning.clone()).or_default();
        *count += 1;
        identities.push((meaning, *count));
    }
    Ok(identities)
}

impl Config {
    /// What of `earlier` this config drops or changes. It is empty if it only adds targets,
    /// values and repetitions.
    pub(crate) fn losses(&self, earlier: &Self) -> Result<Vec<String>> {
        let mut as_often = self.clone();
        as_often.method.repetitions = earlier.method.repetitions;
        let mut losses = as_often.differences(earlier)?;
        losses.retain(|key| key != "workload" && key != "target");
        losses.iter_mut().for_each(|key| *key = format!("`{key}`"));
        if self.method.repetitions < earlier.method.repetitions {
            losses.push("repetitions".into());
        }
        if let Some(at) = first_lost(&earlier.matrix.targets, &self.matrix.targets)? {
            losses.push(format!("the target {}", earlier.matrix.targets[at].label()));
        }
        if let Some(at) = first_lost(&earlier.matrix.cases, &self.matrix.cases)? {
            losses.push(format!("the workload{}", earlier.matrix.cases[at].label));
        }
        Ok(losses)
    }
}

fn first_lost<T: Serialize>(earlier: &[T], later: &[T]) -> Result<Option<usize>> {
    let kept: HashSet<_> = identities(later)?.into_iter().collect();
    Ok(identities(earlier)?.iter().position(|identity| !kept.contains(identity)))
}
