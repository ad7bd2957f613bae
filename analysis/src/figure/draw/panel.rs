//! One plot with what stands around it: heading, ticks and labels.

use super::area::Area;
use super::axis::Axis;
use super::canvas::{Anchor, Canvas, Pen};
use super::plot::{Curve, Guide, Plot};
use super::{LINE, NORMAL, SMALL, font};

const TICK_LENGTH: f64 = 2.5;
const GAP: f64 = 2.5;
/// By how much a tick's label may stand out beside the panel.
const OVERHANG: f64 = 4.5;
const FRAME: Pen = Pen::solid(0x333333, 0.6);
const GRID: Pen = Pen::solid(0xdddddd, 0.4);

pub(in crate::figure) struct Panel {
    pub(in crate::figure) heading: Option<String>,
    pub(in crate::figure) x: Axis,
    pub(in crate::figure) y: Axis,
    pub(in crate::figure) curves: Vec<Curve>,
    pub(in crate::figure) guides: Vec<Guide>,
}

/// Which texts a panel has itself. Its neighbours have the others.
#[derive(Clone, Copy)]
pub(super) struct Labelled {
    pub(super) heading: bool,
    pub(super) x: bool,
    pub(super) y: bool,
}

/// The labels of the x ticks, each with its distance from the left edge.
struct TickLabels<'a> {
    placed: Vec<(f64, &'a str)>,
    are_upright: bool,
    height: f64,
}

impl Panel {
    pub(in crate::figure) fn dots_outside(&self) -> usize {
        let dots = self.curves.iter().flat_map(|curve| curve.dots.iter().flatten());
        dots.filter(|dot| !self.x.holds(dot.x.mean) || !self.y.holds(dot.y.mean)).count()
    }

    pub(super) fn room_left(&self, labelled: Labelled, height: f64) -> f64 {
        let widest =
            self.y.ticks.iter().map(|(_, label)| font::width(label, SMALL)).fold(0.0, f64::max);
        let labels = self.y_label(height).len() as f64 * LINE + GAP + widest + GAP;
        TICK_LENGTH + if labelled.y { labels } else { 0.0 }
    }

    pub(super) fn room_above(&self, labelled: Labelled, width: f64) -> f64 {
        self.heading(labelled, width).len() as f64 * LINE
    }

    pub(super) fn room_below(&self, labelled: Labelled, width: f64) -> f64 {
        let labels = self.tick_labels(width).height
            + font::wrap(&self.x.label, NORMAL, width).len() as f64 * LINE;
        TICK_LENGTH + if labelled.x { labels } else { 0.0 }
    }

    fn heading(&self, labelled: Labelled, width: f64) -> Vec<String> {
        let heading = self.heading.as_deref().filter(|_| labelled.heading);
        font::wrap(heading.unwrap_or_default(), NORMAL, width + OVERHANG)
    }

    /// The unit goes onto a line of its own before a name is broken.
    fn y_label(&self, height: f64) -> Vec<String> {
        let wrap = |text: &str| font::wrap(text, NORMAL, height + 2.0 * GAP);
        match (wrap(&self.y.label), self.y.label.rfind(" (")) {
            (lines, Some(at)) if lines.len() > 1 => {
                [wrap(&self.y.label[..at]), wrap(&self.y.label[at + 1..])].concat()
            }
            (lines, _) => lines,
        }
    }

    /// `room_left` is the column's, so that its labels stand in a line.
    pub(super) fn draw(&self, canvas: &mut Canvas, area: Area, labelled: Labelled, room_left: f64) {
        let plot = Plot { area, x: &self.x, y: &self.y };
        let (Area { left, top, width, height }, bottom) = (area, area.top + area.height);
        for (up, line) in self.heading(labelled, width).iter().rev().enumerate() {
            canvas.text(
                line,
                (left + width / 2.0, top - 2.0 - (up as f64 + 0.5) * LINE),
                NORMAL,
                Anchor::Centre,
            );
        }
        self.guides.iter().for_each(|guide| plot.draw_band(canvas, guide));

        let stride = (LINE * self.y.ticks.len() as f64 / (height + LINE)).ceil().max(1.0) as usize;
        for (value, label) in self.y.ticks.iter().step_by(stride) {
            let y = plot.y_at(*value);
            canvas.line(vec![(left, y), (left + width, y)], GRID);
            canvas.line(vec![(left - TICK_LENGTH, y), (left, y)], FRAME);
            if labelled.y {
                canvas.text(label, (left - TICK_LENGTH - GAP, y), SMALL, Anchor::Right);
            }
        }
        for (at, line) in self.y_label(height).iter().enumerate().filter(|_| labelled.y) {
            let x = left - room_left + (at as f64 + 0.5) * LINE;
            canvas.text(line, (x, top + height / 2.0), NORMAL, Anchor::Upright);
        }
        for x in self.x.ticks.iter().map(|(value, _)| plot.x_at(*value)) {
            canvas.line(vec![(x, bottom), (x, bottom + TICK_LENGTH)], FRAME);
        }
        if labelled.x {
            self.label_x_axis(canvas, area);
        }
        canvas.line(vec![(left, top), (left, bottom), (left + width, bottom)], FRAME);
        plot.draw(canvas, &self.curves, &self.guides);
    }

    fn label_x_axis(&self, canvas: &mut Canvas, area: Area) {
        let (labels, top) = (self.tick_labels(area.width), area.top + area.height + TICK_LENGTH);
        for (x, label) in labels.placed {
            let (down, anchor) = match labels.are_upright {
                true => (GAP + font::width(label, SMALL) / 2.0, Anchor::Upright),
                false => (LINE / 2.0 + 0.5, Anchor::Centre),
            };
            canvas.text(label, (area.left + x, top + down), SMALL, anchor);
        }
        for (at, line) in font::wrap(&self.x.label, NORMAL, area.width).iter().enumerate() {
            let y = top + labels.height + (at as f64 + 0.5) * LINE;
            canvas.text(line, (area.left + area.width / 2.0, y), NORMAL, Anchor::Centre);
        }
    }

    /// Numbers that would touch are thinned out evenly. Words cannot be guessed
    /// from their neighbours, so they are turned upright first.
    fn tick_labels(&self, width: f64) -> TickLabels<'_> {
        let lengths =
            Vec::from_iter(self.x.ticks.iter().map(|(_, label)| font::width(label, SMALL)));
        let attempt = |(stride, are_upright): (usize, bool)| {
            let (mut placed, mut free_from) = (Vec::new(), f64::NEG_INFINITY);
            for ((value, label), length) in self.x.ticks.iter().zip(&lengths).step_by(stride) {
                let half = if are_upright { SMALL } else { *length } / 2.0;
                let x = (width * self.x.fraction(*value))
                    .max(half - OVERHANG)
                    .min(width - half + OVERHANG);
                if x - half < free_from.max(-OVERHANG - 0.01) {
                    return None;
                }
                placed.push((x, label.as_str()));
                free_from = x + half + if are_upright { 1.0 } else { 4.0 };
            }
            let longest = lengths.iter().copied().fold(0.0, f64::max);
            Some(TickLabels {
                placed,
                are_upright,
                height: if are_upright { longest + 2.0 * GAP } else { LINE },
            })
        };
        let ways = [(1, false)]
            .into_iter()
            .chain((1..=lengths.len()).map(|stride| (stride, self.x.has_words)));
        ways.into_iter().find_map(attempt).unwrap_or(TickLabels {
            placed: Vec::new(),
            are_upright: false,
            height: 0.0,
        })
    }
}
