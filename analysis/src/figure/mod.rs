//! Figures: what each shows (`kinds`), and how it gets onto a page and into files (`draw`).

mod draw;
mod kinds;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use anyhow::Result;
use draw::{Arrangement, Entry, Panel, Sheet, Swatch, export, svg};
pub(crate) use draw::{Font, UsedGlyphs};
use kinds::View;
pub use kinds::{Covered, coverage_figure};
use maud::Markup;

use crate::frame::Frame;
use crate::marks::Marks;
use crate::options::{FigureOptions, Kind, LegendPlace, ONE_COLUMN, TWO_COLUMNS};
use crate::parameter::Parameter;
use crate::summary::Summary;
use crate::words::{counted, distinct};
use crate::{Inputs, Options};

/// What the columns of acmart, the lowest of the usual ones, hold above a caption, in points.
const PAGE_HEIGHT: f64 = 610.0;

/// Panels with one title, legend and caption.
pub(crate) struct Figure {
    /// The stem of its files.
    pub(crate) name: String,
    pub(crate) title: String,
    pub(crate) caption: Vec<String>,
    /// Those of the whole figure. They are drawn as a tag, even where the caption is not.
    marks: Marks,
    legend: Vec<Entry>,
    /// Then the legend needs them only on the page, where it switches them.
    are_series_named_on_axis: bool,
    panels: Vec<Panel>,
    arrangement: Arrangement,
    data: Frame,
    font: Font,
    pub(crate) options: FigureOptions,
}

#[derive(Default)]
pub(crate) struct Figures {
    pub(crate) all: Vec<Figure>,
    pub(crate) warnings: Vec<String>,
}

impl Options {
    /// Whether each font file can be read and embedded. A guest has none of the host's files.
    pub fn check_fonts(&self) -> Result<()> {
        for choice in distinct(self.figures.iter().map(|figure| &figure.looks.font)) {
            Font::load(choice)?;
        }
        Ok(())
    }
}

impl Figures {
    pub(crate) fn new(
        inputs: &Inputs,
        everything: &Summary,
        wishes: &[FigureOptions],
    ) -> Result<Self> {
        let mut figures = Self::default();
        let mut fonts = HashMap::new();
        for options in wishes {
            let before = figures.all.len();
            figures.add(inputs, everything, options)?;
            if let Some(name) = options.name.as_ref().filter(|_| figures.all.len() == before) {
                figures.warnings.push(format!(
                    "the figure {name} is left out, since none of its runs has the data for it; \
                     check its `only` and `metrics` (the costs of operations are `cpu_us_per_op` \
                     and `energy_uj_per_op`)"
                ));
            }
            // Stored results may name a font file of another machine, and must still draw.
            let font = fonts.entry(&options.looks.font).or_insert_with(|| {
                Font::load(&options.looks.font).unwrap_or_else(|error| {
                    figures
                        .warnings
                        .push(format!("{error:#}. The figures are drawn in serif instead"));
                    Font::serif()
                })
            });
            for figure in &mut figures.all[before..] {
                figure.font = font.clone();
                figures.warnings.extend(figure.flaws());
            }
        }
        figures.warnings = distinct(figures.warnings);
        Ok(figures)
    }

    fn add(
        &mut self,
        inputs: &Inputs,
        everything: &Summary,
        options: &FigureOptions,
    ) -> Result<()> {
        let find = |key: &String| Parameter::find(&everything.data.parameters, key);
        let axes = options.role_keys().map(find).collect::<Result<Vec<_>>>()?;
        let regrouped = match axes.iter().any(|axis| axis.is_of_target) {
            true => &Summary::with_axes(everything.data.clone(), &axes)?,
            false => everything,
        };
        let summary = regrouped.select(&options.selection)?;
        let view = View::new(options, everything, regrouped, &mut self.warnings)?;
        match options.kind {
            Kind::Efficiency | Kind::Bars | Kind::Latency => kinds::grids(&summary, &view, self),
            Kind::Breakdown => kinds::breakdowns(&summary, &view, self),
            Kind::Pareto => kinds::fronts(&summary, &view, self),
            Kind::Curve => kinds::load_curves(&summary, &view, self),
            Kind::Cdf => kinds::distributions(&summary, &view, self),
            Kind::Power => {
                kinds::runs_over_time(&summary, options, self)?;
                kinds::recordings(&inputs.recordings, options, self)
            }
        }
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
        figure.legend.extend(draw::name_levels(&mut figure.panels));
        let outside: usize = figure.panels.iter().map(Panel::dots_outside).sum();
        if outside > 0 {
            figure.caption.push(format!("Outside the axes: {}.", counted(outside, "point")));
        }
        self.all.push(figure);
    }
}

