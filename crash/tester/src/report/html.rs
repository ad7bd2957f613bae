//! One page that needs no script and no network.

use base64::prelude::{BASE64_STANDARD, Engine};
use pmbench_schema::text::{count, escape};

use super::terminal::capitalized;
use super::{ALLOWED, Kind, LEGEND, Report, power};
use crate::{Finding, Location, Operation, TestResult, Verdict, diff};

/// For each test. `result.json` has them all.
const MAX_STATES: usize = 40;

pub(super) fn page(report: &Report, figure: Option<&[u8]>) -> String {
    let name = escape(&report.name);
    let summary = report.summary();
    let has_verdicts = report.kind.has_verdicts();
    let class = if report.has_errors() || (has_verdicts && report.coverage().images == 0) {
        "bad"
    } else {
        "good"
    };
    let left_out = String::from_iter(
        summary[1..].iter().map(|it| format!("<li>{}</li>", escape(&it.replace('`', "")))),
    );
    let rows = String::from_iter(report.tests.iter().map(row));
    let legend = report.legend().map(|(letter, meaning)| format!("<b>{letter}</b>&nbsp;{meaning}"));
    let verdicts = format!(
        r#"<div class="scroll"><table>
<thead><tr><th>Test</th><th>Verdict</th><th class="number">Images</th><th>Operations</th></tr></thead>
<tbody>
{rows}</tbody></table></div>
<p class="faint">{}. {ALLOWED}</p>
"#,
        Vec::from_iter(legend).join(", ")
    );
    let mut findings = Vec::from_iter(report.findings());
    findings.sort_by_key(|finding| finding.severity);
    let findings = String::from_iter(findings.into_iter().map(|it| finding(it, report.kind)));
    let suppressed = report.suppressed.iter().map(|it| {
        format!("<li><code>{}</code>: {}</li>\n", escape(&it.id), escape(&it.statement()))
    });
    let facts = report.facts.iter().chain(&report.details).map(|(name, value)| {
        let name = escape(name);
        match value.contains('\n') {
            true => format!("<dt>{name}</dt><dd><pre>{}</pre></dd>\n", escape(value)),
            false => format!("<dt>{name}</dt><dd>{}</dd>\n", escape(value)),
        }
    });
    let sections = [
        ("verdicts", "Verdicts", has_verdicts.then_some(verdicts)),
        (
            "coverage",
            "Coverage",
            figure.map(|svg| {
                format!(
                    "<img alt=\"PM paths over time\" src=\"data:image/svg+xml;base64,{}\">\n",
                    BASE64_STANDARD.encode(svg)
                )
            }),
        ),
        (
            "findings",
            "Findings",
            Some(if findings.is_empty() { "<p>None.</p>\n".into() } else { findings }),
        ),
        (
            "suppressed",
            "Suppressed",
            (!report.suppressed.is_empty())
                .then(|| format!("<ul>\n{}</ul>\n", String::from_iter(suppressed))),
        ),
        ("states", "States", has_verdicts.then(|| report.tests.iter().map(test).collect())),
        ("setup", "Set-up", Some(format!("<dl>\n{}</dl>\n", String::from_iter(facts)))),
    ];
    let sections = Vec::from_iter(
        sections.into_iter().filter_map(|(id, title, body)| Some((id, title, body?))),
    );
    let links = Vec::from_iter(
        sections.iter().map(|(id, title, _)| format!("<a href=\"#{id}\">{title}</a>")),
    );
    let bodies =
        sections.iter().map(|(id, title, body)| format!("<h2 id=\"{id}\">{title}</h2>\n{body}"));
    format!(
        r##"<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:; font-src data:">
<title>{name}: crash tests</title>
<style>
{}</style>
<h1>{} of {name}</h1>
<p class="faint">{}</p>
<nav>{}</nav>
<div class="summary {class}"><strong>{}</strong><ul>{left_out}</ul></div>
{}</html>
"##,
        include_str!("page.css"),
        match report.kind {
            Kind::Run => "One run",
            Kind::Fuzz => "Fuzzing",
            _ => "Crash tests",
        },
        escape(&report.heading()),
        links.join(" "),
        escape(&summary[0]),
        String::from_iter(bodies)
    )
}

fn badge(text: &str, is_broken: bool) -> String {
    let class = if is_broken {
        "bad"
    } else if text == LEGEND[Verdict::Atomic as usize].0 {
        "good"
    } else {
        "allowed"
    };
    format!("<span class=\"badge {class}\">{text}</span>")
}

fn row(test: &TestResult) -> String {
    let operation = |operation: &Operation| {
        let text = format!("{}&nbsp;{}", escape(&operation.title()), operation.letter());
        operation
            .findings
            .first()
            .map_or(text.clone(), |id| format!("<a href=\"#{}\">{text}</a>", escape(id)))
    };
    format!(
        "<tr><td><a href=\"#test-{name}\">{name}</a></td><td>{}</td><td class=\"number\">{}</td><td class=\"wide\">{}{}</td></tr>\n",
        badge(&test.cell(), test.is_broken()),
        test.coverage.images,
        Vec::from_iter(test.operations.iter().map(operation)).join(", "),
        escape(&test.reason),
        name = escape(&test.name)
    )
}

fn folded(title: &str, text: &str, is_open: bool) -> String {
    let open = if is_open { " open" } else { "" };
    match text.is_empty() {
        true => String::new(),
        false => format!(
            "<details{open}><summary>{}</summary><pre>{}</pre></details>\n",
            escape(title),
            escape(text)
        ),
    }
}

