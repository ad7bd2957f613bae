//! `report.html`: one page that needs no script and no network.

mod findings;
mod listings;
mod verdicts;

use base64::prelude::{BASE64_STANDARD, Engine};
use maud::{Markup, html};
use pmbench_page::{Page, Section, with_code};

use crate::{Kind, Report};

/// `figure` is a fuzzer's progress, as SVG.
pub(crate) fn page(report: &Report, figure: Option<&[u8]>) -> String {
    let activity = match report.kind {
        Kind::Run => "One run",
        Kind::Fuzz => "Fuzzing",
        Kind::FileSystem | Kind::Program => "Crash tests",
    };
    let page = Page {
        title: &format!("{}: crash tests", report.name),
        heading: &format!("{activity} of {}", report.name),
        subheading: html! { p.faint { (report.heading()) } },
        summary: summary(report),
        sections: vec![
            Section { id: "verdicts", title: "Verdicts", body: verdicts::table(report) },
            Section { id: "coverage", title: "Coverage", body: coverage(figure) },
            Section { id: "findings", title: "Findings", body: findings::all(report) },
            Section { id: "suppressed", title: "Suppressed", body: findings::suppressed(report) },
            Section { id: "states", title: "States", body: verdicts::states(report) },
            Section { id: "setup", title: "Set-up", body: setup(report) },
        ],
        are_sections_folded: false,
        style: include_str!("page.css"),
        script: None,
    };
    page.render()
}

fn summary(report: &Report) -> Markup {
    let has_checked_nothing = report.kind.has_verdicts() && report.coverage().images == 0;
    let class = if report.has_errors() || has_checked_nothing { "bad" } else { "good" };
    html! {
        div.summary.(class) {
            strong { (report.totals()) }
            ul { @for caveat in report.caveats() { li { (with_code(&caveat)) } } }
        }
    }
}

fn coverage(figure: Option<&[u8]>) -> Markup {
    html! {
        @if let Some(svg) = figure {
            img alt="PM paths over time"
                src={ "data:image/svg+xml;base64," (BASE64_STANDARD.encode(svg)) };
        }
    }
}

fn setup(report: &Report) -> Markup {
    html! {
        dl {
            @for (name, value) in report.facts.iter().chain(&report.details) {
                dt { (name) }
                dd { @if value.contains('\n') { pre { (value) } } @else { (value) } }
            }
        }
    }
}
