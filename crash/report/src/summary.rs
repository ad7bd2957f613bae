//! The letters and sentences that sum a report up, in the terminal and on the page alike.

use std::collections::BTreeSet;

use pmbench_schema::text::count;
use strum::VariantArray;

use crate::{Kind, Operation, Report, Severity, Status, TestResult, Verdict};

/// For an operation of a program whose states are in order.
const READS_BADLY: (&str, &str) = ("R", "atomic but the recovery's reads break a rule");
const MAX_NAMED_OPERATIONS: usize = 8;
pub(crate) const ALLOWED: &str =
    "A verdict in parentheses is no error, since the promise allows it.";

impl Report {
    pub(crate) fn legend(&self) -> impl Iterator<Item = (&str, &str)> {
        let is_cut_short = self.coverage().unreached_points > 0;
        let verdicts =
            Verdict::VARIANTS.iter().filter(move |&&it| is_cut_short || it != Verdict::Unfinished);
        let verdicts = verdicts.map(|verdict| verdict.letter_and_meaning());
        // A guest does not see what a program reads.
        let sees_reads =
            self.kind == Kind::Program && self.facts.iter().all(|(name, _)| name != "on");
        verdicts.chain(sees_reads.then_some(READS_BADLY))
    }

    pub(crate) fn heading(&self) -> String {
        Vec::from_iter(self.facts.iter().map(|(name, value)| format!("{name} {value}"))).join(", ")
    }

    fn tests_with(&self, status: Status) -> usize {
        self.tests.iter().filter(|test| test.status == status).count()
    }

    /// One sentence: what was found in what was checked.
    pub(crate) fn totals(&self) -> String {
        let findings = |severity, noun| {
            count(self.findings().filter(|finding| finding.severity == severity).count(), noun)
        };
        let mut errors = findings(Severity::Error, "error");
        let causes = self.causes();
        let causes =
            causes.iter().filter(|cause| cause.worst().severity == Severity::Error).count();
        if self.findings().filter(|finding| finding.severity == Severity::Error).count() > causes {
            errors += &format!(" with {}", count(causes, "cause"));
        }
        let runs =
            self.counts.iter().find(|(name, _)| name == "runs").map(|(_, runs)| *runs as usize);
        if self.kind.has_verdicts() {
            let coverage = self.coverage();
            let checked = match (self.kind, runs) {
                (Kind::Program, _) => count(self.tests_with(Status::Checked), "run"),
                (_, Some(runs)) => count(runs, "sequence"),
                _ => count(self.tests_with(Status::Checked), "test"),
            };
            return format!(
                "{errors} in {} at {} of {checked}.",
                count(coverage.images, "crash image"),
                count(coverage.failure_points, "failure point"),
            );
        }
        let runs = runs.map(|runs| format!(" in {}", count(runs, "run")));
        format!(
            "{errors}, {} and {}{}.",
            findings(Severity::Performance, "performance finding"),
            findings(Severity::Hint, "hint"),
            runs.unwrap_or_default()
        )
    }

