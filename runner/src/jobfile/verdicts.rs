//! Has fio check the options of a sweep's cases, as few times as will do.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use anyhow::{Result, bail};
use pmbench_fio::installed::validate;

use super::{Group, Jobs};

/// These differ with the target, and pmbench has checked them itself.
const UNCHECKED: [&str; 3] = ["ioengine", "directory", "filename"];

/// An engine, and a line of a job file. Which lines fio takes depends on the engine.
type Usage = (String, String);

#[derive(Default)]
pub(crate) struct Verdicts {
    accepted: HashSet<Usage>,
    /// By the text of the job file: fio's complaint, and what was new in it.
    refused: HashMap<String, (String, Vec<Usage>)>,
}

impl Verdicts {
    /// fio takes a fifth of a second to start, so it is asked about `jobs` only if `group`, which
    /// is one of theirs, has a line that it has not seen.
    pub(super) fn ask(&mut self, fio: &Path, jobs: &Jobs, group: &Group) -> Result<()> {
        if usages(group).iter().all(|usage| self.accepted.contains(usage)) {
            return Ok(());
        }
        let text = jobs.script.to_text();
        if let Some((complaint, _)) = self.refused.get(&text) {
            bail!("{complaint}");
        }
        let all = jobs.groups.iter().flat_map(usages);
        let verdict = validate(fio, &jobs.script);
        match &verdict {
            Ok(()) => self.accepted.extend(all),
            Err(complaint) => {
                let unseen = all.filter(|usage| !self.accepted.contains(usage)).collect();
                self.refused.insert(text, (format!("{complaint:#}"), unseen));
            }
        }
        verdict
    }

    /// A line that one engine refuses and another takes only costs the points of the first.
    /// A line that none has taken is a mistake.
    pub(crate) fn ensure_no_mistake(&self) -> Result<()> {
        let taken: HashSet<_> = self.accepted.iter().map(|(_, line)| line).collect();
        let has_mistake = |usages: &[Usage]| usages.iter().any(|(_, line)| !taken.contains(line));
        let mistakes = self.refused.values().filter(|(_, unseen)| has_mistake(unseen));
        match mistakes.map(|(complaint, _)| complaint).min() {
            Some(complaint) => bail!("{complaint}"),
            None => Ok(()),
        }
    }
}

fn usages(group: &Group) -> Vec<Usage> {
    let mut usages = Vec::new();
    for job in &group.jobs {
        let engine = job.engine();
        // Even a job without options must be asked about.
        usages.push((engine.into(), String::new()));
        let checked = job.settings.iter().filter(|it| !UNCHECKED.contains(&it.key.as_str()));
        usages.extend(checked.map(|setting| (engine.into(), setting.to_line())));
    }
    usages
}
