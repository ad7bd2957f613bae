//! Figures: what each shows (`kinds`), and how it gets onto a page and into files (`draw`).

mod draw;
mod kinds;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use anyhow::Result;
pub(crate) use draw::font;
use draw::{Arrangement, Entry, Panel, Sheet, export};
pub use kinds::coverage_figure;

use crate::Inputs;
use crate::frame::Frame;
use crate::marks::Mark;
use crate::options::{FigureOptions, Kind, ONE_COLUMN, TWO_COLUMNS};
use crate::parameter::Parameter;
use crate::summary::Summary;

/// Panels with one title, legend and caption.
pub(crate) struct Figure {
    /// The stem of its files.
    pub(crate) name: String,
    pub(crate) title: String,
    pub(crate) caption: Vec<String>,
    /// Those of the whole figure. They are drawn even where the caption is not.
    marks: Vec<Mark>,
    legend: Vec<Entry>,
    panels: Vec<Panel>,
    arrangement: Arrangement,
    data: Frame,
    pub(crate) options: FigureOptions,
}

#[derive(Default)]
pub(crate) struct Figures {
    pub(crate) all: Vec<Figure>,
    pub(crate) warnings: Vec<String>,
}

impl Figures {
    pub(crate) fn new(
        inputs: &Inputs,
        everything: &Summary,
        wishes: &[FigureOptions],
    ) -> Result<Self> {
        let mut figures = Self::default();
        for options in wishes {
            let find = |key: &String| Parameter::find(&everything.data.parameters, key);
            let axes = options.role_keys().map(find).collect::<Result<Vec<_>>>()?;
            let summary = if axes.iter().any(|axis| axis.is_of_target) {
                Summary::with_axes(everything.data.clone(), &axes)?.select(&options.selection)?
            } else {
                everything.select(&options.selection)?
            };
            let before = figures.all.len();
            match options.kind {
                Kind::Efficiency | Kind::Latency => kinds::grids(&summary, options, &mut figures)?,
                Kind::Pareto => kinds::fronts(&summary, options, &mut figures)?,
                Kind::Power => {
                    kinds::runs_over_time(&summary, options, &mut figures)?;
                    kinds::recordings(&inputs.recordings, options, &mut figures)?;
                }
            }
            if let Some(name) = options.name.as_ref().filter(|_| figures.all.len() == before) {
                figures.warnings.push(format!(
                    "the figure {name} is left out: no run that it selects has its data"
                ));
            }
        }
        figures.warnings = crate::words::distinct(figures.warnings);
        Ok(figures)
    }

    fn push(&mut self, mut figure: Figure) {
        // Rounded durations and shortened names can coincide, and some file systems ignore case.
        let stem =
            pmbench_schema::text::file_name(&figure.name.replace(|c: char| !c.is_ascii(), "-"));
        let mut names = [stem.clone()].into_iter().chain((2..).map(|n| format!("{stem}-{n}")));
        let is_free =
            |name: &String| self.all.iter().all(|other| !other.name.eq_ignore_ascii_case(name));
        figure.name = names.find(is_free).unwrap_or(stem);
        if let Some(title) = &figure.options.title {
            figure.title.clone_from(title);
        }
        let outside: usize = figure.panels.iter().map(Panel::dots_outside).sum();
        if outside > 0 {
            figure
                .caption
                .push(format!("Outside the axes: {}.", crate::words::counted(outside, "point")));
        }
        let texts = figure.legend.iter().map(|entry| &entry.label).chain([&figure.title]);
        let texts = texts.chain(figure.panels.iter().filter_map(|panel| panel.heading.as_ref()));
        self.warnings.extend(texts.flat_map(|text| text.chars().find(|&c| !font::has(c)).map(|c| (text, c))).take(1).map(|(text, c)| {
            format!("the font of the figures lacks {c:?} of {text:?}, so PNG and PDF show a box; set `labels` in [report], or a `title`")
        }));
        self.all.push(figure);
    }
}

impl Figure {
    /// The extension and the contents of each file.
    pub(crate) fn render(&self) -> Result<[(&'static str, Vec<u8>); 4]> {
        let canvas = draw::lay_out(&self.sheet());
        let face = font::face(&canvas.characters())?;
        let svg = canvas.into_svg()?;
        let (png, pdf) = export::png_and_pdf(&svg)?;
        let svg = svg.replacen(">\n", &format!(">\n<style>{face}</style>\n"), 1);
        Ok([("png", png), ("pdf", pdf), ("svg", svg.into_bytes()), ("csv", self.data.csv()?)])
    }

    fn sheet(&self) -> Sheet<'_> {
        let has_title = self.options.has_caption || self.options.title.is_some();
        let mut sheet = self.bare_sheet(self.options.width);
        sheet.title = if has_title { &self.title } else { "" };
        if self.options.has_caption {
            sheet.caption = self.caption.join(" ");
        }
        sheet
    }

    fn bare_sheet(&self, width: f64) -> Sheet<'_> {
        Sheet {
            width,
            panel_height: self.options.height,
            title: "",
            legend: &self.legend,
            panels: &self.panels,
            arrangement: self.arrangement,
            caption: Vec::from_iter(self.marks.iter().map(|mark| mark.sentence())).join(" "),
        }
    }

    /// For the page, which has its own titles, captions and font: the SVG for a wide
    /// screen and, if it can be drawn, for a narrow one. Their characters go into `used`.
    pub(crate) fn for_screens(
        &self,
        used: &mut BTreeSet<char>,
    ) -> Result<(String, Option<String>)> {
        let mut svg = |width| {
            let canvas = draw::lay_out(&self.bare_sheet(width));
            used.extend(canvas.characters());
            canvas.into_svg()
        };
        let wide = svg(self.options.width.max(TWO_COLUMNS))?;
        Ok((wide, self.arrangement.fits(ONE_COLUMN).then(|| svg(ONE_COLUMN)).transpose()?))
    }
}
