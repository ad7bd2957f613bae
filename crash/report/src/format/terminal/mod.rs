//! A report as text. Making it touches no file.

mod finding;
mod table;

use std::path::Path;

use pmbench_schema::text::count;

pub use finding::explain;

use crate::summary::ALLOWED;
use crate::{Kind, Report, Severity, Status};

const MAX_FINDINGS: usize = 20;
/// Errors are not to drown in advice.
const MAX_ADVICE: usize = 5;
const MAX_LINE_CHARS: usize = 90;

impl Report {
    /// The gravest findings, for a report whose files are in `folder`.
    pub fn terminal(&self, folder: &Path) -> String {
        let findings = self.findings_by_severity();
        let errors = findings.iter().filter(|finding| finding.severity == Severity::Error).count();
        let shown = findings.len().min(MAX_FINDINGS).min(errors + MAX_ADVICE);
        let mut paragraphs = Vec::from_iter(findings[..shown].iter().map(|it| finding::brief(it)));
        if findings.len() > shown {
            let more = count(findings.len() - shown, "more finding");
            paragraphs.push(format!("The report has {more}.\n"));
        }
        if let Some(first) = findings.iter().find(|finding| finding.can_be_replayed()) {
            let quoted = |text: &str| shlex::try_quote(text).unwrap_or_default().into_owned();
            paragraphs.push(format!(
                "To see one again, with its diff and stacks: pmbench crash replay {} {}\n",
                quoted(&folder.to_string_lossy()),
                quoted(&first.id)
            ));
        }
        self.framed(paragraphs)
    }

    /// For a report whose files could not be written: every finding in full, since the text is all
    /// that will be left of it.
    pub fn terminal_without_files(&self) -> String {
        self.framed(self.findings_by_severity().into_iter().map(explain).collect())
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
        paragraphs.join("\n")
    }
}

/// One line, of a length that a terminal shows.
fn shortened(text: &str) -> String {
    let mut text = text.replace('\n', " ");
    if let Some((at, _)) = text.char_indices().nth(MAX_LINE_CHARS) {
        text.replace_range(at.., "…");
    }
    text
}
