//! A page in points, with y downwards. It collects shapes, since the page's
//! height is known only when the last one is placed, and plotters draws them.

use anyhow::{Result, anyhow};
use plotters::prelude::*;
use plotters::style::register_font;
use plotters::style::text_anchor::{HPos, Pos, VPos};

/// The first is embedded; a viewer without it falls back to one as wide.
const FAMILY: &str = "DejaVu Sans, Verdana, sans-serif";
/// plotters has whole coordinates only.
const UNITS_PER_POINT: f64 = 20.0;
/// What plotters takes for a font's size, in em: when it writes SVG, and when
/// it measures, which is by the font's line height.
const WRITTEN_EM: f64 = 1.24;
const MEASURED_EM: f64 = 1.164;

pub(super) type Position = (f64, f64);
/// `0xRRGGBB`.
pub(super) type Colour = u32;
pub(super) const WHITE: Colour = 0xffffff;

#[derive(Clone, Copy, Debug)]
pub(super) struct Pen {
    pub(super) colour: Colour,
    pub(super) width: f64,
    pub(super) dashes: &'static [f64],
}

impl Pen {
    pub(super) const fn solid(colour: Colour, width: f64) -> Self {
        Self { colour, width, dashes: &[] }
    }
}

/// Which part of a line of text lies at its position. It is always centred in height.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Anchor {
    Left,
    Centre,
    Right,
    /// The centre, with the text running upwards.
    Upright,
}

pub(super) struct Label {
    pub(super) text: String,
    pub(super) at: Position,
    pub(super) size: f64,
    pub(super) anchor: Anchor,
}

enum Shape {
    Line(Vec<Position>, Pen),
    Polygon(Vec<Position>, Colour),
}

pub(super) struct Canvas {
    pub(super) width: f64,
    pub(super) height: f64,
    shapes: Vec<Shape>,
    pub(super) labels: Vec<Label>,
}

impl Canvas {
    pub(super) fn new(width: f64) -> Result<Self> {
        register_font(FAMILY, FontStyle::Normal, dejavu::sans::regular())
            .map_err(|_| anyhow!("the embedded font is damaged; build pmbench again"))?;
        Ok(Self { width, height: 0.0, shapes: Vec::new(), labels: Vec::new() })
    }

    pub(super) fn line(&mut self, through: Vec<Position>, pen: Pen) {
        self.shapes
            .extend(dashed(through, pen.dashes).into_iter().map(|part| Shape::Line(part, pen)));
    }

    pub(super) fn polygon(&mut self, corners: Vec<Position>, colour: Colour) {
        self.shapes.push(Shape::Polygon(corners, colour));
    }

    pub(super) fn text(&mut self, text: &str, at: Position, size: f64, anchor: Anchor) {
        // XML cannot hold these, even escaped.
        let text =
            text.replace(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'), " ");
        self.labels.push(Label { text, at, size, anchor });
    }

    pub(super) fn text_width(&self, text: &str, size: f64) -> f64 {
        let font = (FAMILY, size * UNITS_PER_POINT * MEASURED_EM).into_font();
        font.box_size(text).map_or(0.0, |(width, _)| f64::from(width) / UNITS_PER_POINT)
    }

    /// Breaks `text` into lines of at most `width`: at spaces, or else anywhere.
    pub(super) fn wrap(&self, mut text: &str, size: f64, width: f64) -> Vec<String> {
        let mut lines = Vec::new();
        while !text.is_empty() {
            let ends = text.char_indices().take(500).map(|(at, c)| at + c.len_utf8());
            let ends: Vec<_> = ends.collect();
            let fitting = ends.partition_point(|&end| self.text_width(&text[..end], size) <= width);
            let mut end = ends[fitting.max(1) - 1];
            if end < text.len() && !text[end..].starts_with(' ') {
                end = text[..end].rfind(' ').filter(|&space| space > 0).unwrap_or(end);
            }
            lines.push(text[..end].to_owned());
            text = text[end..].trim_start();
        }
        lines
    }

    pub(super) fn into_svg(self) -> Result<String> {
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
        Ok(svg.replacen(&in_units, &format!(r#"width="{width}pt" height="{height}pt""#), 1))
    }
}

/// Cuts a line into its dashes. `pattern` has the lengths of ink and gap in turn.
fn dashed(through: Vec<Position>, pattern: &[f64]) -> Vec<Vec<Position>> {
    let (Some(&first), Some(&start)) = (pattern.first(), through.first()) else {
        return vec![through];
    };
    let (mut parts, mut left) = (vec![vec![start]], first);
    for pair in through.windows(2) {
        let (mut from, to) = (pair[0], pair[1]);
        loop {
            let length = (to.0 - from.0).hypot(to.1 - from.1);
            let share = if length > left { left / length } else { 1.0 };
            from = (from.0 + (to.0 - from.0) * share, from.1 + (to.1 - from.1) * share);
            let last = parts.len() - 1;
            parts[last].push(from);
            if length <= left {
                left -= length;
                break;
            }
            left = pattern[parts.len() % pattern.len()];
            parts.push(vec![from]);
        }
    }
    parts.into_iter().step_by(2).collect()
}
