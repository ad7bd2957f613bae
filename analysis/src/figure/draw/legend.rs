//! The one legend of a figure.

use super::area::Position;
use super::canvas::{Anchor, Canvas};
use super::plot::{BAND, FRONT, HALO, LEVEL, Look};
use super::style::{Style, disc};
use super::{LINE, NORMAL, font};

const SWATCH: f64 = 24.0;
const INDENT: f64 = SWATCH + 4.0;
const GAP: f64 = 10.0;

pub(in crate::figure) struct Entry {
    pub(in crate::figure) label: String,
    pub(in crate::figure) swatch: Swatch,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::figure) enum Swatch {
    Curve(Style, Look),
    Band,
    Level,
    Front,
}

/// In the most columns that fit, each as wide as its longest name.
pub(super) fn draw(canvas: &mut Canvas, entries: &[Entry], margin: f64) {
    let room = canvas.width - 2.0 * margin;
    let needs = Vec::from_iter(
        entries.iter().map(|entry| INDENT + font::width(&entry.label, NORMAL) + GAP),
    );
    let widths = |columns: usize| {
        Vec::from_iter(
            (0..columns)
                .map(|at| needs.iter().skip(at).step_by(columns).copied().fold(0.0, f64::max)),
        )
    };
    let fitting = (2..=entries.len().min(40))
        .rev()
        .map(widths)
        .find(|widths| widths.iter().sum::<f64>() <= room + GAP);
    let widths = fitting.unwrap_or(vec![room]);

    for row in entries.chunks(widths.len()) {
        let (mut x, y, mut lines) = (margin, canvas.height + LINE / 2.0, 1);
        for (entry, width) in row.iter().zip(&widths) {
            entry.swatch.draw(canvas, (x, y));
            for (line, text) in font::wrap(&entry.label, NORMAL, room - INDENT).iter().enumerate() {
                canvas.text(text, (x + INDENT, y + line as f64 * LINE), NORMAL, Anchor::Left);
                lines = lines.max(line + 1);
            }
            x += width;
        }
        canvas.height += lines as f64 * LINE;
    }
}

impl Swatch {
    fn draw(self, canvas: &mut Canvas, (x, y): Position) {
        let (across, middle) = (vec![(x, y), (x + SWATCH, y)], (x + SWATCH / 2.0, y));
        match self {
            Self::Curve(style, look) => {
                look.pen(style).into_iter().for_each(|pen| canvas.line(across.clone(), pen));
                style.draw_marker(canvas, middle, look.marker_scale());
            }
            Self::Band => canvas.polygon(
                vec![(x, y - 4.0), (x + SWATCH, y - 4.0), (x + SWATCH, y + 4.0), (x, y + 4.0)],
                BAND,
            ),
            Self::Level => canvas.line(across, LEVEL),
            Self::Front => {
                canvas.line(across, FRONT);
                canvas.polygon(disc(middle, HALO), FRONT.colour);
            }
        }
    }
}
