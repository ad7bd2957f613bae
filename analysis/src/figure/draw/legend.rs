//! The one legend of a figure.

use super::area::{Area, Position};
use super::canvas::{Anchor, Canvas, Depth, Hotspot};
use super::curve::Look;
use super::font::Font;
use super::panel::Panel;
use super::plot::{BAND, FRONT, HALO, level_pen};
use super::style::{Style, disc, draw_cross};
use super::{LINE, NORMAL};
use crate::words::Numbering;

const LINE_SWATCH: f64 = 24.0;
const BAR_SWATCH: f64 = 14.0;
const SWATCH_TO_NAME: f64 = 4.0;
const COLUMN_GAP: f64 = 10.0;
const MAX_COLUMNS: usize = 40;

#[derive(Clone)]
pub(in crate::figure) struct Entry {
    pub(in crate::figure) label: String,
    pub(in crate::figure) swatch: Swatch,
}

impl Entry {
    pub(in crate::figure) fn of_failed(label: &str) -> Self {
        Self { label: format!("{label} (failed)"), swatch: Swatch::Cross }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::figure) enum Swatch {
    Curve(Style, Look),
    /// For a series without any value.
    Cross,
    Band,
    /// With its place among the levels.
    Level(usize),
    Front,
}

/// Gives the levels of each name their own dashes, and returns their entries.
pub(in crate::figure) fn name_levels(panels: &mut [Panel]) -> Vec<Entry> {
    let mut names = Numbering::default();
    for Panel { x, y, .. } in panels {
        for level in y.levels.iter_mut().chain(&mut x.levels) {
            level.place = names.number_of(level.name.clone());
        }
    }
    let entry = |(place, label)| Entry { label, swatch: Swatch::Level(place) };
    names.into_items().into_iter().enumerate().map(entry).collect()
}

/// Entries in rows and columns.
pub(super) struct Legend<'a> {
    /// Each with the lines of its name, and its area from the legend's top left corner.
    placed: Vec<(&'a Entry, Vec<String>, Area)>,
    pub(super) width: f64,
    pub(super) height: f64,
}

impl<'a> Legend<'a> {
    /// In the fewest rows that fit into `room`. Each column is as wide as its longest name.
    pub(super) fn across(entries: &'a [Entry], room: f64, font: &Font) -> Self {
        let fitting = (2..=entries.len().min(MAX_COLUMNS)).rev().find(|&columns| {
            column_widths(entries, columns, font).iter().sum::<f64>() <= room + COLUMN_GAP
        });
        Self::in_columns(entries, fitting.unwrap_or(1), room, font)
    }

    /// A name that is wider than `room` is wrapped.
    pub(super) fn in_columns(entries: &'a [Entry], columns: usize, room: f64, font: &Font) -> Self {
        let widths = column_widths(entries, columns, font);
        let mut legend = Self { placed: Vec::new(), width: 0.0, height: 0.0 };
        for row in entries.chunks(columns) {
            let (mut left, top) = (0.0, legend.height);
            for (entry, column_width) in row.iter().zip(&widths) {
                let indent = entry.swatch.indent();
                let lines = font.wrap(&entry.label, NORMAL, room - indent);
                let width = indent + font.widest(&lines, NORMAL);
                let area = Area { left, top, width, height: lines.len().max(1) as f64 * LINE };
                legend.width = legend.width.max(area.right());
                legend.height = legend.height.max(area.bottom());
                legend.placed.push((entry, lines, area));
                left += column_width;
            }
        }
        legend
    }

    pub(super) fn draw(&self, canvas: &mut Canvas, (left, top): Position) {
        for (entry, lines, area) in &self.placed {
            let area = Area { left: left + area.left, top: top + area.top, ..*area };
            let middle = area.top + LINE / 2.0;
            entry.swatch.draw(canvas, (area.left, middle));
            for (at, line) in lines.iter().enumerate() {
                let start = (area.left + entry.swatch.indent(), middle + at as f64 * LINE);
                canvas.text(line, start, NORMAL, Anchor::Left);
            }
            if let Swatch::Curve(style, _) = entry.swatch {
                let (series, text) = (Some(style.place), entry.label.clone());
                canvas.switches.push(Hotspot { area, series, text });
            }
        }
    }
}

fn column_widths(entries: &[Entry], columns: usize, font: &Font) -> Vec<f64> {
    let mut widths = vec![0.0; columns];
    for (at, entry) in entries.iter().enumerate() {
        let needed = entry.swatch.indent() + font.width(&entry.label, NORMAL) + COLUMN_GAP;
        widths[at % columns] = needed.max(widths[at % columns]);
    }
    widths
}

impl Swatch {
    fn width(self) -> f64 {
        match self {
            Self::Curve(_, look) if look.is_of_bars() || look == Look::Scattered => BAR_SWATCH,
            Self::Cross | Self::Band => BAR_SWATCH,
            Self::Curve(..) | Self::Level(_) | Self::Front => LINE_SWATCH,
        }
    }

    fn indent(self) -> f64 {
        self.width() + SWATCH_TO_NAME
    }

    fn draw(self, canvas: &mut Canvas, (x, y): Position) {
        let (across, middle) = (vec![(x, y), (x + self.width(), y)], (x + self.width() / 2.0, y));
        let patch = Area::around(middle, self.width(), 7.5);
        let mut behind = canvas.layer(Depth::Legend, None);
        match self {
            Self::Curve(style, look) if look.is_of_bars() => style.draw_bar(&mut behind, patch),
            Self::Curve(style, look) => {
                if let Some(pen) = look.pen(style) {
                    behind.line(across, pen);
                }
                style.draw_marker(
                    &mut canvas.layer(Depth::Text, None),
                    middle,
                    look.marker_scale(),
                );
            }
            Self::Cross => draw_cross(&mut behind, middle, 2.2),
            Self::Band => behind.fill(patch, BAND),
            Self::Level(place) => behind.line(across, level_pen(place)),
            Self::Front => {
                behind.line(across, FRONT);
                behind.polygon(disc(middle, HALO), FRONT.colour);
            }
        }
    }
}
