//! The points that a limit of an axis cuts off. Each gets an arrow at the edge, and its value in a
//! strip above the panel, where no line runs through it.

use super::Plot;
use crate::figure::draw::SMALL;
use crate::figure::draw::area::{Area, Position};
use crate::figure::draw::canvas::{Anchor, BLACK, Canvas, Depth, Pen, WHITE};
use crate::figure::draw::curve::{Curve, Dot, Look};
use crate::figure::draw::font::Font;

const ROW_HEIGHT: f64 = 9.0;
/// Beyond these, a point has only its arrow.
const MAX_ROWS: usize = 12;
const MARKER_ROOM: f64 = 6.5;
const GAP: f64 = 2.5;
const ARROW_SIZE: f64 = 4.2;

pub(in crate::figure::draw) struct CutOff<'a> {
    curve: &'a Curve,
    dot: &'a Dot,
    /// Where its arrow's tip touches the edge.
    tip: Position,
    /// Towards the point, one point long.
    direction: Position,
    text: String,
    /// Of its marker and its text, if the strip has room for them.
    label: Option<Area>,
}

impl CutOff<'_> {
    /// How far its label reaches above `top`.
    pub(in crate::figure::draw) fn height_above(&self, top: f64) -> f64 {
        self.label.map_or(0.0, |label| top - label.top)
    }
}

impl<'a> Plot<'a> {
    /// A dense curve is only clipped, and a stack is marked by its total.
    pub(in crate::figure::draw) fn cut_offs(&self, font: &Font) -> Vec<CutOff<'a>> {
        let mut cut_offs = Vec::new();
        for (index, curve) in self.curves.iter().enumerate() {
            if !curve.look.is_dense() && curve.look != Look::Stacked {
                cut_offs.extend(curve.dots.iter().filter_map(|dot| self.cut_off(index, dot)));
            }
        }
        // From left to right, and at one tick the greatest value on top.
        let key = |cut_off: &CutOff| {
            (self.x_at(cut_off.dot.x.value), cut_off.dot.y.map_or(0.0, |y| y.value))
        };
        cut_offs.sort_by(|a, b| key(a).0.total_cmp(&key(b).0).then(key(a).1.total_cmp(&key(b).1)));

        let mut taken: Vec<Area> = Vec::new();
        for cut_off in &mut cut_offs {
            let marker = if cut_off.curve.look == Look::Totals { 0.0 } else { MARKER_ROOM };
            let width = marker + font.width(&cut_off.text, SMALL);
            let left =
                (cut_off.tip.0 - width / 2.0).min(self.area.right() - width).max(self.area.left);
            let in_row = |row: usize| {
                let top = self.area.top - GAP - (row + 1) as f64 * ROW_HEIGHT;
                Area { left, top, width, height: ROW_HEIGHT }
            };
            let is_free = |label: &Area| {
                let spaced = Area::around(label.centre(), width + 2.0 * GAP, ROW_HEIGHT / 2.0);
                width <= self.area.width && !taken.iter().any(|other| other.overlaps(spaced))
            };
            cut_off.label = (0..MAX_ROWS).map(in_row).find(is_free);
            taken.extend(cut_off.label);
        }
        cut_offs
    }

    fn cut_off(&self, index: usize, dot: &'a Dot) -> Option<CutOff<'a>> {
        let (y, area) = (dot.y?.value, self.area);
        let place = (self.x_of(index, dot), self.y_at(y));
        let (direction, text) = match (self.x.holds(dot.x.value), self.y.holds(y)) {
            (true, true) => return None,
            (_, false) if place.1 < area.top => ((0.0, -1.0), self.y.number(y)),
            (_, false) => ((0.0, 1.0), format!("↓{}", self.y.number(y))),
            _ if place.0 < area.left => ((-1.0, 0.0), format!("←{}", self.x.number(dot.x.value))),
            _ => ((1.0, 0.0), format!("{}→", self.x.number(dot.x.value))),
        };
        let tip = (place.0.clamp(area.left, area.right()), place.1.clamp(area.top, area.bottom()));
        Some(CutOff { curve: &self.curves[index], dot, tip, direction, text, label: None })
    }

    pub(in crate::figure::draw) fn draw_cut_off(&self, canvas: &mut Canvas, cut_off: &CutOff) {
        let CutOff { curve, dot, tip: (x, y), direction: (dx, dy), .. } = *cut_off;
        let (back_x, back_y) = (x - dx * ARROW_SIZE, y - dy * ARROW_SIZE);
        let (aside_x, aside_y) = (dy * 0.6 * ARROW_SIZE, dx * 0.6 * ARROW_SIZE);
        let arrow = vec![
            (back_x - aside_x, back_y - aside_y),
            (x, y),
            (back_x + aside_x, back_y + aside_y),
        ];
        let colour = if curve.look.is_of_bars() { BLACK } else { curve.style.colour };
        let mut layer = canvas.layer(Depth::Markers, curve.series());
        // The white rim sets it off from a bar.
        layer.line(arrow.clone(), Pen::solid(WHITE, 2.2));
        layer.line(arrow, Pen::solid(colour, 1.0));

        if let Some(label) = cut_off.label {
            let middle = label.centre().1;
            let marker = (label.left + 2.6, middle);
            match curve.look {
                Look::Totals => {}
                look if look.is_of_bars() => {
                    curve.style.draw_bar(&mut layer, Area::around(marker, 5.0, 5.0))
                }
                _ => curve.style.draw_marker(&mut layer, marker, 0.8),
            }
            layer.text(&cut_off.text, (label.right(), middle), SMALL, Anchor::Right);
        }
        if !curve.look.is_of_bars() {
            self.offer_values(
                canvas,
                curve,
                dot,
                cut_off.label.unwrap_or(Area::around((x, y), 6.0, 6.0)),
            );
        }
    }
}
