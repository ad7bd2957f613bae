//! `report.html`: one file that needs no network.

mod setup;

use anyhow::Result;
use maud::{Markup, html};
use pmbench_page::{Section, with_code};
use pmbench_schema::Original;
use strum::IntoEnumIterator;

use crate::figure::{Figure, UsedGlyphs};
use crate::marks::Mark;
use crate::output::Texts;
use crate::summary::Summary;
use crate::table::format;
use crate::words::counted;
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
        let mut glyphs = UsedGlyphs::default();
        let (name, sources, doubts) = (self.inputs.name(), &self.inputs.sources, self.doubts());
        let main_figure = self.figures.first().map(|first| draw(first, &mut glyphs)).transpose()?;
        let other_figures = self.other_figures(&mut glyphs)?;
        let tables = html! { @for table in &self.texts.tables { (format::html::render(table)) } };
        let warnings_title = format!("Warnings ({})", doubts.len());
        let page = pmbench_page::Page {
            title: &format!("{name}: pmbench report"),
            heading: &name,
            subheading: self.marks(),
            summary: html! { div.lead { (self.headlines(doubts.len())) @if let Some(figure) = main_figure { (figure) } } },
            sections: vec![
                Section { id: "verdict", title: "Verdict", body: self.verdict() },
                Section { id: "findings", title: "All headlines", body: self.findings() },
                Section { id: "warnings", title: &warnings_title, body: warnings(&doubts) },
                Section { id: "figures", title: "More figures", body: other_figures },
                Section { id: "tables", title: "Tables", body: tables },
                Section { id: "machine", title: "Machine", body: setup::machines(sources) },
                Section { id: "config", title: "Config", body: setup::configs(sources) },
            ],
            are_sections_folded: true,
            style: &(glyphs.embedded()? + "\n" + include_str!("page.css")),
            script: Some(concat!(include_str!("page.js"), include_str!("figures.js"))),
        };
        Ok(page.render())
    }

    /// The warnings are folded away, so their number must not be.
    fn headlines(&self, warnings: usize) -> Markup {
        html! {
            ul #headlines {
                @for headline in &self.texts.headlines { li { (headline) } }
            }
            @if self.texts.headlines.is_empty() && !self.inputs.sources.is_empty() {
                p.notice { "No run gave a result to show." }
            }
            @if warnings > 0 {
                p.notice { "Before you rely on this, read " a href="#warnings" { (counted(warnings, "warning")) } "." }
            }
        }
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
        html! { @for sentences in &self.texts.verdicts { p { (with_code(&sentences.join(" "))) } } }
    }

    fn findings(&self) -> Markup {
        let findings = &self.texts.findings;
        html! { @if !findings.is_empty() { ul { @for finding in findings { li { (finding.text) } } } } }
    }

    /// The failures, what did not run, and the warnings.
    fn doubts(&self) -> Vec<String> {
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
        crate::words::distinct(items)
    }

    fn other_figures(&self, glyphs: &mut UsedGlyphs) -> Result<Markup> {
        // Of very many, the page shows some of each kind.
        let kinds = Vec::from_iter(self.figures.chunk_by(|a, b| {
            (a.options.kind, &a.options.name) == (b.options.kind, &b.options.name)
        }));
        let each = if self.figures.len() > MAX_FIGURES {
            (MAX_FIGURES / kinds.len()).max(1)
        } else {
            MAX_FIGURES
        };
        let shown = kinds.iter().flat_map(|figures| figures.iter().take(each)).skip(1);
        let shown = shown.map(|figure| draw(figure, glyphs)).collect::<Result<Vec<_>>>()?;
        let left_out = self.figures.len().saturating_sub(1 + shown.len());
        Ok(html! {
            @for figure in &shown { (figure) }
            @if left_out > 0 { p { (left_out) " more are in " code { "figures/" } "." } }
        })
    }
}

fn warnings(doubts: &[String]) -> Markup {
    html! {
        @if !doubts.is_empty() {
            ul {
                @for doubt in doubts {
                    li {
                        @for (index, part) in doubt.split(NEXT_STEP).enumerate() {
                            @if index > 0 { br; i { "Next:" } " " }
                            (with_code(part))
                        }
                    }
                }
            }
        }
    }
}

/// Adds the characters that the figure uses to `glyphs`, for the page to embed.
fn draw(figure: &Figure, glyphs: &mut UsedGlyphs) -> Result<Markup> {
    let (wide, narrow) = figure.for_screens(glyphs)?;
    Ok(html! {
        figure id={ "figure-" (figure.name) } {
            h3 { (figure.title) }
            @if let Some(narrow) = narrow {
                div.picture.wide { (wide) }
                div.picture.narrow { (narrow) }
            } @else {
                div.picture.scroll tabindex="0" { (wide) }
            }
            figcaption { (figure.caption.join(" ")) " " code { "figures/" (figure.name) ".pdf" } }
        }
    })
}
