//! What lies inside a panel: lines, intervals, markers and their tags.

use super::area::{Area, Position};
use super::axis::Axis;
use super::canvas::{Anchor, Canvas, Colour, Pen};
use super::style::{Style, disc};
use super::{SMALL, font};
use crate::statistics::Estimate;

pub(super) const BAND: Colour = 0xeeeeee;
pub(super) const LEVEL: Pen = Pen { colour: 0x666666, width: 0.6, dashes: &[8.0, 2.5] };
pub(super) const FRONT: Pen = Pen::solid(0xc4c4c4, 1.6);
pub(super) const HALO: f64 = 4.8;
const CAP: f64 = 2.0;
/// Between two markers of a trace.
const MARKER_SPACING: f64 = 45.0;
/// A panel has no room for more, and each is held against every marker.
const MAX_TAGS: usize = 100;

pub(in crate::figure) struct Curve {
    pub(in crate::figure) style: Style,
    pub(in crate::figure) look: Look,
    /// A missing dot breaks the line, which would otherwise claim a value there.
    pub(in crate::figure) dots: Vec<Option<Dot>>,
}

#[derive(Clone, Debug)]
pub(in crate::figure) struct Dot {
    pub(in crate::figure) x: Estimate,
    pub(in crate::figure) y: Estimate,
    pub(in crate::figure) tag: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::figure) enum Look {
    Joined,
    /// Without lines, the curves stand next to each other at each tick.
    SideBySide,
    Scattered,
    /// A thin line through many dots, of which a few have markers.
    Trace,
}

pub(in crate::figure) enum Guide {
    /// A shaded range of x.
    Band(f64, f64),
    /// A line at one y.
    Level(f64),
    /// Steps through these dots, from left to right.
    Front(Vec<(f64, f64)>),
}

impl Dot {
    pub(in crate::figure) fn new(x: f64, y: Estimate) -> Self {
        Self { x: Estimate::exact(x), y, tag: None }
    }
}

impl Look {
    pub(super) fn pen(self, style: Style) -> Option<Pen> {
        match self {
            Self::Joined => Some(style.line(1.0)),
            Self::Trace => Some(style.line(0.8)),
            Self::SideBySide | Self::Scattered => None,
        }
    }

    pub(super) fn marker_scale(self) -> f64 {
        if self == Self::Trace { 0.8 } else { 0.95 }
    }
}

pub(super) struct Plot<'a> {
    pub(super) area: Area,
    pub(super) x: &'a Axis,
    pub(super) y: &'a Axis,
}

