//! Puts title, legend, panels, tag and caption onto a page. Every text is
//! measured, so nothing overlaps and the page grows to hold it.

use super::area::Area;
use super::canvas::{Anchor, Canvas, Depth, Pen, WHITE};
use super::font::Font;
use super::legend::{Entry, Legend};
use super::panel::{Panel, Placed};
use super::{LINE, SMALL};
use crate::options::LegendPlace;

const MARGIN: f64 = 3.0;
const TITLE_SIZE: f64 = 9.0;
const COLUMN_GAP: f64 = 10.0;
const ROW_GAP: f64 = 9.0;
/// With its share of the labels.
const MIN_PANEL_WIDTH: f64 = 108.0;
/// A taller figure leaves no room for its caption on a paper's page, so its panels get lower.
const MAX_HEIGHT: f64 = 540.0;
const MIN_PANEL_HEIGHT: f64 = 38.0;
/// The share of the width that a legend at the right may take.
const MAX_LEGEND_SHARE: f64 = 0.4;
const TAG_FRAME: Pen = Pen::solid(0x999999, 0.4);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::figure) enum Arrangement {
    /// This many columns, with a heading above each. A row shares its y axis, and a column its x axis.
    Matrix(usize),
    /// Each panel has its own y axis, and all share x.
    Metrics,
    /// Each panel has a heading and its own x axis, and all share y. Of equal x axes in a
    /// column, only the lowest has labels.
    Multiples,
}

pub(in crate::figure) struct Sheet<'a> {
    pub(in crate::figure) width: f64,
    pub(in crate::figure) panel_height: Option<f64>,
    pub(in crate::figure) font: &'a Font,
    pub(in crate::figure) title: &'a str,
    pub(in crate::figure) legend: Vec<Entry>,
    pub(in crate::figure) legend_place: LegendPlace,
    pub(in crate::figure) panels: &'a [Panel],
    pub(in crate::figure) arrangement: Arrangement,
    /// A few words in a frame, in the bottom right corner.
    pub(in crate::figure) tag: String,
    pub(in crate::figure) caption: String,
}

impl Arrangement {
    pub(in crate::figure) fn fits(self, width: f64) -> bool {
        !matches!(self, Self::Matrix(columns) if columns as f64 * MIN_PANEL_WIDTH > width)
    }

    fn columns(self, panels: usize, width: f64) -> usize {
        let most = match self {
            Self::Matrix(columns) => columns,
            Self::Metrics => (width / (1.8 * MIN_PANEL_WIDTH)) as usize,
            Self::Multiples => (width / MIN_PANEL_WIDTH) as usize,
        };
        // As few as need no further row, so that the last row is not nearly empty.
        panels.div_ceil(panels.div_ceil(most.max(1)).max(1)).max(1)
    }
}

/// A legend that has no room where it is asked for, or would cover data there, goes to the top.
pub(in crate::figure) fn lay_out<'a>(sheet: &Sheet<'a>) -> Canvas<'a> {
    let (mut canvas, is_legend_placed) = sheet.on_a_page(sheet.legend_place);
    if !is_legend_placed {
        (canvas, _) = sheet.on_a_page(LegendPlace::Top);
        canvas.has_moved_legend = true;
    }
    canvas
}

/// How the panels share the page.
#[derive(Clone, Copy)]
struct Grid {
    columns: usize,
    /// Of all panels with their labels.
    width: f64,
    panel_height: f64,
}

impl<'a> Sheet<'a> {
    /// The canvas, and whether the legend found its `place`.
    fn on_a_page(&self, place: LegendPlace) -> (Canvas<'a>, bool) {
        let mut width = self.width;
        if place == LegendPlace::Right && !self.legend.is_empty() {
            width -= self.legend_in_a_column().width + MARGIN;
        }
        let columns = self.arrangement.columns(self.panels.len(), width);
        let rows = self.panels.len().div_ceil(columns);
        let tallest = if rows > 2 { 92.0 } else { 140.0 };
        let usual_height = (0.46 * width / columns as f64).clamp(80.0, tallest);
        let mut grid =
            Grid { columns, width, panel_height: self.panel_height.unwrap_or(usual_height) };
        if width < self.width && !self.arrangement.fits(width) {
            return (Canvas::new(self.width, self.font), false);
        }

        let drawn = self.draw(grid, place);
        let excess = drawn.0.height - MAX_HEIGHT;
        if excess <= 0.0 || self.panel_height.is_some() {
            return drawn;
        }
        grid.panel_height = (usual_height - excess / rows as f64).floor().max(MIN_PANEL_HEIGHT);
        self.draw(grid, place)
    }

    fn draw(&self, grid: Grid, place: LegendPlace) -> (Canvas<'a>, bool) {
        let mut canvas = Canvas::new(self.width, self.font);
        canvas.height = MARGIN;
        paragraph(&mut canvas, self.title, TITLE_SIZE);
        if place == LegendPlace::Top {
            self.draw_legend_across(&mut canvas);
        }
        let areas = self.draw_panels(&mut canvas, grid);
        let mut is_legend_placed = true;
        match place {
            LegendPlace::Top | LegendPlace::None => {}
            _ if self.legend.is_empty() => {}
            LegendPlace::Bottom => {
                canvas.height += 2.0;
                self.draw_legend_across(&mut canvas);
            }
            LegendPlace::Right => {
                let (legend, top) = (self.legend_in_a_column(), areas[0].top - LINE / 2.0);
                legend.draw(&mut canvas, (grid.width, top));
                canvas.height = canvas.height.max(top + legend.height);
            }
            corner => is_legend_placed = self.draw_legend_inside(&mut canvas, &areas, corner),
        }
        self.draw_tag(&mut canvas);
        canvas.height += MARGIN;
        paragraph(&mut canvas, &self.caption, SMALL);
        (canvas, is_legend_placed)
    }

