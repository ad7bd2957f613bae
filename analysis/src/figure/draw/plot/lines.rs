//! Curves of lines and markers, and the tags beside the markers.

use std::collections::HashMap;

use super::Plot;
use super::interval::CAP;
use crate::figure::draw::SMALL;
use crate::figure::draw::area::{Area, Position};
use crate::figure::draw::canvas::{Anchor, Canvas, Depth, Pen};
use crate::figure::draw::curve::{Curve, Dot, Look};

const MARKER_SIZE: f64 = 6.0;
/// Between two markers of a trace, and of a distribution.
const TRACE_MARKER_SPACING: f64 = 45.0;
const DISTRIBUTION_MARKER_SPACING: f64 = 30.0;
/// Between two samples of a trace whose values the page shows.
const SAMPLE_SPACING: f64 = 12.0;
/// Between two curves whose intervals would hide each other, if there is room.
const MAX_SPACING: f64 = 2.6;
/// A panel has no room for more, and each is held against every marker.
const MAX_TAGS: usize = 100;

/// A dot that has a marker.
struct Marked<'a> {
    series: Option<usize>,
    tag: Option<&'a str>,
    at: Position,
}

impl Plot<'_> {
    /// The curves move apart only if one's interval would hide another's.
    pub(super) fn spacing_of_lines(&self) -> f64 {
        let mut spans_by_x = HashMap::<u64, Vec<(f64, f64)>>::new();
        for (dot, y) in self.curves.iter().flat_map(Curve::measured) {
            let (top, bottom) = (self.y_at(y.high()), self.y_at(y.low()));
            // A shorter one lies behind its own marker anyway.
            if bottom - top > MARKER_SIZE {
                spans_by_x.entry(dot.x.value.to_bits()).or_default().push((top, bottom));
            }
        }
        let is_any_hidden = spans_by_x.values_mut().any(|spans| {
            spans.sort_by(|a, b| a.0.total_cmp(&b.0));
            spans.array_windows().any(|[upper, lower]| upper.1 > lower.0)
        });
        if !is_any_hidden {
            return 0.0;
        }
        let ticks = Vec::from_iter(self.x.ticks.iter().map(|&(at, _)| self.x_at(at)));
        let gap = ticks.array_windows().map(|[a, b]| b - a).fold(f64::MAX, f64::min);
        let margin = ticks.first().map_or(0.0, |first| first - self.area.left);
        let room = (0.6 * gap).min(1.8 * margin);
        (room / self.curves.len() as f64).min(MAX_SPACING)
    }

    pub(super) fn draw_lines(&self, canvas: &mut Canvas) {
        let mut marked = Vec::new();
        for (index, curve) in self.curves.iter().enumerate() {
            if let Some(pen) = curve.look.pen(curve.style) {
                let mut layer = canvas.layer(Depth::Lines, curve.series());
                for stretch in curve.dots.split(|dot| dot.y.is_none()) {
                    let through = stretch.iter().filter_map(|dot| self.place(index, dot));
                    self.line(&mut layer, &Vec::from_iter(through), pen);
                }
            }
            marked.extend(self.draw_markers(canvas, index, curve));
        }
        self.draw_tags(canvas, &marked);
    }

    fn place(&self, index: usize, dot: &Dot) -> Option<Position> {
        Some((self.x_of(index, dot), self.y_at(dot.y?.value)))
    }

    fn draw_markers<'c>(
        &self,
        canvas: &mut Canvas,
        index: usize,
        curve: &'c Curve,
    ) -> Vec<Marked<'c>> {
        let (series, mut marked) = (curve.series(), Vec::new());
        let marker_spacing = match curve.look {
            Look::Trace => TRACE_MARKER_SPACING,
            Look::Distribution => DISTRIBUTION_MARKER_SPACING,
            _ => 0.0,
        };
        // Each dense curve has its markers and intervals elsewhere, so that equal curves all show.
        let mut next_marker = marker_spacing * (0.15 + index as f64 * 0.38).fract();
        let mut next_sample = 0.0;
        for dot in &curve.dots {
            let Some(at) = self.place(index, dot).filter(|&at| self.area.holds(at)) else {
                continue;
            };
            let along = match curve.look {
                Look::Distribution => self.area.bottom() - at.1,
                _ => at.0 - self.area.left,
            };
            let has_marker = !curve.look.is_dense() || along >= next_marker;
            let is_notable = match curve.look {
                Look::Distribution => self.is_on_a_y_tick(at),
                _ => along >= next_sample,
            };
            if has_marker || is_notable {
                self.offer_values(canvas, curve, dot, Area::around(at, MARKER_SIZE, MARKER_SIZE));
                next_sample = along + SAMPLE_SPACING;
            }
            if has_marker {
                next_marker = along + marker_spacing;
                let pen = Pen::solid(curve.style.colour, 0.55);
                let cap = if self.spacing > 0.0 { (0.45 * self.spacing).max(0.7) } else { CAP };
                self.draw_intervals(&mut canvas.layer(Depth::Intervals, series), dot, at, pen, cap);
                let mut layer = canvas.layer(Depth::Markers, series);
                curve.style.draw_marker(&mut layer, at, curve.look.marker_scale());
                marked.push(Marked { series, tag: dot.tag.as_deref(), at });
            }
        }
        marked
    }

    fn is_on_a_y_tick(&self, (_, y): Position) -> bool {
        self.y.ticks.iter().any(|&(tick, _)| (self.y_at(tick) - y).abs() < 0.01)
    }

    /// A tag is left out if each place beside its marker is taken, or nearer to another tagged one.
    fn draw_tags(&self, canvas: &mut Canvas, marked: &[Marked]) {
        let around = |marked: &Marked| Area::around(marked.at, MARKER_SIZE, MARKER_SIZE);
        let mut taken = Vec::from_iter(marked.iter().map(around));
        let tagged = Vec::from_iter(marked.iter().filter(|marked| marked.tag.is_some()));
        for own in tagged.iter().step_by(tagged.len().div_ceil(MAX_TAGS).max(1)) {
            let (tag, (x, y)) = (own.tag.unwrap_or_default(), own.at);
            let width = canvas.font.width(tag, SMALL);
            let (dx, dy) = (width / 2.0 + 4.0, SMALL / 2.0 + 3.5);
            let corners =
                [(dx, dy), (dx, -dy), (-dx, dy), (-dx, -dy)].map(|(dx, dy)| (x + dx, y + dy));
            let is_free = |&at: &Position| {
                let area = Area::around(at, width, SMALL);
                let distance = |to: Position| (to.0 - at.0).hypot(to.1 - at.1);
                let is_clear = tagged.iter().all(|other| distance(other.at) >= distance(own.at));
                is_clear
                    && self.area.encloses(area)
                    && !taken.iter().any(|other| other.overlaps(area))
            };
            if let Some(at) = corners.into_iter().find(is_free) {
                canvas.layer(Depth::Text, own.series).text(tag, at, SMALL, Anchor::Centre);
                taken.push(Area::around(at, width + 3.0, SMALL + 1.0));
            }
        }
    }
}
