//! Which versions have made the results of a folder.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::text::count;

/// Manifests have its keys at their top level.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct History {
    /// The versions of the first start. A resume never changes them.
    #[serde(flatten)]
    pub first: Versions,
    #[serde(default)]
    pub version_changes: Vec<VersionChange>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Versions {
    pub pmbench: String,
    /// None without a guest, and in a sweep of the first release.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub qemu: Option<String>,
}

/// A resume with other versions than the start before it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct VersionChange {
    pub resumed: String,
    /// How many runs or tests were finished by then.
    pub finished_before: u64,
    #[serde(flatten)]
    pub versions: Versions,
}

impl Versions {
    /// The versions of this build.
    pub fn current(qemu: Option<String>) -> Self {
        Self { pmbench: env!("CARGO_PKG_VERSION").into(), qemu }
    }

    fn describe(&self) -> String {
        let qemu = self.qemu.as_ref().map(|qemu| format!(" with QEMU {qemu}"));
        format!("pmbench {}{}", self.pmbench, qemu.unwrap_or_default())
    }
}

impl History {
    pub fn new(first: Versions) -> Self {
        Self { first, version_changes: Vec::new() }
    }

    /// Notes a resume, if it changes a version.
    pub fn resume(&mut self, versions: Versions, resumed: String, finished_before: u64) {
        let latest = self.version_changes.last().map_or(&self.first, |change| &change.versions);
        if *latest != versions {
            self.version_changes.push(VersionChange { resumed, finished_before, versions });
        }
    }

    /// A sentence for the user, if there has been a change. `noun` names what gets finished.
    pub fn describe_changes(&self, noun: &str) -> Option<String> {
        if self.version_changes.is_empty() {
            return None;
        }
        let mut text = format!("the results mix versions: started by {}", self.first.describe());
        for VersionChange { finished_before, versions, .. } in &self.version_changes {
            let finished = count(*finished_before as usize, noun);
            text += &format!(", resumed after {finished} by {}", versions.describe());
        }
        Some(text)
    }

    /// Names each program of which the two have not seen the same versions.
    pub fn differences(&self, other: &Self) -> Vec<String> {
        type VersionIn = fn(&Versions) -> Option<&str>;
        let programs: [(&str, VersionIn); 2] = [
            ("pmbench", |versions| Some(&versions.pmbench)),
            ("QEMU", |versions| versions.qemu.as_deref()),
        ];
        let mut differences = Vec::new();
        for (program, version_in) in programs {
            let [ours, theirs] = [self, other]
                .map(|history| BTreeSet::from_iter(history.all().filter_map(version_in)));
            if ours != theirs {
                let [ours, theirs] = [ours, theirs].map(|set| Vec::from_iter(set).join(", "));
                differences.push(format!("the version of {program} ({ours} against {theirs})"));
            }
        }
        differences
    }

    fn all(&self) -> impl Iterator<Item = &Versions> {
        [&self.first].into_iter().chain(self.version_changes.iter().map(|change| &change.versions))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn versions(pmbench: &str, qemu: &str) -> Versions {
        Versions { pmbench: pmbench.into(), qemu: Some(qemu.into()) }
    }

    #[test]
    fn only_a_change_is_noted_and_a_later_merge_still_sees_it() {
        let unchanged = History::new(versions("1", "10.0"));
        let mut history = unchanged.clone();
        history.resume(versions("1", "10.0"), "monday".into(), 2);
        assert_eq!(history, unchanged);

        history.resume(versions("1", "10.1"), "tuesday".into(), 3);
        history.resume(versions("1", "10.1"), "wednesday".into(), 4);
        history.resume(versions("1", "10.0"), "thursday".into(), 5);
        let noted = Vec::from_iter(history.version_changes.iter().map(|it| it.finished_before));
        assert_eq!(noted, [3, 5]);
        assert_eq!(history.first, unchanged.first);
        assert_eq!(history.differences(&unchanged).len(), 1);
        assert!(history.differences(&history).is_empty());
    }
}
