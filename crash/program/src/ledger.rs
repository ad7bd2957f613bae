//! Collects findings: it merges those of one rule and site, names them, and sets the suppressed aside.

use std::collections::{BTreeSet, HashMap};

use pmbench_model::CrashImage;
use pmbench_report::{Finding, Location, Report, Severity, TestResult};

use crate::suppress::Suppressions;

const MAX_ID_CHARS: usize = 100;

pub(crate) struct Ledger {
    suppressions: Suppressions,
    entries: Vec<Entry>,
}

struct Entry {
    raw: RawFinding,
    is_suppressed: bool,
}

/// A finding as it is seen, before it is merged with others and gets its id.
pub(crate) struct RawFinding {
    pub(crate) finding: Finding,
    /// For a helper that flushes or fences for many callers, the site is the call.
    pub(crate) caller: Option<Location>,
    pub(crate) image: Option<CrashImage>,
}

impl From<Finding> for RawFinding {
    fn from(finding: Finding) -> Self {
        Self { finding, caller: None, image: None }
    }
}

impl RawFinding {
    /// Counts another finding of the same site. One whose image shows damage is the better example.
    fn absorb(&mut self, other: Self) {
        // Another interleaving shows the same stores again.
        let more = if other.finding.test == self.finding.test { other.finding.count } else { 0 };
        self.finding.count += more;
        if other.finding.shows_damage && !self.finding.shows_damage {
            let id = std::mem::take(&mut self.finding.id);
            self.finding = Finding { id, count: self.finding.count, ..other.finding };
            self.image = other.image;
        }
    }
}

impl Ledger {
    pub(crate) fn new(suppressions: Suppressions) -> Self {
        Self { suppressions, entries: Vec::new() }
    }

    /// Gives its id, unless it is suppressed. Its `test` must be set.
    pub(crate) fn add(&mut self, raw: impl Into<RawFinding>) -> Option<String> {
        let mut raw = raw.into();
        let suppressed_by = self.suppressions.origin_of_match(&raw.finding);
        let is_suppressed = suppressed_by.is_some();
        let is_same_site = |entry: &&mut Entry| {
            entry.is_suppressed == is_suppressed
                && entry.raw.caller == raw.caller
                && entry.raw.finding.is_same_fault(&raw.finding)
        };
        if let Some(Entry { raw: known, .. }) = self.entries.iter_mut().find(is_same_site) {
            log::debug!("merging a finding into {}, which has the same site", known.finding.id);
            known.absorb(raw);
            return (!is_suppressed).then(|| known.finding.id.clone());
        }
        let id = self.unused_id(&raw);
        if let Some(origin) = suppressed_by {
            log::info!("{id} is suppressed by {origin}");
        }
        raw.finding.id = id.clone();
        self.entries.push(Entry { raw, is_suppressed });
        (!is_suppressed).then_some(id)
    }

    /// Notes for each finding at one of these `stores` that a transaction has not logged it.
    pub(crate) fn mark_unlogged(&mut self, stores: &[Location]) {
        for Entry { raw: RawFinding { finding, .. }, .. } in &mut self.entries {
            finding.is_unlogged |= stores.contains(&finding.location);
        }
    }

    /// For findings that have had other ids so far. Gives the new id for each old one, unless its finding is suppressed.
    pub(crate) fn add_renaming(
        &mut self,
        findings: impl IntoIterator<Item = RawFinding>,
    ) -> HashMap<String, String> {
        let add = |raw: RawFinding| Some((raw.finding.id.clone(), self.add(raw)?));
        findings.into_iter().filter_map(add).collect()
    }

    /// `RULE.SITE`, with a number from 2 on if that is taken.
    fn unused_id(&self, RawFinding { finding, caller, .. }: &RawFinding) -> String {
        let mut name = finding.rule.name().to_owned();
        let is_by_file = finding.story.is_some() && finding.is_placed_by_file();
        if finding.location.function.is_some() && !is_by_file {
            name += &format!(".{}", caller.as_ref().unwrap_or(&finding.location).short());
        } else if let Some(file) = finding.file.as_ref().filter(|_| finding.is_placed_by_file()) {
            name += &format!(".{}", file.rsplit('/').next().unwrap_or_default());
        }
        let plain = |c: char| if c.is_alphanumeric() || "._-:+".contains(c) { c } else { '_' };
        let stem: String = name.chars().map(plain).take(MAX_ID_CHARS).collect();
        let mut id = stem.clone();
        let mut number = 1;
        while self.entries.iter().any(|entry| entry.raw.finding.id == id) {
            number += 1;
            id = format!("{stem}.{number}");
        }
        id
    }

    /// What the first finding says that makes a pass impossible, with its remedy.
    pub(crate) fn first_blind_spot(&self) -> Option<String> {
        let finding = self.unsuppressed().find(|finding| finding.rule.is_blind_spot())?;
        Some(format!("{}; {}", finding.message(), finding.fix().unwrap_or_default()))
    }

    /// Whether an error says that the program is wrong.
    pub(crate) fn has_fault(&self) -> bool {
        self.unsuppressed()
            .any(|finding| finding.severity == Severity::Error && !finding.rule.is_blind_spot())
    }

    fn unsuppressed(&self) -> impl Iterator<Item = &Finding> {
        self.entries.iter().filter(|entry| !entry.is_suppressed).map(|entry| &entry.raw.finding)
    }

    pub(crate) fn into_findings(self) -> Vec<RawFinding> {
        self.entries.into_iter().map(|entry| entry.raw).collect()
    }

    pub(crate) fn with_all_suppressions_used(self) -> Self {
        Self { suppressions: Suppressions::default(), ..self }
    }

    /// Puts each finding into its test, and gives the images by their findings' ids.
    pub(crate) fn close(self, report: &mut Report) -> Vec<(String, CrashImage)> {
        // A call on a file is placed well enough by that file.
        let findings = self.entries.iter().map(|entry| &entry.raw.finding);
        let mut locations = findings.filter(|it| it.story.is_none()).map(|it| &it.location);
        if locations.any(|location| location.function.is_some() && location.line.is_none()) {
            report.remarks.push(
                "To see source files and lines in the findings, build the program with -g.".into(),
            );
        }
        let unused = self.suppressions.unused().join(", ");
        if !unused.is_empty() {
            report.remarks.push(format!("No finding matches the suppression at {unused}."));
        }
        let mut images = Vec::new();
        for Entry { raw: RawFinding { finding, image, .. }, is_suppressed } in self.entries {
            match report.tests.iter_mut().find(|test| test.name == finding.test) {
                Some(test) if !is_suppressed => {
                    images.extend(image.map(|image| (finding.id.clone(), image)));
                    test.findings.push(finding);
                }
                _ => report.suppressed.push(finding),
            }
        }
        images
    }
}

pub(crate) fn rename_findings(test: &mut TestResult, new_ids: &HashMap<String, String>) {
    for operation in &mut test.operations {
        let renamed = operation.findings.iter().filter_map(|id| new_ids.get(id).cloned());
        operation.findings = Vec::from_iter(BTreeSet::from_iter(renamed));
        operation.breaks_promise = !operation.findings.is_empty();
    }
}
