//! The verdict on each test, and the states that its images recover to.

use maud::{Markup, html};
use pmbench_schema::text::count;

use super::listings::{colored_diff, folded};
use crate::summary::{ALLOWED, power};
use crate::{Operation, Report, StateText, Status, TestResult, Verdict, diff};

/// For each test. `result.json` has them all.
const MAX_STATES: usize = 40;
const NO_BREAK_SPACE: char = '\u{a0}';

pub(super) fn table(report: &Report) -> Markup {
    html! {
        @if report.kind.has_verdicts() {
            div.scroll {
                table {
                    thead {
                        tr { th { "Test" } th { "Verdict" } th.number { "Images" } th { "Operations" } }
                    }
                    tbody { @for test in &report.tests { (row(test)) } }
                }
            }
            p.faint {
                @for (index, (letter, meaning)) in report.legend().enumerate() {
                    @if index > 0 { ", " }
                    b { (letter) } (NO_BREAK_SPACE) (meaning)
                }
                ". " (ALLOWED)
            }
        }
    }
}

fn row(test: &TestResult) -> Markup {
    html! {
        tr {
            td { a href={ "#test-" (test.name) } { (test.name) } }
            td { (badge(test)) }
            td.number { (test.coverage.images) }
            td.wide {
                @for (index, operation) in test.operations.iter().enumerate() {
                    @if index > 0 { ", " }
                    (linked_to_finding(operation))
                }
                (test.reason)
            }
        }
    }
}

fn linked_to_finding(operation: &Operation) -> Markup {
    let text = html! { (operation.title()) (NO_BREAK_SPACE) (operation.letter()) };
    match operation.findings.first() {
        Some(id) => html! { a href={ "#" (id) } { (text) } },
        None => text,
    }
}

fn badge(test: &TestResult) -> Markup {
    let is_atomic = test.operations.iter().all(|operation| operation.verdict == Verdict::Atomic);
    let class = if test.is_broken() {
        "bad"
    } else if test.status == Status::Checked && is_atomic {
        "good"
    } else {
        "allowed"
    };
    html! { span.badge.(class) { (test.cell()) } }
}

pub(super) fn states(report: &Report) -> Markup {
    html! {
        @if report.kind.has_verdicts() {
            @for test in &report.tests { (states_of(test)) "\n" }
        }
    }
}

fn states_of(test: &TestResult) -> Markup {
    let sampled = test.coverage.sampled.iter().map(|point| {
        let all = power(point.log2_of_all);
        format!("event {}: {} of up to {all} images\n", point.event, point.images)
    });
    let left_out = test.states.len().saturating_sub(MAX_STATES);
    html! {
        details.test {
            summary {
                (test.name) " " (badge(test)) " " span.faint { (count(test.states.len(), "state")) }
            }
            ul id={ "test-" (test.name) } {
                @for operation in &test.operations {
                    li {
                        (operation.checkpoint) " " (operation.label) ": " (operation.verdict.name())
                        ", events " (operation.first_event) " to " (operation.last_event)
                        ". States: " (operation.state_names.join(", "))
                        ". Final: " (operation.final_state_names.join(", ")) "."
                    }
                }
            }
            (folded("Failure points at which only a sample was checked", &sampled.collect::<String>()))
            @for (index, state) in test.states.iter().enumerate().take(MAX_STATES) {
                (state_after(&test.states[..index], state))
            }
            @if left_out > 0 {
                p { "The test's result.json has " (count(left_out, "more state")) "." }
            }
        }
    }
}

/// As a diff from the last of the `earlier` states that loses nothing.
fn state_after(earlier: &[StateText], state: &StateText) -> Markup {
    html! {
        h4 {
            (state.name)
            @if !state.in_program_order { " " span.faint { "only if stores are lost or reordered" } }
        }
        @if let Some(before) = earlier.iter().rfind(|before| before.in_program_order) {
            (colored_diff(&diff((&before.name, &before.text), (&state.name, &state.text))))
        } @else {
            pre { (state.text) }
        }
    }
}
