//! Collects findings: it merges those of one rule and site, names them, and sets the suppressed aside.

use pmbench_model::CrashImage;
use pmbench_tester::report::Report;
use pmbench_tester::{Finding, Location};

use crate::places::short;
use crate::suppress::Suppressions;

pub(crate) struct Ledger {
    suppressions: Suppressions,
    entries: Vec<Entry>,
}

struct Entry {
    finding: Finding,
    /// For a helper that flushes or fences for many callers, the site is the call.
    caller: Option<Location>,
    image: Option<CrashImage>,
    is_suppressed: bool,
}

/// A finding that has no id yet.
pub(crate) struct Sighting {
    pub(crate) finding: Finding,
    pub(crate) caller: Option<Location>,
    pub(crate) image: Option<CrashImage>,
}

/// Of two findings, each with its caller.
pub(crate) fn is_same_site(
    (one, caller): (&Finding, &Option<Location>),
    (other, others): (&Finding, &Option<Location>),
) -> bool {
    (&one.rule, &one.location, caller) == (&other.rule, &other.location, others)
        && (one.location.function.is_some() || one.message == other.message)
}

impl Ledger {
    pub(crate) fn new(suppressions: Suppressions) -> Self {
        Self { suppressions, entries: Vec::new() }
    }

    /// Gives its id, unless it is suppressed. Its `test` must be set.
    pub(crate) fn add(
        &mut self,
        mut finding: Finding,
        caller: Option<Location>,
        image: Option<CrashImage>,
    ) -> Option<String> {
        let is_suppressed = self.suppressions.covers(&finding);
        let is_same = |entry: &&mut Entry| {
            entry.is_suppressed == is_suppressed
                && is_same_site((&entry.finding, &entry.caller), (&finding, &caller))
        };
        if let Some(known) = self.entries.iter_mut().find(is_same) {
            // Another interleaving shows the same stores again.
            let more = if finding.test == known.finding.test { finding.count } else { 0 };
            if finding.shows_damage && !known.finding.shows_damage {
                (known.finding, known.image) = (
                    Finding { id: known.finding.id.clone(), count: known.finding.count, ..finding },
                    image,
                );
            }
            known.finding.count += more;
            return (!is_suppressed).then(|| known.finding.id.clone());
        }
        let site = finding
            .location
            .function
            .as_ref()
            .map(|_| format!(".{}", short(caller.as_ref().unwrap_or(&finding.location))));
        let plain = |c: char| if c.is_alphanumeric() || "._-:+".contains(c) { c } else { '_' };
        let stem = String::from_iter(
            format!("{}{}", finding.rule, site.unwrap_or_default()).chars().map(plain).take(100),
        );
        let mut ids =
            [stem.clone()].into_iter().chain((2..).map(|number: u32| format!("{stem}.{number}")));
        finding.id = ids.find(|id| self.entries.iter().all(|entry| entry.finding.id != *id))?;
        let id = (!is_suppressed).then(|| finding.id.clone());
        self.entries.push(Entry { finding, caller, image, is_suppressed });
        id
    }

    pub(crate) fn into_sightings(self) -> Vec<Sighting> {
        self.entries
            .into_iter()
            .map(|Entry { finding, caller, image, .. }| Sighting { finding, caller, image })
            .collect()
    }

    /// Puts each finding into its test, and gives the images by their findings' ids.
    pub(crate) fn close(self, report: &mut Report) -> Vec<(String, CrashImage)> {
        let (unused, mut images) = (self.suppressions.unused(), Vec::new());
        if self.entries.iter().any(|Entry { finding: it, .. }| {
            it.location.function.is_some() && it.location.line.is_none()
        }) {
            report.remarks.push("For files and lines, build the program with -g.".into());
        }
        if !unused.is_empty() {
            report
                .remarks
                .push(format!("No finding matches the suppression at {}.", unused.join(", ")));
        }
        for Entry { finding, image, is_suppressed, .. } in self.entries {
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
