//! One plot: its frame, ticks, lines, intervals and markers.

use super::axis::Axis;
use super::canvas::{Anchor, Canvas, Pen, Position};
use super::style::Style;
use crate::statistics::Estimate;

pub(super) const TICK_SIZE: f64 = 7.5;
pub(super) const LABEL_SIZE: f64 = 8.0;
/// From the middle of one line of text to the next.
pub(super) const LINE: f64 = 11.0;
const TICK_LENGTH: f64 = 2.5;
const GAP: f64 = 2.5;
const CAP: f64 = 2.2;
const FRAME: Pen = Pen::solid(0x333333, 0.6);
const GRID: Pen = Pen::solid(0xe2e2e2, 0.5);

pub(super) struct Panel {
    pub(super) heading: Option<String>,
    pub(super) x: Axis,
    pub(super) y: Axis,
    /// Without a label, an axis has no tick labels either: a neighbour has them.
    pub(super) x_label: Option<String>,
    pub(super) y_label: Option<String>,
    /// Whether the values of x are in an order that a line may follow.
    pub(super) joined: bool,
    pub(super) curves: Vec<Curve>,
}

pub(super) struct Curve {
    pub(super) style: Style,
    /// One for each tick of x.
    pub(super) estimates: Vec<Option<Estimate>>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Frame {
    pub(super) left: f64,
    pub(super) top: f64,
    pub(super) width: f64,
    pub(super) height: f64,
}

impl Panel {
    pub(super) fn room_left(&self, canvas: &Canvas) -> f64 {
        let widths = self.y.ticks.iter().map(|(_, label)| canvas.text_width(label, TICK_SIZE));
        let labels = LINE + GAP + widths.fold(0.0, f64::max) + GAP;
        TICK_LENGTH + if self.y_label.is_some() { labels } else { 0.0 }
    }

    pub(super) fn room_above(&self) -> f64 {
        if self.heading.is_some() { LINE + GAP } else { 0.0 }
    }

    pub(super) fn room_below(&self) -> f64 {
        TICK_LENGTH + if self.x_label.is_some() { 2.0 * LINE + GAP } else { 0.0 }
    }

    /// `room_left` is the column's, so that its labels stand in a line.
    pub(super) fn draw(&self, canvas: &mut Canvas, frame: Frame, room_left: f64) {
        let Frame { left, top, width, height } = frame;
        let (right, bottom, middle) = (left + width, top + height, left + width / 2.0);
        if let Some(heading) = &self.heading {
            canvas.text(heading, (middle, top - GAP - LINE / 2.0), LABEL_SIZE, Anchor::Centre);
        }
        for (value, label) in &self.y.ticks {
            let y = self.y_at(frame, *value);
            canvas.line(vec![(left, y), (right, y)], GRID);
            canvas.line(vec![(left - TICK_LENGTH, y), (left, y)], FRAME);
            if self.y_label.is_some() {
                canvas.text(label, (left - TICK_LENGTH - GAP, y), TICK_SIZE, Anchor::Right);
            }
        }
        if let Some(label) = &self.y_label {
            let at = (left - room_left + LINE / 2.0, top + height / 2.0);
            canvas.text(label, at, LABEL_SIZE, Anchor::Upright);
        }
        self.draw_x_axis(canvas, frame);
        canvas.line(vec![(left, top), (left, bottom), (right, bottom)], FRAME);
        for (index, curve) in self.curves.iter().enumerate() {
            self.draw_curve(canvas, frame, curve, self.shift(frame, index));
        }
    }

    fn draw_x_axis(&self, canvas: &mut Canvas, frame: Frame) {
        let bottom = frame.top + frame.height;
        let ticks = self.x.ticks.iter();
        let ticks = ticks.map(|(value, label)| (self.x_at(frame, *value), label.as_str()));
        let ticks: Vec<_> = ticks.collect();
        for &(x, _) in &ticks {
            canvas.line(vec![(x, bottom), (x, bottom + TICK_LENGTH)], FRAME);
        }
        let Some(label) = &self.x_label else { return };
        let y = bottom + TICK_LENGTH + LINE / 2.0;
        canvas.text(label, (frame.left + frame.width / 2.0, y + LINE), LABEL_SIZE, Anchor::Centre);

        // A label is left out if it would touch the one before or leave the panel.
        let mut free_from = frame.left - 2.0 * GAP;
        for (x, label) in ticks {
            let half = canvas.text_width(label, TICK_SIZE) / 2.0;
            if x - half >= free_from && x + half <= frame.left + frame.width + 2.0 * GAP {
                canvas.text(label, (x, y), TICK_SIZE, Anchor::Centre);
                free_from = x + half + 2.0 * GAP;
            }
        }
    }

    /// Without lines, the targets stand side by side at each tick.
    fn shift(&self, frame: Frame, curve: usize) -> f64 {
        let count = self.curves.len() as f64;
        let step = (0.7 * frame.width / self.x.ticks.len() as f64 / count).min(24.0);
        if self.joined { 0.0 } else { step * (curve as f64 - (count - 1.0) / 2.0) }
    }

    fn draw_curve(&self, canvas: &mut Canvas, frame: Frame, curve: &Curve, shift: f64) {
        let place = |(&(value, _), estimate): (_, &Option<Estimate>)| {
            estimate.map(|e| ((self.x_at(frame, value) + shift, self.y_at(frame, e.mean)), e))
        };
        let placed: Vec<_> = self.x.ticks.iter().zip(&curve.estimates).map(place).collect();
        // A missing point breaks the line, which would otherwise claim a value there.
        for stretch in placed.split(Option::is_none).filter(|all| self.joined && all.len() > 1) {
            canvas.line(stretch.iter().flatten().map(|&(at, _)| at).collect(), curve.style.line());
        }
        for &(at, estimate) in placed.iter().flatten() {
            if estimate.margin.is_some() {
                self.draw_interval(canvas, frame, at, estimate, curve.style.solid(0.6));
            }
            curve.style.draw_marker(canvas, at);
        }
    }

    /// An end that lies outside the axis has no cap.
    fn draw_interval(
        &self,
        canvas: &mut Canvas,
        frame: Frame,
        at: Position,
        of: Estimate,
        pen: Pen,
    ) {
        let x = at.0;
        for end in [of.low(), of.high()] {
            let y = self.y_at(frame, end);
            let shown = y.clamp(frame.top, frame.top + frame.height);
            canvas.line(vec![at, (x, shown)], pen);
            if y == shown {
                canvas.line(vec![(x - CAP, y), (x + CAP, y)], pen);
            }
        }
    }

    fn x_at(&self, frame: Frame, value: f64) -> f64 {
        frame.left + frame.width * self.x.fraction(value)
    }

    fn y_at(&self, frame: Frame, value: f64) -> f64 {
        frame.top + frame.height * (1.0 - self.y.fraction(value))
    }
}