fn colored(diff: &str) -> String {
    let line = |line: &str| {
        let class = match line.as_bytes() {
            [b'-', b'-', b'-', ..] | [b'+', b'+', b'+', ..] | [b'@', ..] => "faint",
            [b'-', ..] => "old",
            [b'+', ..] => "new",
            _ => "",
        };
        format!("<span class=\"{class}\">{}</span>", escape(line))
    };
    match diff.is_empty() {
        true => String::new(),
        false => {
            format!("<pre class=\"diff\">{}</pre>\n", String::from_iter(diff.lines().map(line)))
        }
    }
}

/// Unless it starts with the name of a test.
fn sentence(finding: &Finding) -> String {
    let message = finding.statement().trim_end_matches('.').to_owned();
    if message.starts_with(&finding.test) { message } else { capitalized(&message) }
}

/// Its sentence, its line of source, and its stack.
fn place(role: &str, location: &Location, source: &str, stack: &[String]) -> String {
    let Some(text) = location.text() else { return String::new() };
    let line = location.line.filter(|_| !source.is_empty());
    format!(
        "<p>{} in <code>{}</code></p>\n{}{}",
        escape(&capitalized(role)),
        escape(&text),
        line.map(|line| format!(
            "<pre><span class=\"faint\">{line}</span>  {}</pre>\n",
            escape(source)
        ))
        .unwrap_or_default(),
        folded("Stack", &stack.join("\n"), false)
    )
}

fn finding(finding: &Finding, kind: Kind) -> String {
    let (id, severity) = (escape(&finding.id), finding.severity.name());
    let related =
        finding.related.iter().map(|it| place(&it.role, &it.location, &it.source, &it.stack));
    let lost = finding.lost.iter().enumerate().map(|(at, lost)| {
        folded(&format!("Lost: {}", lost.text()), &lost.stack.join("\n"), at == 0)
    });
    let fix = Some(&finding.fix).filter(|fix| !fix.is_empty());
    let case =
        finding.case.as_ref().map(|case| folded(case.title(), &case.lines().join("\n"), true));
    let failure = finding.event.map(|event| {
        let confirmed = match (finding.confirmed, kind) {
            (false, _) => "",
            (true, Kind::FileSystem) => " A clean guest has confirmed it.",
            (true, _) => " A second recovery has confirmed it.",
        };
        format!(
            "{} The power fails before event {event}.{confirmed} ",
            finding.evidence().unwrap_or_default()
        )
    });
    let replay = (failure.is_some() || case.is_some()).then(|| {
        let id = escape(&shlex::try_quote(&finding.id).unwrap_or_default());
        format!(
            "{}<p class=\"faint\">{}In this folder: <code>pmbench crash replay . {id}</code></p>\n",
            case.unwrap_or_default(),
            failure.unwrap_or_default()
        )
    });
    format!(
        "<section class=\"finding {severity}\" id=\"{id}\">\n<h3>{id} <span class=\"faint\">{severity}</span></h3>\n<p>{}.</p>\n{}{}{}{}{}{}{}</section>\n",
        escape(&sentence(finding)),
        place(finding.lead(), &finding.location, &finding.source, &finding.stack),
        String::from_iter(related),
        fix.map(|fix| format!("<p><b>Fix:</b> {}.</p>\n", escape(fix))).unwrap_or_default(),
        colored(&finding.diff),
        String::from_iter(lost),
        folded("Log", &finding.log, false),
        replay.unwrap_or_default()
    )
}

fn test(test: &TestResult) -> String {
    let operations = test.operations.iter().map(|it| {
        format!(
            "<li>{} {}: {}, events {} to {}. States: {}. Final: {}.</li>",
            it.checkpoint,
            escape(&it.label),
            it.verdict.name(),
            it.first_event,
            it.last_event,
            escape(&it.state_names.join(", ")),
            escape(&it.final_state_names.join(", "))
        )
    });
    let sampled = test.coverage.sampled.iter().map(|it| {
        format!("event {}: {} of up to {} images\n", it.event, it.images, power(it.log2_of_all))
    });
    let states = test.states.iter().take(MAX_STATES).enumerate().map(|(at, state)| {
        let before = test.states[..at].iter().rfind(|before| before.in_program_order);
        let body = match before {
            Some(before) => {
                colored(&diff((&before.name, &before.text), (&state.name, &state.text)))
            }
            None => format!("<pre>{}</pre>\n", escape(&state.text)),
        };
        let origin = if state.in_program_order {
            ""
        } else {
            " <span class=\"faint\">only if stores are lost or reordered</span>"
        };
        format!("<h4>{}{origin}</h4>\n{body}", escape(&state.name))
    });
    let more = test.states.len().saturating_sub(MAX_STATES);
    let more = (more > 0)
        .then(|| format!("<p>The test's result.json has {}.</p>", count(more, "more state")));
    format!(
        "<details class=\"test\"><summary>{name} {} <span class=\"faint\">{}</span></summary>\n<ul id=\"test-{name}\">{}</ul>\n{}{}{}</details>\n",
        badge(&test.cell(), test.is_broken()),
        count(test.states.len(), "state"),
        String::from_iter(operations),
        folded("Failure points that were sampled", &String::from_iter(sampled), false),
        String::from_iter(states),
        more.unwrap_or_default(),
        name = escape(&test.name)
    )
}
