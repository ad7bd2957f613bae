//! The table of verdicts, and findings as text.

use std::fmt::Write;
use std::path::Path;

use comfy_table::{CellAlignment, Table, presets};
use pmbench_schema::text::count;

use crate::summary::ALLOWED;
use crate::{Finding, Kind, Location, Report, Severity, Status};

/// Of more tests, only those that did not pass have a row.
const MAX_ROWS: usize = 60;
const MAX_FINDINGS: usize = 20;
const MAX_ADVICE: usize = 5;
const MAX_OUTLINE: usize = 90;

impl Report {
    pub fn terminal(&self, folder: &Path) -> String {
        let mut text = format!("{}: {}\n", self.name, self.heading());
        if self.kind.has_verdicts()
            && self
                .tests
                .iter()
                .any(|test| self.kind == Kind::FileSystem || test.status == Status::Checked)
        {
            let legend = Vec::from_iter(
                self.legend().map(|(letter, meaning)| format!("{letter} {meaning}")),
            );
            let _ = write!(text, "\n{}\n{}.\n{ALLOWED}\n", self.table(), legend.join(", "));
        }
        let findings = self.findings_by_severity();
        // Errors are not to drown in advice.
        let errors = findings.iter().filter(|finding| finding.severity == Severity::Error).count();
        let shown = findings.len().min(MAX_FINDINGS).min(errors + MAX_ADVICE);
        for finding in &findings[..shown] {
            let _ = write!(text, "\n{}", brief(finding));
        }
        if findings.len() > shown {
            let _ = writeln!(
                text,
                "\nThe report has {}.",
                count(findings.len() - shown, "more finding")
            );
        }
        if let Some(first) = findings.iter().find(|finding| finding.can_be_replayed()) {
            let quoted = |text: &str| shlex::try_quote(text).unwrap_or_default().into_owned();
            let (folder, id) = (quoted(&folder.to_string_lossy()), quoted(&first.id));
            let _ = writeln!(
                text,
                "\nTo see one again, with its diff and stacks: pmbench crash replay {folder} {id}"
            );
        }
        for sentence in [self.totals()].into_iter().chain(self.caveats()) {
            let _ = write!(text, "\n{sentence}");
        }
        text
    }

    fn table(&self) -> String {
        match &self.tests[..] {
            [first, ..] if self.kind == Kind::Program => {
                let mut table = Table::new();
                table.load_style(presets::NOTHING).set_header([
                    "Operation",
                    "Verdict",
                    "States",
                    "Command",
                ]);
                for (at, operation) in first.operations.iter().enumerate() {
                    let runs = self.tests.iter().filter_map(|test| test.operations.get(at));
                    let worst = runs
                        .max_by_key(|it| (it.breaks_promise, it.verdict, it.states))
                        .unwrap_or(operation);
                    table.add_row([
                        operation.checkpoint.to_string(),
                        worst.letter(),
                        worst.states.to_string(),
                        shortened(&operation.label),
                    ]);
                }
                laid_out(table)
            }
            _ => self.table_of_tests(),
        }
    }

    fn table_of_tests(&self) -> String {
        let mut table = Table::new();
        table.load_style(presets::NOTHING).set_header(["Test", &self.name, "Images", "Operations"]);
        let is_long = self.tests.len() > MAX_ROWS;
        let shown = self
            .tests
            .iter()
            .filter(|test| !is_long || test.status == Status::Failed || !test.findings.is_empty());
        table.add_rows(shown.map(|test| {
            [
                test.name.clone(),
                test.cell(),
                test.coverage.images.to_string(),
                shortened(&test.outline()),
            ]
        }));
        let others = count(self.tests.len() - table.row_count(), "other test");
        laid_out(table)
            + &if is_long { format!("{others} passed or were skipped.\n") } else { String::new() }
    }
}

fn shortened(text: &str) -> String {
    let mut text = text.replace('\n', " ");
    if let Some((at, _)) = text.char_indices().nth(MAX_OUTLINE) {
        text.replace_range(at.., "…");
    }
    text
}

/// Its third column has numbers.
fn laid_out(mut table: Table) -> String {
    for (column, at) in table.column_iter_mut().zip(0..) {
        let alignment = if at == 2 { CellAlignment::Right } else { CellAlignment::Left };
        column.set_padding((0, 2)).set_cell_alignment(alignment);
    }
    table.trim_fmt() + "\n"
}

