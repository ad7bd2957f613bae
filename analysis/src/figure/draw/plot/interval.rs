//! The intervals of a dot or a bar.

use super::Plot;
use crate::figure::draw::area::Position;
use crate::figure::draw::axis::Axis;
use crate::figure::draw::canvas::{Layer, Pen};
use crate::figure::draw::curve::{Dot, Reading};

/// Half the width of the stroke at each end.
pub(super) const CAP: f64 = 2.0;
/// The length of an interval's part that points to an end below a logarithmic axis. A line
/// down to the floor would be the largest thing in the panel, and say the least.
const STUB: f64 = 9.0;
const ARROWHEAD: f64 = 2.4;

impl Plot<'_> {
    /// For `dot`, which is drawn `at` a place inside the panel.
    pub(super) fn draw_intervals(
        &self,
        layer: &mut Layer,
        dot: &Dot,
        at: Position,
        pen: Pen,
        cap: f64,
    ) {
        let upright = Stroke { at, step: (0.0, -1.0), room: self.area.height, pen, cap };
        let lying = Stroke { step: (1.0, 0.0), room: self.area.width, ..upright };
        if let Some(y) = dot.y {
            upright.draw(layer, self.y, y);
        }
        lying.draw(layer, self.x, dot.x);
    }
}

/// How an interval along one axis is drawn.
#[derive(Clone, Copy)]
struct Stroke {
    at: Position,
    /// Towards greater values, one point long.
    step: Position,
    /// The length of the axis.
    room: f64,
    pen: Pen,
    cap: f64,
}

impl Stroke {
    /// An end that lies outside the axis has an arrowhead in place of a cap.
    fn draw(self, layer: &mut Layer, axis: &Axis, reading: Reading) {
        let Some((low, high)) = reading.interval else { return };
        let own = axis.fraction(reading.value);
        let mut ends = Vec::new();
        for (end, outwards) in [(low, -1.0), (high, 1.0)] {
            let mut length = (axis.fraction(end).clamp(0.0, 1.0) - own) * self.room;
            if axis.holds(end) {
                let cap = [-self.cap, self.cap].map(|aside| self.point(length, aside));
                layer.line(cap.into(), self.pen);
            } else {
                if axis.is_logarithmic() {
                    length = length.max(-STUB);
                }
                let (back, aside) = (length - outwards * ARROWHEAD, 0.65 * ARROWHEAD);
                let corners = [(back, -aside), (length, 0.0), (back, aside)];
                layer.line(corners.map(|(along, aside)| self.point(along, aside)).into(), self.pen);
            }
            ends.push(self.point(length, 0.0));
        }
        layer.line(ends, self.pen);
    }

    fn point(self, along: f64, aside: f64) -> Position {
        let ((x, y), (step_x, step_y)) = (self.at, self.step);
        (x + along * step_x - aside * step_y, y + along * step_y + aside * step_x)
    }
}
