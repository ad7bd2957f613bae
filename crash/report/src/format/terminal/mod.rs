//! A report as text. Making it touches no file.

mod finding;
mod table;

use std::path::Path;

use pmbench_schema::text::count;

pub use finding::explain;

use crate::cause::Cause;
use crate::summary::ALLOWED;
use crate::{Kind, Report, Severity, Status};

const MAX_CAUSES: usize = 20;
/// Errors are not to drown in advice.
const MAX_ADVICE: usize = 5;

impl Report {
    /// The most harmful causes, for a report whose files are in `folder`.
    pub fn terminal(&self, folder: &Path) -> String {
        let causes = self.causes();
        let errors =
            causes.iter().filter(|cause| cause.worst().severity == Severity::Error).count();
        let shown = causes.len().min(MAX_CAUSES).min(errors + MAX_ADVICE);
        let mut paragraphs = Vec::from_iter(causes[..shown].iter().map(brief));
        if causes.len() > shown {
            let more = causes[shown..].iter().map(|cause| cause.findings.len()).sum();
            paragraphs.push(format!("The report has {}.\n", count(more, "more finding")));
        }
        let mut findings = causes.iter().flat_map(|cause| &cause.findings);
        if let Some(first) = findings.find(|finding| finding.can_be_replayed()) {
            let quoted = |text: &str| shlex::try_quote(text).unwrap_or_default().into_owned();
            paragraphs.push(format!(
                "To reproduce a finding, with its diff and call stacks: pmbench crash replay {} \
                 {}\n",
                quoted(&folder.to_string_lossy()),
                quoted(&first.id)
            ));
        }
        self.framed(paragraphs)
    }

    /// For a report whose files could not be written: every finding in full, since the text is all
    /// that will be left of it.
    pub fn terminal_without_files(&self) -> String {
        self.framed(
            self.causes().into_iter().flat_map(|cause| cause.findings).map(explain).collect(),
        )
    }

    /// Puts the verdicts before the paragraphs about findings, and the summary after them.
    fn framed(&self, findings: Vec<String>) -> String {
        let mut paragraphs = vec![format!("{}: {}\n", self.name, self.heading())];
        let has_row = |status| self.kind == Kind::FileSystem || status == Status::Checked;
        if self.kind.has_verdicts() && self.tests.iter().any(|test| has_row(test.status)) {
            let legend = self.legend().map(|(letter, meaning)| format!("{letter} {meaning}"));
            paragraphs.push(self.table());
            paragraphs.push(format!("{}.\n{ALLOWED}\n", Vec::from_iter(legend).join(", ")));
        }
        paragraphs.extend(findings);
        paragraphs.push(self.totals());
        paragraphs.extend(self.caveats());
        paragraphs.extend(self.time_spent.clone());
        paragraphs.join("\n")
    }
}

/// Its worst finding, and the names of the others.
fn brief(cause: &Cause) -> String {
    let mut text = finding::brief(cause.worst());
    if cause.worst().fix().is_none()
        && let Some(fix) = cause.fix()
    {
        text += &format!("  fix: {fix}\n");
    }
    if !cause.others().is_empty() {
        let ids = Vec::from_iter(cause.others().iter().map(|other| other.id.as_str()));
        text += &format!("  same cause: {}\n", ids.join(", "));
    }
    text
}
