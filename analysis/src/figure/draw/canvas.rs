//! A page in points, with y downwards. It collects shapes, since the page's
//! height is known only when the last one is placed, and plotters draws them.

use std::collections::BTreeSet;

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::area::Position;
use super::font::FAMILY;
use crate::words::printable;

/// plotters has whole coordinates only.
const UNITS_PER_POINT: f64 = 20.0;
/// What plotters takes for a font's size when it writes SVG, in em.
const WRITTEN_EM: f64 = 1.24;

/// `0xRRGGBB`.
pub(super) type Colour = u32;
pub(super) const WHITE: Colour = 0xffffff;

#[derive(Clone, Copy, Debug)]
pub(super) struct Pen {
    pub(super) colour: Colour,
    pub(super) width: f64,
    /// Lengths of ink and gap in turn.
    pub(super) dashes: &'static [f64],
}

impl Pen {
    pub(super) const fn solid(colour: Colour, width: f64) -> Self {
        Self { colour, width, dashes: &[] }
    }
}

/// Which part of a line of text lies at its position. It is always centred in height.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::figure) enum Anchor {
    Left,
    Centre,
    Right,
    /// The centre, with the text running upwards.
    Upright,
}

pub(in crate::figure) struct Label {
    pub(in crate::figure) text: String,
    pub(in crate::figure) at: Position,
    pub(in crate::figure) size: f64,
    pub(in crate::figure) anchor: Anchor,
}

enum Shape {
    Line(Vec<Position>, Pen),
    Polygon(Vec<Position>, Colour),
}

pub(in crate::figure) struct Canvas {
    pub(in crate::figure) width: f64,
    pub(in crate::figure) height: f64,
    shapes: Vec<Shape>,
    pub(in crate::figure) labels: Vec<Label>,
}

impl Canvas {
    pub(super) fn new(width: f64) -> Self {
        Self { width, height: 0.0, shapes: Vec::new(), labels: Vec::new() }
    }

    pub(super) fn line(&mut self, through: Vec<Position>, pen: Pen) {
        self.shapes.push(Shape::Line(through, pen));
    }

    pub(super) fn polygon(&mut self, corners: Vec<Position>, colour: Colour) {
        self.shapes.push(Shape::Polygon(corners, colour));
    }

    pub(super) fn text(&mut self, text: &str, at: Position, size: f64, anchor: Anchor) {
        if !text.is_empty() {
            self.labels.push(Label { text: printable(text), at, size, anchor });
        }
    }

    pub(in crate::figure) fn characters(&self) -> BTreeSet<char> {
        self.labels.iter().flat_map(|label| label.text.chars()).collect()
    }

    pub(in crate::figure) fn into_svg(self) -> Result<String> {
        let scaled = |length: f64| (length * UNITS_PER_POINT).round();
        let place = |&(x, y): &Position| (scaled(x) as i32, scaled(y) as i32);
        let path = |through: &[Position]| through.iter().map(place).collect::<Vec<_>>();
        let rgb =
            |colour: Colour| RGBColor((colour >> 16) as u8, (colour >> 8) as u8, colour as u8);
        let (width, height) = (self.width, self.height.ceil());
        let size = (scaled(width) as u32, scaled(height) as u32);

        let mut svg = String::new();
        let page = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        page.fill(&rgb(WHITE))?;
        for shape in &self.shapes {
            match shape {
                Shape::Line(through, pen) => {
                    let stroke = rgb(pen.colour).stroke_width(scaled(pen.width) as u32);
                    page.draw(&PathElement::new(path(through), stroke))?
                }
                Shape::Polygon(corners, colour) => {
                    page.draw(&Polygon::new(path(corners), rgb(*colour).filled()))?
                }
            }
        }
        for Label { text, at, size, anchor } in &self.labels {
            let (along, turn) = match anchor {
                Anchor::Left => (HPos::Left, FontTransform::None),
                Anchor::Centre => (HPos::Center, FontTransform::None),
                Anchor::Right => (HPos::Right, FontTransform::None),
                Anchor::Upright => (HPos::Center, FontTransform::Rotate270),
            };
            let font = (FAMILY, scaled(*size) * WRITTEN_EM).into_font().transform(turn);
            let style = TextStyle::from(font).pos(Pos::new(along, VPos::Center));
            page.draw_text(text, &style, place(at))?;
        }
        page.present()?;
        drop(page);
        // Gives the page its size on paper; the view box keeps the fine units.
        let in_units = format!(r#"width="{}" height="{}""#, size.0, size.1);
        let svg = svg.replacen(
            &in_units,
            &format!(r#"width="{width}pt" height="{height}pt" stroke-linejoin="round""#),
            1,
        );
        Ok(self.with_dashes(&svg))
    }

    /// plotters has no dashes. Its lines are in the order of ours, and no text can hold a tag.
    fn with_dashes(&self, svg: &str) -> String {
        const TAG: &str = r#"<polyline fill="none" opacity="1""#;
        let pens = self
            .shapes
            .iter()
            .filter_map(|shape| if let Shape::Line(_, pen) = shape { Some(pen) } else { None });
        let mut parts = svg.split(TAG);
        let mut dashed = parts.next().unwrap_or_default().to_owned();
        for (part, pen) in parts.zip(pens) {
            dashed.push_str(r#"<polyline fill="none""#);
            if !pen.dashes.is_empty() {
                let lengths = Vec::from_iter(
                    pen.dashes.iter().map(|length| (length * UNITS_PER_POINT).round().to_string()),
                );
                dashed.push_str(&format!(r#" stroke-dasharray="{}""#, lengths.join(" ")));
            }
            dashed.push_str(part);
        }
        dashed
    }
}
