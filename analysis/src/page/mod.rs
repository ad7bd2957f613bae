//! `report.html`: one file that needs no network.

mod setup;

use std::collections::BTreeSet;

use anyhow::Result;

use pmbench_schema::text::escape;

use crate::figure::{Figure, font};
use crate::marks::Mark;
use crate::output::Texts;
use crate::summary::Summary;
use crate::table::format::html;
use crate::{Inputs, doubts};

/// More would make the page slow to open.
const MAX_FIGURES: usize = 36;
/// Whatever a name holds, it can load nothing and send nothing.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'; font-src data:; img-src data:";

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
        let sections = [
            ("Findings", self.findings()),
            ("Warnings", self.warnings()),
            ("Figures", self.figures(&mut characters)?),
            ("Tables", self.texts.tables.iter().map(html::render).collect()),
            ("Machine", setup::machines(sources)),
            ("Config", setup::configs(sources)),
        ];
        let (mut links, mut body) = (String::new(), String::new());
        for (title, contents) in sections.iter().filter(|(_, contents)| !contents.is_empty()) {
            let id = title.to_lowercase();
            links += &format!("<a href=\"#{id}\">{title}</a>\n");
            body += &format!("<section id=\"{id}\">\n<h2>{title}</h2>\n{contents}</section>\n");
        }
        let (name, marks, face) =
            (escape(&self.inputs.name()), self.marks(), font::face(&characters)?);
        let (style, script) = (include_str!("page.css"), include_str!("page.js"));
        Ok(format!(
            "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <meta http-equiv=\"Content-Security-Policy\" content=\"{POLICY}\">\n\
             <title>{name}: pmbench report</title>\n<link rel=\"icon\" href=\"data:,\">\n\
             <style>\n{face}\n{style}</style>\n</head>\n<body>\n\
             <header>\n<h1>{name}</h1>\n{marks}<nav>\n{links}</nav>\n</header>\n\
             <main>\n{body}</main>\n<script>\n{script}</script>\n</body>\n</html>\n"
        ))
    }

    /// Above everything, since they bear on every number below.
    fn marks(&self) -> String {
        let measured = || self.summary.points.iter().filter(|point| point.ok_runs() > 0);
        let sentence = |mark: Mark| match measured().filter(|point| point.has(mark)).count() {
            0 => None,
            count if count == measured().count() => Some(mark.sentence().to_owned()),
            _ => Some(format!("Some results are marked “{}”.", mark.word())),
        };
        let sentences = Vec::from_iter(Mark::ALL.into_iter().filter_map(sentence));
        if sentences.is_empty() {
            String::new()
        } else {
            format!("<p class=\"marks\">{}</p>\n", sentences.join(" "))
        }
    }

    fn findings(&self) -> String {
        match (&self.texts.findings[..], &self.inputs.sources[..]) {
            ([], []) => String::new(),
            ([], _) => "<p>No run gave a result to show.</p>\n".into(),
            (findings, _) => list(findings.iter().map(|finding| escape(finding))),
        }
    }

    fn warnings(&self) -> String {
        let mut items = doubts::failures(self.summary);
        for manifest in self.inputs.sources.iter().map(|source| &source.results.manifest) {
            items.extend(manifest.finished.is_none().then(|| {
                format!("the sweep {} is unfinished\n  next: go on with `--resume`", manifest.name)
            }));
            items.extend(
                manifest
                    .skipped
                    .iter()
                    .map(|skip| format!("skipped {}: {}", skip.name, skip.reason)),
            );
        }
        items.extend_from_slice(self.warnings);
        let item = |text: &String| escape(text).replace("\n  next: ", "<br><i>Next:</i> ");
        if items.is_empty() {
            "<p>None.</p>\n".into()
        } else {
            list(crate::words::distinct(&items).into_iter().map(item))
        }
    }

    fn figures(&self, characters: &mut BTreeSet<char>) -> Result<String> {
        // Of very many, the page shows some of each kind.
        let kinds = Vec::from_iter(self.figures.chunk_by(|a, b| {
            (a.options.kind, &a.options.name) == (b.options.kind, &b.options.name)
        }));
        let each = if self.figures.len() > MAX_FIGURES {
            (MAX_FIGURES / kinds.len()).max(1)
        } else {
            MAX_FIGURES
        };
        let (mut text, mut shown) = (String::new(), 0);
        for figure in kinds.iter().flat_map(|figures| figures.iter().take(each)) {
            let pictures = match figure.for_screens(characters)? {
                (wide, Some(narrow)) => {
                    format!("<div class=\"wide\">{wide}</div><div class=\"narrow\">{narrow}</div>")
                }
                (wide, None) => format!("<div class=\"scroll\" tabindex=\"0\">{wide}</div>"),
            };
            let (name, title, caption) =
                (&figure.name, escape(&figure.title), escape(&figure.caption.join(" ")));
            text += &format!(
                "<figure id=\"figure-{name}\">\n<h3>{} <span>{title}</span></h3>\n{pictures}\n\
                 <figcaption>{caption} <code>figures/{name}.pdf</code></figcaption>\n</figure>\n",
                figure.options.kind.heading()
            );
            shown += 1;
        }
        if shown < self.figures.len() {
            text += &format!(
                "<p>{} more are in <code>figures/</code>.</p>\n",
                self.figures.len() - shown
            );
        }
        Ok(text)
    }
}

/// Of items that are HTML already.
fn list(items: impl Iterator<Item = String>) -> String {
    format!("<ul>\n{}</ul>\n", String::from_iter(items.map(|item| format!("<li>{item}</li>\n"))))
}
