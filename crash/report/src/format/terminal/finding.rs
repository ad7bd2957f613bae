//! One finding as text, in brief or in full.

use std::fmt::Display;

use crate::wording::{capitalized, shortened};
use crate::{Finding, Location, Role, Severity, Story, TestCase};

/// Its message, its places, its fix and its inputs.
pub(super) fn brief(finding: &Finding) -> String {
    let severity = finding.severity.name();
    let mut text = format!("{severity}: {}\n  {}\n", finding.id, finding.statement());
    for line in finding.story.iter().flat_map(Story::key_lines) {
        text += &format!("  {line}\n");
    }
    let loss = match finding.lost.first() {
        Some(lost) if finding.role == Role::LostOrLastStore => format!(": {}", lost.text()),
        _ => String::new(),
    };
    text += &place(finding.lead(), &finding.location, &loss, &finding.source);
    if finding.location.function.is_none() && !loss.is_empty() {
        text += &format!("  {}{loss}\n", finding.lead());
    }
    for related in &finding.related {
        text += &place(related.role.words(), &related.location, "", &related.source);
    }
    if let Some(fix) = finding.fix() {
        text += &format!("  fix: {fix}\n");
    }
    if let Some(case) = &finding.case
        && (finding.severity == Severity::Error || case.is_minimal)
    {
        text += &inputs(case);
    }
    if let Some(evidence) = finding.evidence() {
        text += &format!("  {evidence}\n");
    }
    text
}

/// All that is known of a finding.
pub fn explain(finding: &Finding) -> String {
    let mut parts = vec![brief(finding), finding.diff.clone()];
    if let Some(story) = finding.story.as_ref().filter(|story| !story.calls.is_empty()) {
        parts.push(format!("The calls on {{dir}}:\n{}", indented(story.timeline())));
    }
    for lost in &finding.lost {
        parts.push(format!("Lost: {}\n{}", lost.text(), indented(&lost.stack)));
    }
    let related = finding.related.iter().map(|related| (related.role, &related.stack));
    for (role, stack) in [(finding.role, &finding.stack)].into_iter().chain(related) {
        if !stack.is_empty() {
            parts.push(format!("{}:\n{}", capitalized(role.words()), indented(stack)));
        }
    }
    if let Some(case) = &finding.case {
        let mut lines = case.steps.iter().map(ToString::to_string);
        if !case.is_minimal || lines.any(|line| shortened(&line) != line) {
            parts.push(format!("The whole inputs:\n{}", indented(&case.steps)));
        }
    }
    if !finding.log.is_empty() {
        parts.push(format!("Log:\n{}", indented(finding.log.lines())));
    }
    parts.retain(|part| !part.is_empty());
    parts.join("\n")
}

/// Empty if the place is unknown.
fn place(role: &str, location: &Location, remark: &str, source: &str) -> String {
    let Some(place) = location.text() else { return String::new() };
    let mut text = format!("  {role} in {place}{remark}\n");
    if let Some(line) = location.line.filter(|_| !source.is_empty()) {
        text += &format!("  {line:6} | {source}\n");
    }
    text
}

fn inputs(case: &TestCase) -> String {
    let title = case.title().to_lowercase();
    let lines = Vec::from_iter(case.steps.iter().map(|step| shortened(&step.to_string())));
    match &lines[..] {
        [only] => format!("  {title}: {only}\n"),
        _ => format!("  {title}:\n{}", indented(&lines)),
    }
}

fn indented(lines: impl IntoIterator<Item = impl Display>) -> String {
    lines.into_iter().map(|line| format!("    {line}\n")).collect()
}