    fn legend_in_a_column(&self) -> Legend<'_> {
        Legend::in_columns(&self.legend, 1, MAX_LEGEND_SHARE * self.width, self.font)
    }

    fn draw_legend_across(&self, canvas: &mut Canvas) {
        let legend = Legend::across(&self.legend, self.width - 2.0 * MARGIN, self.font);
        legend.draw(canvas, (MARGIN, canvas.height));
        canvas.height += legend.height;
    }

    /// In the first of the panels' `areas` whose `corner` is free, if there is one.
    fn draw_legend_inside(&self, canvas: &mut Canvas, areas: &[Area], corner: LegendPlace) -> bool {
        use LegendPlace::{BottomLeft, TopLeft, TopRight};
        let legends =
            [1, 2, 3].map(|columns| Legend::in_columns(&self.legend, columns, f64::MAX, self.font));
        for panel in areas {
            let inside = panel.grown(-MARGIN);
            for legend in &legends {
                let Legend { width, height, .. } = *legend;
                let left = if matches!(corner, TopLeft | BottomLeft) {
                    inside.left
                } else {
                    inside.right() - width
                };
                let top = if matches!(corner, TopLeft | TopRight) {
                    inside.top
                } else {
                    inside.bottom() - height
                };
                let area = Area { left, top, width, height };
                if inside.encloses(area) && canvas.is_free(area.grown(1.5)) {
                    canvas.layer(Depth::Cover, None).fill(area.grown(1.0), WHITE);
                    legend.draw(canvas, (left, top));
                    return true;
                }
            }
        }
        false
    }

    /// Beside the last line of text if that leaves room, and else below it.
    fn draw_tag(&self, canvas: &mut Canvas) {
        let lines = self.font.wrap(&self.tag, SMALL, self.width - 4.0 * MARGIN);
        if lines.is_empty() {
            return;
        }
        let width = self.font.widest(&lines, SMALL) + 2.0 * MARGIN;
        let height = lines.len() as f64 * (LINE - 1.0);
        let mut area = Area {
            left: self.width - MARGIN - width,
            top: canvas.height + 1.0 - height,
            width,
            height,
        };
        if lines.len() > 1
            || !canvas.is_free(Area { left: area.left - 6.0, width: width + 6.0, ..area })
        {
            area.top = canvas.height + 1.5;
        }
        canvas.layer(Depth::Guides, None).line(area.outline(), TAG_FRAME);
        for (at, line) in lines.iter().enumerate() {
            let y = area.top + (at as f64 + 0.5) * (LINE - 1.0);
            canvas.text(line, (area.centre().0, y), SMALL, Anchor::Centre);
        }
        canvas.height = area.bottom();
    }

    /// Returns the area inside each panel's axes.
    fn draw_panels(&self, canvas: &mut Canvas, grid: Grid) -> Vec<Area> {
        let Grid { columns, panel_height: height, .. } = grid;
        let are_multiples = self.arrangement == Arrangement::Multiples;
        let has_x_labels = |at: usize| match self.panels.get(at + columns) {
            Some(below) => are_multiples && !below.x.has_same_ticks(&self.panels[at].x),
            None => true,
        };
        let placed = Vec::from_iter(self.panels.iter().enumerate().map(|(at, panel)| Placed {
            panel,
            font: self.font,
            has_heading: at < columns || are_multiples,
            has_x_labels: has_x_labels(at),
            has_y_labels: at.is_multiple_of(columns) || self.arrangement == Arrangement::Metrics,
        }));
        let room_left = |column: usize| {
            let panels = placed.iter().skip(column).step_by(columns);
            panels.map(|panel| panel.room_left(height)).fold(0.0, f64::max)
        };
        let rooms = Vec::from_iter((0..columns).map(room_left));
        // The last tick's label may stand out by half a gap.
        let taken = 2.0 * MARGIN + rooms.iter().sum::<f64>() + COLUMN_GAP * (columns as f64 - 0.5);
        let width = (grid.width - taken) / columns as f64;

        let mut areas = Vec::new();
        for row in placed.chunks(columns) {
            let most = |room: &dyn Fn(&Placed) -> f64| row.iter().map(room).fold(0.0, f64::max);
            let strip_height = most(&|panel| panel.strip_height(width, height));
            let top =
                canvas.height + ROW_GAP + most(&|panel| panel.heading_height(width)) + strip_height;
            let mut left = MARGIN;
            for (panel, &room) in row.iter().zip(&rooms) {
                let area = Area { left: left + room, top, width, height };
                panel.draw(canvas, area, room, strip_height);
                areas.push(area);
                left = area.right() + COLUMN_GAP;
            }
            canvas.height = top + height + most(&|panel| panel.room_below(width)).max(LINE / 2.5);
        }
        areas
    }
}

fn paragraph(canvas: &mut Canvas, text: &str, size: f64) {
    let (lines, step) = (canvas.font.wrap(text, size, canvas.width - 2.0 * MARGIN), size * 1.3);
    for line in &lines {
        canvas.text(line, (MARGIN, canvas.height + step / 2.0), size, Anchor::Left);
        canvas.height += step;
    }
    canvas.height += if lines.is_empty() { 0.0 } else { 4.0 };
}