impl Location {
    pub(super) fn text(&self) -> Option<String> {
        let module = self.module.as_ref().map(|module| format!(" [{module}]")).unwrap_or_default();
        let line =
            self.file.as_ref().zip(self.line).map(|(file, line)| format!(" at {file}:{line}"));
        Some(format!("{}{module}{}", self.function.as_ref()?, line.unwrap_or_default()))
    }
}

impl crate::TestCase {
    pub(super) fn title(&self) -> &str {
        match (self.steps.len(), self.is_minimal) {
            (1, true) => "Minimal input",
            (1, false) => "Input",
            (_, true) => "Inputs of the runs that lead here, the last one minimal",
            (_, false) => "Inputs of the runs that lead here",
        }
    }

    pub(super) fn lines(&self) -> Vec<String> {
        self.steps.iter().map(ToString::to_string).collect()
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

impl Finding {
    /// What happens at its location.
    pub(super) fn lead(&self) -> &str {
        match &*self.role {
            "" if self.lost.is_empty() => "no store is lost; the last one is",
            "" => "lost",
            role => role,
        }
    }

    /// With how often it was seen.
    pub(super) fn statement(&self) -> String {
        let times = (self.count > 1).then(|| format!(" ({} times)", self.count));
        self.message.clone() + &times.unwrap_or_default()
    }

    /// What its image is good for, where the message does not say.
    pub(super) fn evidence(&self) -> Option<&str> {
        let evidence = match self.shows_damage {
            true => "A crash image shows the damage.",
            false => "Its crash image recovers without visible damage.",
        };
        (self.event.is_some() && !self.role.is_empty()).then_some(evidence)
    }
}

fn brief(finding: &Finding) -> String {
    let mut text =
        format!("{}: {}\n  {}\n", finding.severity.name(), finding.id, finding.statement());
    let lost = finding
        .lost
        .first()
        .filter(|_| finding.role.is_empty())
        .map(|lost| format!(": {}", lost.text()));
    let related = finding.related.iter().map(|it| (&*it.role, &it.location, &it.source, None));
    for (role, location, source, more) in
        [(finding.lead(), &finding.location, &finding.source, lost)].into_iter().chain(related)
    {
        let Some(place) = location.text() else { continue };
        let _ = writeln!(text, "  {role} in {place}{}", more.unwrap_or_default());
        if let Some(line) = location.line.filter(|_| !source.is_empty()) {
            let _ = writeln!(text, "  {line:6} | {source}");
        }
    }
    if !finding.fix.is_empty() {
        let _ = writeln!(text, "  fix: {}", finding.fix);
    }
    if let Some(case) =
        finding.case.as_ref().filter(|case| finding.severity == Severity::Error || case.is_minimal)
    {
        let (lines, title) = (case.lines(), case.title().to_lowercase());
        let _ = match &lines[..] {
            [only] => writeln!(text, "  {title}: {}", shortened(only)),
            _ => writeln!(
                text,
                "  {title}:{}",
                String::from_iter(lines.iter().map(|line| format!("\n    {}", shortened(line))))
            ),
        };
    }
    text + &finding.evidence().map(|evidence| format!("  {evidence}\n")).unwrap_or_default()
}

pub(super) fn capitalized(text: &str) -> String {
    let mut rest = text.chars();
    rest.next().into_iter().flat_map(char::to_uppercase).chain(rest).collect()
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
        let title =
            if finding.role.is_empty() { "the last store before the crash" } else { &finding.role };
        parts.push(format!("{}:\n{}", capitalized(title), indented(&finding.stack)));
    }
    let related = finding.related.iter().filter(|related| !related.stack.is_empty());
    parts.extend(related.map(|it| format!("{}:\n{}", capitalized(&it.role), indented(&it.stack))));
    let cases = finding
        .case
        .iter()
        .filter(|case| !case.is_minimal || case.lines().iter().any(|it| shortened(it) != *it))
        .map(crate::TestCase::lines);
    parts.extend(cases.map(|lines| format!("The inputs in full:\n{}", indented(&lines))));
    if !finding.log.is_empty() {
        parts.push(format!(
            "Log:\n{}",
            indented(&Vec::from_iter(finding.log.lines().map(String::from)))
        ));
    }
    parts.retain(|part| !part.is_empty());
    parts.join("\n")
}
