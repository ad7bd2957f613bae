//! `report.html`: one file that needs no network.

mod setup;

use std::collections::BTreeSet;

use anyhow::Result;
use maud::{Markup, PreEscaped, html};
use pmbench_page::Section;
use pmbench_schema::Original;
use strum::IntoEnumIterator;

use crate::figure::{Figure, font};
use crate::marks::Mark;
use crate::output::Texts;
use crate::summary::Summary;
use crate::table::format;
use crate::{Inputs, doubts};

/// More would make the page slow to open.
const MAX_FIGURES: usize = 36;
/// Within a warning, this starts the advice.
const NEXT_STEP: &str = "\n  next: ";

pub(crate) struct Page<'a> {
    pub(crate) inputs: &'a Inputs,
    pub(crate) summary: &'a Summary<'a>,
    pub(crate) texts: &'a Texts,
    pub(crate) figures: &'a [Figure],
    pub(crate) warnings: &'a [String],
}

impl Page<'_> {
    pub(crate) fn render(&self) -> Result<String> {
        let mut characters = BTreeSet::new();
        let sources = &self.inputs.sources;
        let figures = self.figures(&mut characters)?;
        let tables = html! { @for table in &self.texts.tables { (format::html::render(table)) } };
        let name = self.inputs.name();
        let page = pmbench_page::Page {
            title: &format!("{name}: pmbench report"),
            heading: &name,
            subheading: self.marks(),
            summary: Markup::default(),
            sections: vec![
                Section { id: "verdict", title: "Verdict", body: self.verdict() },
                Section { id: "findings", title: "Findings", body: self.findings() },
                Section { id: "warnings", title: "Warnings", body: self.warnings() },
                Section { id: "figures", title: "Figures", body: figures },
                Section { id: "tables", title: "Tables", body: tables },
                Section { id: "machine", title: "Machine", body: setup::machines(sources) },
                Section { id: "config", title: "Config", body: setup::configs(sources) },
            ],
            style: &(font::face(&characters)? + "\n" + include_str!("page.css")),
            script: Some(include_str!("page.js")),
        };
        Ok(page.render())
    }

    /// Above everything, since they bear on every number below.
    fn marks(&self) -> Markup {
        let measured = || self.summary.points.iter().filter(|point| point.ok_runs() > 0);
        let sentence = |mark: Mark| match measured().filter(|point| point.has(mark)).count() {
            0 => None,
            count if count == measured().count() => Some(mark.sentence().to_owned()),
            _ => Some(format!("Some results are marked “{}”.", mark.word())),
        };
        let sentences = Vec::from_iter(Mark::iter().filter_map(sentence));
        html! { @if !sentences.is_empty() { p.marks { (sentences.join(" ")) } } }
    }

    fn verdict(&self) -> Markup {
        html! { @for sentences in &self.texts.verdicts { p { (sentences.join(" ")) } } }
    }

    fn findings(&self) -> Markup {
        match (&self.texts.findings[..], &self.inputs.sources[..]) {
            ([], []) => Markup::default(),
            ([], _) => html! { p { "No run gave a result to show." } },
            (findings, _) => html! { ul { @for finding in findings { li { (finding) } } } },
        }
    }

    fn warnings(&self) -> Markup {
        let mut items = doubts::failures(self.summary);
        for manifest in self.inputs.sources.iter().map(|source| &source.results.manifest) {
            items.extend(manifest.finished.is_none().then(|| {
                format!("the sweep {} is unfinished{NEXT_STEP}go on with `--resume`", manifest.name)
            }));
            if let Some(Original { name, missing, .. }) = &manifest.stands_in_for {
                items.extend(missing.iter().map(|reason| format!("{name} did not run: {reason}")));
            }
            items.extend(
                manifest
                    .skipped
                    .iter()
                    .map(|skip| format!("skipped {}: {}", skip.name, skip.reason)),
            );
        }
        items.extend_from_slice(self.warnings);
        if items.is_empty() {
            return html! { p { "None." } };
        }
        html! {
            ul {
                @for item in crate::words::distinct(&items) {
                    li {
                        @for (index, part) in item.split(NEXT_STEP).enumerate() {
                            @if index > 0 { br; i { "Next:" } " " }
                            (part)
                        }
                    }
                }
            }
        }
    }

    fn figures(&self, characters: &mut BTreeSet<char>) -> Result<Markup> {
        // Of very many, the page shows some of each kind.
        let kinds = Vec::from_iter(self.figures.chunk_by(|a, b| {
            (a.options.kind, &a.options.name) == (b.options.kind, &b.options.name)
        }));
        let each = if self.figures.len() > MAX_FIGURES {
            (MAX_FIGURES / kinds.len()).max(1)
        } else {
            MAX_FIGURES
        };
        let shown = kinds.iter().flat_map(|figures| figures.iter().take(each));
        let shown = shown.map(|figure| draw(figure, characters)).collect::<Result<Vec<_>>>()?;
        let left_out = self.figures.len() - shown.len();
        Ok(html! {
            @for figure in &shown { (figure) }
            @if left_out > 0 { p { (left_out) " more are in " code { "figures/" } "." } }
        })
    }
}

/// Adds the characters that the figure uses, for the font to embed.
fn draw(figure: &Figure, characters: &mut BTreeSet<char>) -> Result<Markup> {
    // The writer of the SVG has escaped its text.
    let (wide, narrow) = figure.for_screens(characters)?;
    Ok(html! {
        figure id={ "figure-" (figure.name) } {
            h3 { (figure.options.kind.heading()) " " span { (figure.title) } }
            @if let Some(narrow) = narrow {
                div.wide { (PreEscaped(wide)) }
                div.narrow { (PreEscaped(narrow)) }
            } @else {
                div.scroll tabindex="0" { (PreEscaped(wide)) }
            }
            figcaption { (figure.caption.join(" ")) " " code { "figures/" (figure.name) ".pdf" } }
        }
    })
}
