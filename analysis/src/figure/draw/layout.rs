//! Puts title, legend, panels and caption below each other. Every text is
//! measured, so nothing overlaps and the page grows to hold it.

use super::area::Area;
use super::canvas::{Anchor, Canvas};
use super::legend::{self, Entry};
use super::panel::{Labelled, Panel};
use super::{LINE, SMALL, font};

const MARGIN: f64 = 3.0;
const TITLE_SIZE: f64 = 9.0;
const COLUMN_GAP: f64 = 10.0;
const ROW_GAP: f64 = 9.0;
/// With its share of the labels.
const MIN_PANEL_WIDTH: f64 = 108.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::figure) enum Arrangement {
    /// This many columns, with a heading above each. A row shares its y axis, and a column its x axis.
    Matrix(usize),
    /// Each panel has its own y axis, and all share x.
    Metrics,
    /// Each panel has a heading and its own x axis, and all share y.
    Multiples,
}

pub(in crate::figure) struct Sheet<'a> {
    pub(in crate::figure) width: f64,
    pub(in crate::figure) panel_height: Option<f64>,
    pub(in crate::figure) title: &'a str,
    pub(in crate::figure) legend: &'a [Entry],
    pub(in crate::figure) panels: &'a [Panel],
    pub(in crate::figure) arrangement: Arrangement,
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

pub(in crate::figure) fn lay_out(sheet: &Sheet) -> Canvas {
    let mut canvas = Canvas::new(sheet.width);
    canvas.height = MARGIN;
    paragraph(&mut canvas, sheet.title, TITLE_SIZE);
    legend::draw(&mut canvas, sheet.legend, MARGIN);
    panels(&mut canvas, sheet);
    canvas.height += 3.0;
    paragraph(&mut canvas, &sheet.caption, SMALL);
    canvas
}

fn paragraph(canvas: &mut Canvas, text: &str, size: f64) {
    let (lines, step) = (font::wrap(text, size, canvas.width - 2.0 * MARGIN), size * 1.3);
    for line in &lines {
        canvas.text(line, (MARGIN, canvas.height + step / 2.0), size, Anchor::Left);
        canvas.height += step;
    }
    canvas.height += if lines.is_empty() { 0.0 } else { 4.0 };
}

fn panels(canvas: &mut Canvas, sheet: &Sheet) {
    let (count, arrangement) = (sheet.panels.len(), sheet.arrangement);
    let columns = arrangement.columns(count, sheet.width);
    let labelled = |at: usize| Labelled {
        heading: at < columns || arrangement == Arrangement::Multiples,
        x: at + columns >= count || arrangement == Arrangement::Multiples,
        y: at.is_multiple_of(columns) || arrangement == Arrangement::Metrics,
    };
    let placed =
        Vec::from_iter(sheet.panels.iter().enumerate().map(|(at, panel)| (panel, labelled(at))));
    let rough_width = sheet.width / columns as f64;
    let tallest = if count.div_ceil(columns) > 2 { 92.0 } else { 140.0 };
    let height = sheet.panel_height.unwrap_or((0.46 * rough_width).clamp(80.0, tallest));

    let room_left = |column: usize| {
        let rooms = placed
            .iter()
            .skip(column)
            .step_by(columns)
            .map(|(panel, labelled)| panel.room_left(*labelled, height));
        rooms.fold(0.0, f64::max)
    };
    let rooms: Vec<f64> = (0..columns).map(room_left).collect();
    // The last tick's label may stand out by half a gap.
    let taken = 2.0 * MARGIN + rooms.iter().sum::<f64>() + COLUMN_GAP * (columns as f64 - 0.5);
    let width = (sheet.width - taken) / columns as f64;

    for row in placed.chunks(columns) {
        let most = |room: fn(&Panel, Labelled, f64) -> f64| {
            row.iter().map(|(panel, labelled)| room(panel, *labelled, width)).fold(0.0, f64::max)
        };
        let (top, mut left) = (canvas.height + ROW_GAP + most(Panel::room_above), MARGIN);
        for ((panel, labelled), &room) in row.iter().zip(&rooms) {
            panel.draw(canvas, Area { left: left + room, top, width, height }, *labelled, room);
            left += room + width + COLUMN_GAP;
        }
        canvas.height = top + height + most(Panel::room_below).max(LINE / 3.0);
    }
}
