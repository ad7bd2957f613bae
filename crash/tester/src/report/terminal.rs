//! The table of verdicts, and findings as text.

use std::fmt::Write;
use std::path::Path;

use comfy_table::{CellAlignment, Table, presets};
use pmbench_schema::text::count;

use super::{ALLOWED, LEGEND, Report};
use crate::{Finding, Location, Status};

/// Of more tests, only those that did not pass have a row.
const MAX_ROWS: usize = 60;
const MAX_FINDINGS: usize = 20;
const MAX_OUTLINE: usize = 90;

impl Report {
    pub fn terminal(&self, folder: &Path) -> String {
        let mut table = Table::new();
        table.load_style(presets::NOTHING).set_header(["Test", &self.name, "Images", "Operations"]);
        let is_long = self.tests.len() > MAX_ROWS;
        let shown = self
            .tests
            .iter()
            .filter(|test| !is_long || test.status == Status::Failed || !test.findings.is_empty());
        table.add_rows(shown.map(|test| {
            let mut outline = test.outline().replace('\n', " ");
            if let Some((at, _)) = outline.char_indices().nth(MAX_OUTLINE) {
                outline.replace_range(at.., "…");
            }
            [test.name.clone(), test.cell(), test.coverage.images.to_string(), outline]
        }));
        for (column, at) in table.column_iter_mut().zip(0..) {
            let alignment = if at == 2 { CellAlignment::Right } else { CellAlignment::Left };
            column.set_padding((0, 2)).set_cell_alignment(alignment);
        }
        let legend = LEGEND.map(|(letter, meaning)| format!("{letter} {meaning}")).join(", ");
        let mut text = format!("{}: {}\n\n{}\n", self.name, self.heading(), table.trim_fmt());
        if is_long {
            let _ = writeln!(
                text,
                "{} passed or were skipped.",
                count(self.tests.len() - table.row_count(), "other test")
            );
        }
        let _ = write!(text, "\n{legend}.\n{ALLOWED}\n");
        for finding in self.findings().take(MAX_FINDINGS) {
            let _ = write!(text, "\n{}", brief(finding));
        }
        if let Some(first) = self.findings().find(|finding| finding.event.is_some()) {
            let more = self.findings().count().saturating_sub(MAX_FINDINGS);
            let _ = (more > 0)
                .then(|| writeln!(text, "\nThe report has {}.", count(more, "more finding")));
            let folder =
                shlex::try_quote(&folder.to_string_lossy()).unwrap_or_default().into_owned();
            let _ = writeln!(
                text,
                "\nTo see one again, with its diff and stacks: pmbench crash replay {folder} {}",
                first.id
            );
        }
        text + "\n" + &self.summary().join("\n")
    }
}

impl Location {
    pub(super) fn text(&self) -> Option<String> {
        let module = self.module.as_ref().map(|module| format!(" [{module}]")).unwrap_or_default();
        let line =
            self.file.as_ref().zip(self.line).map(|(file, line)| format!(" at {file}:{line}"));
        Some(format!("{}{module}{}", self.function.as_ref()?, line.unwrap_or_default()))
    }
}

impl crate::Lost {
    pub(super) fn text(&self) -> String {
        let Self { medium, event, address, bytes, why, .. } = self;
        format!(
            "{} from {medium} {address:#x} on, stored at event {event}: {why}",
            count(*bytes as usize, "byte")
        )
    }
}

fn brief(finding: &Finding) -> String {
    let mut text = format!("{}\n  {}\n", finding.id, finding.message);
    if let Some(location) = finding.location.text() {
        let _ = match finding.lost.first() {
            Some(lost) => writeln!(text, "  lost in {location}: {}", lost.text()),
            None => writeln!(text, "  no store is lost; the last one is in {location}"),
        };
    }
    text
}

/// All that is known of a finding.
pub fn explain(finding: &Finding) -> String {
    let indented =
        |lines: &[String]| String::from_iter(lines.iter().map(|line| format!("    {line}\n")));
    let mut parts = vec![brief(finding), finding.diff.clone()];
    parts.extend(
        finding.lost.iter().map(|lost| format!("Lost: {}\n{}", lost.text(), indented(&lost.stack))),
    );
    if !finding.stack.is_empty() {
        parts.push(format!("The last store before the crash:\n{}", indented(&finding.stack)));
    }
    if !finding.log.is_empty() {
        parts.push(format!(
            "Log:\n{}",
            indented(&Vec::from_iter(finding.log.lines().map(String::from)))
        ));
    }
    parts.retain(|part| !part.is_empty());
    parts.join("\n")
}
