//! Bars: in groups, alone, or stacked.

use super::Plot;
use super::interval::CAP;
use crate::figure::draw::SMALL;
use crate::figure::draw::area::Area;
use crate::figure::draw::canvas::{Anchor, BLACK, Canvas, Depth, Pen};
use crate::figure::draw::curve::{Curve, Dot, Look, Reading};
use crate::figure::draw::style::draw_cross;

/// The share of a tick's room that its bars fill.
const FILLED_SHARE: f64 = 0.8;
const MAX_BAR_WIDTH: f64 = 30.0;
/// A lower bar cannot be told from zero, so its value is written above it.
const MIN_READABLE_HEIGHT: f64 = 2.0;
const INTERVAL: Pen = Pen::solid(BLACK, 0.55);

impl Plot<'_> {
    pub(super) fn bar_width(&self, look: Look) -> f64 {
        let bars_at_a_tick = if look == Look::GroupedBars { self.curves.len() } else { 1 };
        let room = self.area.width / self.x.ticks.len().max(1) as f64;
        (FILLED_SHARE * room / bars_at_a_tick as f64).min(MAX_BAR_WIDTH)
    }

    pub(super) fn draw_bars(&self, canvas: &mut Canvas) {
        for (index, curve) in self.curves.iter().enumerate() {
            let width = self.bar_width(curve.look);
            for dot in &curve.dots {
                let x = self.x_of(index, dot);
                let Some(y) = dot.y else {
                    let radius = (0.35 * width).min(2.2);
                    let at = (x, self.area.bottom() - radius - 1.5);
                    draw_cross(&mut canvas.layer(Depth::Markers, curve.series()), at, radius);
                    continue;
                };
                let bar = self.bar(x, width, dot.base, dot.base + y.value);
                if curve.look == Look::Totals {
                    let top = (x, self.y_at(y.value).clamp(self.area.top, self.area.bottom()));
                    self.offer_values(canvas, curve, dot, Area::around(top, width, 2.0));
                } else {
                    self.offer_values(canvas, curve, dot, bar);
                }
                if curve.look != Look::Totals && bar.height > 0.0 {
                    curve.style.draw_bar(&mut canvas.layer(Depth::Bars, curve.series()), bar);
                }
                if curve.look != Look::Stacked && self.y.holds(y.value) {
                    self.crown(canvas, curve, (dot, y), bar);
                }
            }
        }
    }

    /// The part between two values that lies inside the panel.
    fn bar(&self, x: f64, width: f64, from: f64, to: f64) -> Area {
        let [from, to] =
            [from, to].map(|end| self.y_at(end).clamp(self.area.top, self.area.bottom()));
        Area::around((x, (from + to) / 2.0), width, (from - to).abs())
    }

    /// Draws the interval of a whole bar, and the value of a tiny one.
    fn crown(&self, canvas: &mut Canvas, curve: &Curve, (dot, y): (&Dot, Reading), bar: Area) {
        let (x, _) = bar.centre();
        let mut layer = canvas.layer(Depth::Intervals, curve.series());
        let cap = CAP.min(0.3 * bar.width);
        self.draw_intervals(&mut layer, dot, (x, self.y_at(y.value)), INTERVAL, cap);
        if bar.height >= MIN_READABLE_HEIGHT || bar.width < SMALL {
            return;
        }
        let text = self.y.number(y.value);
        let (length, above) = (canvas.font.width(&text, SMALL), self.y_at(y.high()) - 2.0);
        let (height, anchor) =
            if length <= bar.width { (SMALL, Anchor::Centre) } else { (length, Anchor::Upright) };
        if above - height >= self.area.top {
            let mut layer = canvas.layer(Depth::Text, curve.series());
            layer.text(&text, (x, above - height / 2.0), SMALL, anchor);
        }
    }
}