impl Figure {
    /// Its name, title, caption, marks and legend are the caller's to fill in.
    fn new(
        panels: Vec<Panel>,
        arrangement: Arrangement,
        data: Frame,
        options: &FigureOptions,
    ) -> Self {
        Self {
            name: String::new(),
            title: String::new(),
            caption: Vec::new(),
            marks: Marks::new(),
            legend: Vec::new(),
            are_series_named_on_axis: false,
            panels,
            arrangement,
            data,
            font: Font::sans(),
            options: options.clone(),
        }
    }

    /// A warning for each thing that cannot be drawn as it was asked for.
    fn flaws(&self) -> Vec<String> {
        let mut texts = Vec::from_iter(self.legend.iter().map(|entry| &entry.label));
        texts.push(&self.title);
        texts.extend(self.panels.iter().flat_map(Panel::names));
        let lacking = texts.iter().find_map(|text| {
            let character = text.chars().find(|&c| !c.is_control() && !self.font.has(c))?;
            Some(format!(
                "the font of the figures lacks {character:?} of {text:?}, so PNG and PDF show a box; \
                 set `font` to a file that has it, or set `labels` in [report], or a `title`"
            ))
        });
        let mut flaws = Vec::from_iter(lacking);
        let must_fit_page = self.options.is_asked() && self.options.height.is_none();
        let may_move_legend =
            self.options.looks.legend.is_some_and(|place| place != LegendPlace::Top);
        // A layout is slow, and a report can have dozens of figures that nobody has shaped.
        if !must_fit_page && !may_move_legend {
            return flaws;
        }

        let canvas = draw::lay_out(&self.sheet());
        if must_fit_page && canvas.height > PAGE_HEIGHT {
            flaws.push(format!(
                "the figure {} is {:.1} in high, which a paper's page does not hold; make it wider, \
                 or give it fewer `targets` or `metrics`, shorter `labels`, or `caption = false`",
                self.name,
                canvas.height / 72.0
            ));
        }
        if canvas.has_moved_legend {
            flaws.push(format!(
                "the legend of {} is at the top, since it has no room where `legend` puts it, or \
                 would cover data; choose another place, or make room with `max` or `width`",
                self.name
            ));
        }
        flaws
    }

    /// The extension and the contents of each file.
    pub(crate) fn render(&self) -> Result<[(&'static str, Vec<u8>); 4]> {
        let svg = svg::file(&draw::lay_out(&self.sheet()))?;
        let (png, pdf) = export::png_and_pdf(&svg, &self.font)?;
        Ok([("png", png), ("pdf", pdf), ("svg", svg.into_bytes()), ("csv", self.data.csv()?)])
    }

    /// For paper.
    fn sheet(&self) -> Sheet<'_> {
        let FigureOptions { has_caption, title, looks, width, .. } = &self.options;
        let mut sheet = self.bare_sheet(*width, looks.legend.unwrap_or_default());
        if *has_caption || title.is_some() {
            sheet.title = &self.title;
        }
        if *has_caption {
            sheet.caption = self.caption.join(" ");
        }
        if self.are_series_named_on_axis && looks.legend.is_none() {
            sheet.legend.retain(|entry| !matches!(entry.swatch, Swatch::Curve(..)));
        }
        sheet
    }

    fn bare_sheet(&self, width: f64, legend_place: LegendPlace) -> Sheet<'_> {
        Sheet {
            width,
            panel_height: self.options.height,
            font: &self.font,
            title: "",
            legend: self.legend.clone(),
            legend_place,
            panels: &self.panels,
            arrangement: self.arrangement,
            tag: Vec::from_iter(self.marks.iter().map(|mark| mark.tag())).join(", "),
            caption: String::new(),
        }
    }

    /// For the page, which has its own titles and captions, and always a legend: the SVG for a wide
    /// screen and, if it can be drawn, for a narrow one. Their characters go into `glyphs`.
    pub(crate) fn for_screens(&self, glyphs: &mut UsedGlyphs) -> Result<(Markup, Option<Markup>)> {
        let mut element =
            |width| svg::element(&draw::lay_out(&self.bare_sheet(width, LegendPlace::Top)), glyphs);
        let wide = element(self.options.width.max(TWO_COLUMNS))?;
        let narrow = self.arrangement.fits(ONE_COLUMN).then(|| element(ONE_COLUMN));
        Ok((wide, narrow.transpose()?))
    }
}
