//! One page that needs no script and no network.

use pmbench_schema::text::{count, escape};

use super::{ALLOWED, LEGEND, Report, power};
use crate::{Finding, Operation, TestResult, Verdict, diff};

/// For each test. `result.json` has them all.
const MAX_STATES: usize = 40;

pub(super) fn page(report: &Report) -> String {
    let name = escape(&report.name);
    let summary = report.summary();
    let class = if report.has_errors() || report.coverage().images == 0 { "bad" } else { "good" };
    let left_out = String::from_iter(
        summary[1..].iter().map(|it| format!("<li>{}</li>", escape(&it.replace('`', "")))),
    );
    let rows = String::from_iter(report.tests.iter().map(row));
    let legend =
        LEGEND.map(|(letter, meaning)| format!("<b>{letter}</b>&nbsp;{meaning}")).join(", ");
    let findings = String::from_iter(report.findings().map(finding));
    let findings = if findings.is_empty() { "<p>None.</p>\n".into() } else { findings };
    let tests = String::from_iter(report.tests.iter().map(test));
    let facts = report.facts.iter().chain(&report.details).map(|(name, value)| {
        match value.contains('\n') {
            true => format!("<dt>{name}</dt><dd><pre>{}</pre></dd>\n", escape(value)),
            false => format!("<dt>{name}</dt><dd>{}</dd>\n", escape(value)),
        }
    });
    format!(
        r##"<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{name}: crash tests</title>
<style>
{}</style>
<h1>Crash tests of {name}</h1>
<p class="faint">{}</p>
<nav><a href="#verdicts">Verdicts</a> <a href="#findings">Findings</a> <a href="#states">States</a> <a href="#setup">Set-up</a></nav>
<div class="summary {class}"><strong>{}</strong><ul>{left_out}</ul></div>
<h2 id="verdicts">Verdicts</h2>
<div class="scroll"><table>
<thead><tr><th>Test</th><th>Verdict</th><th class="number">Images</th><th>Operations</th></tr></thead>
<tbody>
{rows}</tbody></table></div>
<p class="faint">{legend}. {ALLOWED}</p>
<h2 id="findings">Findings</h2>
{findings}<h2 id="states">States</h2>
{tests}<h2 id="setup">Set-up</h2>
<dl>
{}</dl>
</html>
"##,
        include_str!("page.css"),
        escape(&report.heading()),
        escape(&summary[0]),
        String::from_iter(facts)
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
        badge(&test.cell(), !test.findings.is_empty()),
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
fn sentence(message: &str) -> String {
    let message = message.trim_end_matches('.');
    message.strip_prefix("operation ").map_or(message.into(), |rest| format!("Operation {rest}"))
}

fn finding(finding: &Finding) -> String {
    let id = escape(&finding.id);
    let location =
        finding.location.text().map(|text| format!(" In <code>{}</code>.", escape(&text)));
    let lost = finding.lost.iter().enumerate().map(|(at, lost)| {
        folded(&format!("Lost: {}", lost.text()), &lost.stack.join("\n"), at == 0)
    });
    let replay = finding.event.map(|event| {
        let confirmed = if finding.confirmed { " A clean guest has confirmed it." } else { "" };
        format!("<p class=\"faint\">The power fails before event {event}.{confirmed} In this folder: <code>pmbench crash replay . {id}</code></p>\n")
    });
    format!(
        "<section class=\"finding\" id=\"{id}\">\n<h3>{id}</h3>\n<p>{}.{}</p>\n{}{}{}{}{}</section>\n",
        escape(&sentence(&finding.message)),
        location.unwrap_or_default(),
        colored(&finding.diff),
        String::from_iter(lost),
        folded("No store is lost. The last one before the crash:", &finding.stack.join("\n"), true),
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
        badge(&test.cell(), !test.findings.is_empty()),
        count(test.states.len(), "state"),
        String::from_iter(operations),
        folded("Failure points that were sampled", &String::from_iter(sampled), false),
        String::from_iter(states),
        more.unwrap_or_default(),
        name = escape(&test.name)
    )
}
