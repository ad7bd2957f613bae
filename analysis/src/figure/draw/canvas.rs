//! A page in points, with y downwards. It collects shapes, since the page's
//! height is known only when the last one is placed.

use std::collections::BTreeMap;

use super::area::{Area, Position};
use super::font::Font;
use crate::options::Colour;
use crate::words::printable;

pub(super) const WHITE: Colour = 0xffffff;
pub(super) const BLACK: Colour = 0x000000;

/// Lengths of ink and gap in turn, in tenths of a point.
pub(super) type Dashes = &'static [u8];

#[derive(Clone, Copy, Debug)]
pub(super) struct Pen {
    pub(super) colour: Colour,
    pub(super) width: f64,
    pub(super) dashes: Dashes,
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

#[derive(Clone)]
pub(in crate::figure) struct Label {
    pub(in crate::figure) text: String,
    pub(super) at: Position,
    pub(super) size: f64,
    pub(super) anchor: Anchor,
}

pub(super) enum Shape {
    Line(Vec<Position>, Pen),
    Polygon(Vec<Position>, Colour),
    Text(Label),
}

/// From the back to the front. Markers lie before all lines and intervals, so that none is hidden.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Depth {
    Band,
    Grid,
    Bars,
    Guides,
    Lines,
    Intervals,
    Markers,
    /// What hides the grid behind a legend.
    Cover,
    Legend,
    Text,
}

/// The shapes of one layer are shown and hidden together, and share their dashes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct LayerKey {
    depth: Depth,
    /// The place of the series' style.
    pub(super) series: Option<usize>,
    pub(super) dashes: Dashes,
}

/// A part of a figure that answers to a reader of the page.
pub(super) struct Hotspot {
    pub(super) area: Area,
    pub(super) series: Option<usize>,
    pub(super) text: String,
}

pub(in crate::figure) struct Canvas<'a> {
    pub(super) width: f64,
    pub(in crate::figure) height: f64,
    pub(super) font: &'a Font,
    pub(super) layers: BTreeMap<LayerKey, Vec<Shape>>,
    /// Each shows its values.
    pub(super) data: Vec<Hotspot>,
    /// Each shows or hides its series.
    pub(super) switches: Vec<Hotspot>,
    /// Whether the legend had no room where it was asked for.
    pub(in crate::figure) has_moved_legend: bool,
}

pub(super) struct Layer<'c> {
    layers: &'c mut BTreeMap<LayerKey, Vec<Shape>>,
    key: LayerKey,
}

impl<'a> Canvas<'a> {
    pub(super) fn new(width: f64, font: &'a Font) -> Self {
        Self {
            width,
            height: 0.0,
            font,
            layers: BTreeMap::new(),
            data: Vec::new(),
            switches: Vec::new(),
            has_moved_legend: false,
        }
    }

    pub(super) fn layer(&mut self, depth: Depth, series: Option<usize>) -> Layer<'_> {
        Layer { layers: &mut self.layers, key: LayerKey { depth, series, dashes: &[] } }
    }

    /// Text that belongs to no series.
    pub(super) fn text(&mut self, text: &str, at: Position, size: f64, anchor: Anchor) {
        self.layer(Depth::Text, None).text(text, at, size, anchor);
    }

    pub(in crate::figure) fn labels(&self) -> impl Iterator<Item = &Label> {
        self.layers.values().flatten().filter_map(|shape| match shape {
            Shape::Text(label) => Some(label),
            _ => None,
        })
    }

    fn area_of(&self, label: &Label) -> Area {
        let ((x, y), length) = (label.at, self.font.width(&label.text, label.size));
        match label.anchor {
            Anchor::Left => Area::around((x + length / 2.0, y), length, label.size),
            Anchor::Centre => Area::around((x, y), length, label.size),
            Anchor::Right => Area::around((x - length / 2.0, y), length, label.size),
            Anchor::Upright => Area::around((x, y), label.size, length),
        }
    }

    /// Whether nothing but the grid is drawn in `area`.
    pub(super) fn is_free(&self, area: Area) -> bool {
        let touches = |shape: &Shape| match shape {
            Shape::Text(label) => self.area_of(label).overlaps(area),
            Shape::Line(points, _) | Shape::Polygon(points, _) => {
                points.array_windows().any(|&ends| area.clip_segment(ends).is_some())
            }
        };
        let layers = self.layers.iter().filter(|(key, _)| key.depth > Depth::Grid);
        let is_inside_a_bar = self.data.iter().any(|datum| datum.area.overlaps(area));
        !is_inside_a_bar && !layers.flat_map(|(_, shapes)| shapes).any(touches)
    }

    /// The first text that leaves the page or overlaps another.
    #[cfg(test)]
    pub(in crate::figure) fn illegible_text(&self) -> Option<String> {
        let page = Area { left: 0.0, top: 0.0, width: self.width, height: self.height };
        let labels = Vec::from_iter(self.labels().map(|label| (label, self.area_of(label))));
        for (at, &(Label { text, size, .. }, area)) in labels.iter().enumerate() {
            if !page.encloses(area) || *size < 7.0 {
                return Some(format!("{text:?} is clipped or too small"));
            }
            if let Some((other, _)) = labels[..at].iter().find(|(_, other)| other.overlaps(area)) {
                return Some(format!("{text:?} overlaps {:?}", other.text));
            }
        }
        None
    }
}

impl Layer<'_> {
    fn push(&mut self, dashes: Dashes, shape: Shape) {
        self.layers.entry(LayerKey { dashes, ..self.key }).or_default().push(shape);
    }

    pub(super) fn line(&mut self, through: Vec<Position>, pen: Pen) {
        self.push(pen.dashes, Shape::Line(through, pen));
    }

    pub(super) fn polygon(&mut self, corners: Vec<Position>, colour: Colour) {
        self.push(&[], Shape::Polygon(corners, colour));
    }

    pub(super) fn fill(&mut self, area: Area, colour: Colour) {
        self.polygon(area.outline()[..4].into(), colour);
    }

    pub(super) fn text(&mut self, text: &str, at: Position, size: f64, anchor: Anchor) {
        if !text.is_empty() {
            self.push(&[], Shape::Text(Label { text: printable(text), at, size, anchor }));
        }
    }
}