impl Plot<'_> {
    pub(super) fn x_at(&self, value: f64) -> f64 {
        self.area.left + self.area.width * self.x.fraction(value)
    }

    pub(super) fn y_at(&self, value: f64) -> f64 {
        self.area.top + self.area.height * (1.0 - self.y.fraction(value))
    }

    pub(super) fn draw_band(&self, canvas: &mut Canvas, guide: &Guide) {
        let Area { left, top, width, height } = self.area;
        if let Guide::Band(from, to) = *guide {
            let [from, to] = [from, to].map(|value| self.x_at(value).min(left + width).max(left));
            canvas.polygon(
                vec![(from, top), (to, top), (to, top + height), (from, top + height)],
                BAND,
            );
        }
    }

    /// The markers come last, so that no other curve's line or interval hides one.
    pub(super) fn draw(&self, canvas: &mut Canvas, curves: &[Curve], guides: &[Guide]) {
        guides.iter().for_each(|guide| self.draw_guide(canvas, guide));
        let mut marked = Vec::new();
        for (index, curve) in curves.iter().enumerate() {
            let shift = self.shift(curve.look, index, curves.len());
            let place = |dot: &Dot| (self.x_at(dot.x.mean) + shift, self.y_at(dot.y.mean));
            for (pen, stretch) in curve
                .dots
                .split(Option::is_none)
                .filter_map(|dots| Some((curve.look.pen(curve.style)?, dots)))
            {
                self.line(canvas, stretch.iter().flatten().map(place).collect(), pen);
            }
            // Each trace has its markers elsewhere, so that those of equal traces all show.
            let mut next = self.area.left + MARKER_SPACING * (0.15 + index as f64 * 0.38).fract();
            for (dot, at) in curve.dots.iter().flatten().map(|dot| (dot, place(dot))) {
                if self.area.holds(at) && (curve.look != Look::Trace || at.0 >= next) {
                    next = at.0 + MARKER_SPACING;
                    self.draw_intervals(canvas, dot, at, curve.style.solid(0.55));
                    marked.push((curve, dot, at));
                }
            }
        }
        for (curve, _, at) in &marked {
            curve.style.draw_marker(canvas, *at, curve.look.marker_scale());
        }
        self.draw_tags(
            canvas,
            &Vec::from_iter(marked.iter().map(|&(_, dot, at)| (dot.tag.as_deref(), at))),
        );
        if curves.iter().all(|curve| curve.dots.iter().all(Option::is_none)) {
            let Area { left, top, width, height } = self.area;
            canvas.text(
                "not measured",
                (left + width / 2.0, top + height / 2.0),
                SMALL,
                Anchor::Centre,
            );
        }
    }

    fn shift(&self, look: Look, curve: usize, curves: usize) -> f64 {
        let step =
            (0.75 * self.area.width / self.x.ticks.len().max(1) as f64 / curves as f64).min(24.0);
        if look == Look::SideBySide {
            step * (curve as f64 - (curves as f64 - 1.0) / 2.0)
        } else {
            0.0
        }
    }

    fn line(&self, canvas: &mut Canvas, through: Vec<Position>, pen: Pen) {
        self.area.clip(&through).into_iter().for_each(|part| canvas.line(part, pen));
    }

    fn draw_guide(&self, canvas: &mut Canvas, guide: &Guide) {
        match guide {
            Guide::Band(..) => {}
            Guide::Level(value) => {
                let (Area { left, width, .. }, y) = (self.area, self.y_at(*value));
                self.line(canvas, vec![(left, y), (left + width, y)], LEVEL);
            }
            Guide::Front(dots) => {
                let places =
                    Vec::from_iter(dots.iter().map(|&(x, y)| (self.x_at(x), self.y_at(y))));
                let steps =
                    places.array_windows().flat_map(|&[from, to]| [from, (from.0, to.1), to]);
                self.line(canvas, steps.collect(), FRONT);
                for &at in places.iter().filter(|&&at| self.area.holds(at)) {
                    canvas.polygon(disc(at, HALO), FRONT.colour);
                }
            }
        }
    }

    /// An end that lies outside the axis has no cap.
    fn draw_intervals(&self, canvas: &mut Canvas, dot: &Dot, (x, y): Position, pen: Pen) {
        let upright = dot
            .y
            .margin
            .map(|_| ([dot.y.low(), dot.y.high()].map(|end| (x, self.y_at(end))), (CAP, 0.0)));
        let level = dot
            .x
            .margin
            .map(|_| ([dot.x.low(), dot.x.high()].map(|end| (self.x_at(end), y)), (0.0, CAP)));
        for (ends, (dx, dy)) in upright.into_iter().chain(level) {
            self.line(canvas, ends.into(), pen);
            for (x, y) in ends.into_iter().filter(|&end| self.area.holds(end)) {
                canvas.line(vec![(x - dx, y - dy), (x + dx, y + dy)], pen);
            }
        }
    }

    /// A tag is left out if each place beside its marker is taken, or nearer to another tagged one.
    fn draw_tags(&self, canvas: &mut Canvas, marked: &[(Option<&str>, Position)]) {
        let mut taken = Vec::from_iter(marked.iter().map(|&(_, at)| Area::around(at, 6.0, 6.0)));
        let tagged = Vec::from_iter(marked.iter().filter_map(|&(tag, at)| Some((tag?, at))));
        for &(tag, (x, y)) in tagged.iter().step_by(tagged.len().div_ceil(MAX_TAGS).max(1)) {
            let width = font::width(tag, SMALL);
            let (dx, dy) = (width / 2.0 + 4.0, SMALL / 2.0 + 3.5);
            let corners =
                [(dx, dy), (dx, -dy), (-dx, dy), (-dx, -dy)].map(|(dx, dy)| (x + dx, y + dy));
            let is_free = |&at: &Position| {
                let own = Area::around(at, width, SMALL);
                let distance = |to: Position| (to.0 - at.0).hypot(to.1 - at.1);
                let is_clear = tagged.iter().all(|&(_, other)| distance(other) >= distance((x, y)));
                is_clear
                    && self.area.encloses(own)
                    && !taken.iter().any(|other| other.overlaps(own))
            };
            if let Some(at) = corners.into_iter().find(is_free) {
                canvas.text(tag, at, SMALL, Anchor::Centre);
                taken.push(Area::around(at, width + 3.0, SMALL + 1.0));
            }
        }
    }
}
