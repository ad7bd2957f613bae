//! What lies inside a panel: where each value goes, and the guides behind the curves.

mod bars;
mod cut_off;
mod interval;
mod lines;
#[cfg(test)]
mod tests;

pub(super) use cut_off::CutOff;

use super::SMALL;
use super::area::{Area, Position};
use super::axis::Axis;
use super::canvas::{Anchor, Canvas, Dashes, Depth, Hotspot, Layer, Pen};
use super::curve::{Curve, Dot, Guide, Look};
use super::style::disc;
use crate::options::Colour;

pub(super) const BAND: Colour = 0xeeeeee;
pub(super) const FRONT: Pen = Pen::solid(0xc4c4c4, 1.6);
pub(super) const HALO: f64 = 4.8;
const LEVEL_DASHES: [Dashes; 6] =
    [&[80, 25], &[8, 16], &[70, 18, 10, 18], &[30, 30], &[60, 15, 8, 15, 8, 15], &[160, 30]];

/// For the level at `place` among those of a figure.
pub(super) fn level_pen(place: usize) -> Pen {
    Pen { colour: 0x555555, width: 0.6, dashes: LEVEL_DASHES[place % LEVEL_DASHES.len()] }
}

pub(super) struct Plot<'a> {
    area: Area,
    x: &'a Axis,
    y: &'a Axis,
    curves: &'a [Curve],
    /// How far apart the curves stand at one value of x.
    spacing: f64,
}

impl<'a> Plot<'a> {
    pub(super) fn new(area: Area, x: &'a Axis, y: &'a Axis, curves: &'a [Curve]) -> Self {
        let mut plot = Self { area, x, y, curves, spacing: 0.0 };
        plot.spacing = match curves.first().map(|curve| curve.look) {
            Some(Look::GroupedBars) => plot.bar_width(Look::GroupedBars),
            Some(Look::Joined) => plot.spacing_of_lines(),
            _ => 0.0,
        };
        plot
    }

    pub(super) fn x_at(&self, value: f64) -> f64 {
        self.area.left + self.area.width * self.x.fraction(value)
    }

    pub(super) fn y_at(&self, value: f64) -> f64 {
        self.area.top + self.area.height * (1.0 - self.y.fraction(value))
    }

    /// Of a dot of the curve at `index`.
    fn x_of(&self, index: usize, dot: &Dot) -> f64 {
        let from_middle = index as f64 - (self.curves.len() as f64 - 1.0) / 2.0;
        self.x_at(dot.x.value) + self.spacing * from_middle
    }

    pub(super) fn draw(&self, canvas: &mut Canvas, guides: &[Guide]) {
        for guide in guides {
            self.draw_guide(canvas, guide);
        }
        self.draw_levels(&mut canvas.layer(Depth::Guides, None));
        if self.curves.iter().all(|curve| curve.measured().next().is_none()) {
            canvas.text("not measured", self.area.centre(), SMALL, Anchor::Centre);
        } else if self.curves[0].look.is_of_bars() {
            self.draw_bars(canvas);
        } else {
            self.draw_lines(canvas);
        }
    }

    /// Only its parts inside the panel.
    fn line(&self, layer: &mut Layer, through: &[Position], pen: Pen) {
        for part in self.area.clip(through) {
            layer.line(part, pen);
        }
    }

    fn draw_levels(&self, layer: &mut Layer) {
        let area = self.area;
        for level in &self.y.levels {
            let y = self.y_at(level.value);
            layer.line(vec![(area.left, y), (area.right(), y)], level_pen(level.place));
        }
        for level in &self.x.levels {
            let x = self.x_at(level.value);
            layer.line(vec![(x, area.bottom()), (x, area.top)], level_pen(level.place));
        }
    }

    fn draw_guide(&self, canvas: &mut Canvas, guide: &Guide) {
        match guide {
            Guide::Band(from, to) => {
                let inside = |value| self.x_at(value).clamp(self.area.left, self.area.right());
                let (left, right) = (inside(*from), inside(*to));
                let band = Area { left, width: right - left, ..self.area };
                canvas.layer(Depth::Band, None).fill(band, BAND);
            }
            Guide::Front(dots) => {
                let mut layer = canvas.layer(Depth::Guides, None);
                let places =
                    Vec::from_iter(dots.iter().map(|&(x, y)| (self.x_at(x), self.y_at(y))));
                let steps =
                    places.array_windows().flat_map(|&[from, to]| [from, (from.0, to.1), to]);
                self.line(&mut layer, &Vec::from_iter(steps), FRONT);
                for &at in places.iter().filter(|&&at| self.area.holds(at)) {
                    layer.polygon(disc(at, HALO), FRONT.colour);
                }
            }
        }
    }

    /// Lets the page show the values of `dot` when a reader points at `area`.
    fn offer_values(&self, canvas: &mut Canvas, curve: &Curve, dot: &Dot, area: Area) {
        let mut lines = vec![curve.name.clone(), dot.tag.clone().unwrap_or_default()];
        lines.push(self.x.describe(dot.x));
        lines.extend(dot.y.map(|y| self.y.describe(y)));
        lines.retain(|line| !line.is_empty());
        // A bar's tick may have the name of its curve.
        lines.dedup();
        canvas.data.push(Hotspot { area, series: curve.series(), text: lines.join("\n") });
    }
}