    /// A sentence for each thing that was left out, and then the remarks.
    pub(crate) fn caveats(&self) -> Vec<String> {
        let coverage = self.coverage();
        // The count is each sentence's object, so that one verb fits any number.
        let tally = |before: &str, number: usize, noun: &str, after: &str| {
            (number > 0).then(|| format!("{before} {}{after}.", count(number, noun)))
        };
        let failed =
            if self.kind == Kind::FileSystem { self.tests_with(Status::Failed) } else { 0 };
        let largest = coverage.sampled.iter().map(|point| point.log2_of_all).reduce(f64::max);
        let sampled = largest.map(|largest| {
            format!(
                "At {}, only a sample of the crash images was checked; the largest such point \
                 could have up to {} images in all. To check other images, raise `--max-images` \
                 or change `--seed`.",
                count(coverage.sampled.len(), "failure point"),
                power(largest)
            )
        });
        let sentences = [
            tally("The suppressions accept", self.suppressed.len(), "finding", ""),
            tally("pmbench could not check", failed, "test", " that failed before any crash"),
            tally("pmbench skipped", self.tests_with(Status::Skipped), "test", ""),
            sampled,
            tally(
                "pmbench did not try losing",
                coverage.unread_lines,
                "cache line",
                " that no recovery reads",
            ),
            tally(
                "pmbench skipped",
                coverage.repeated_stacks,
                "failure point",
                " whose call stack it had already tested",
            ),
            tally(
                "pmbench skipped",
                coverage.skipped_images,
                "crash image",
                " of operations that had already crashed several recoveries",
            ),
            tally("The random search left out", coverage.unvisited_points, "failure point", ""),
            self.unreached(coverage.unreached_points),
            tally(
                "pmbench also crashed",
                coverage.crashed_recoveries,
                "recovery",
                " in turn, and recovered again",
            ),
            tally(
                "pmbench did not crash",
                coverage.spared_recoveries,
                "further recovery",
                "; raise `--max-images` to include more",
            ),
            tally(
                "The time limit left out the crashes within",
                coverage.unreached_recoveries,
                "recovery",
                "",
            ),
        ];
        sentences.into_iter().flatten().chain(self.remarks.iter().cloned()).collect()
    }

    fn unreached(&self, points: usize) -> Option<String> {
        if points == 0 {
            return None;
        }
        let operations = self.tests.iter().flat_map(|test| &test.operations);
        let unfinished = operations.filter(|operation| operation.is_unfinished);
        let mut numbers = Vec::from_iter(BTreeSet::from_iter(unfinished.map(|it| it.checkpoint)));
        let more = numbers.split_off(numbers.len().min(MAX_NAMED_OPERATIONS)).len();
        let mut names = Vec::from_iter(numbers.iter().map(|number| format!("operation {number}")));
        names.extend((more > 0).then(|| format!("and {more} more")));
        let within = if names.is_empty() { "recoveries".into() } else { names.join(", ") };
        Some(format!(
            "The time limit left {} of {within} not fully checked.",
            count(points, "failure point")
        ))
    }
}

pub(crate) fn power(log2: f64) -> String {
    if log2 < 20.0 { format!("{:.0}", log2.exp2()) } else { format!("2^{:.0}", log2.ceil()) }
}

impl Verdict {
    /// As in Table 10.1 of the Suvi thesis.
    fn letter_and_meaning(self) -> (&'static str, &'static str) {
        match self {
            Self::Unfinished => ("?", "unfinished"),
            Self::Atomic => ("✓", "atomic"),
            Self::NotAtomic => ("A", "not atomic"),
            Self::MultipleFinalStates => ("S", "multiple final states"),
            Self::ExtractionError => ("E", "failed recovery (extraction error)"),
            Self::RecoveryCrash => ("C", "recovery crash or hang"),
        }
    }
}

impl Operation {
    pub(crate) fn letter(&self) -> String {
        let letter = self.verdict.letter_and_meaning().0;
        let has_sound_states = self.verdict <= Verdict::Atomic;
        if self.breaks_promise && has_sound_states {
            READS_BADLY.0.into()
        } else if self.breaks_promise || has_sound_states {
            letter.into()
        } else {
            format!("({letter})")
        }
    }

    pub(crate) fn title(&self) -> String {
        if self.label.is_empty() { self.checkpoint.to_string() } else { self.label.clone() }
    }
}

impl TestResult {
    /// Its cell in the table: that of its worst operation.
    pub fn cell(&self) -> String {
        let worst = self
            .operations
            .iter()
            .max_by_key(|operation| (operation.breaks_promise, operation.verdict));
        worst.map_or(
            if self.status == Status::Skipped { "skipped" } else { "failed" }.into(),
            Operation::letter,
        )
    }

    pub(crate) fn is_broken(&self) -> bool {
        self.status == Status::Failed
            || self.operations.iter().any(|operation| operation.breaks_promise)
    }

    pub(crate) fn outline(&self) -> String {
        let each = self
            .operations
            .iter()
            .map(|operation| format!("{} {}", operation.title(), operation.letter()));
        Vec::from_iter(each).join(", ") + &self.reason
    }
}
