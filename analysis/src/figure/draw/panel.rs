//! One plot with what stands around it: heading, ticks and labels.

use super::area::Area;
use super::axis::Axis;
use super::canvas::{Anchor, Canvas, Depth, Pen};
use super::curve::{Curve, Guide, Look};
use super::font::Font;
use super::plot::{CutOff, Plot};
use super::x_labels::{OVERHANG, XLabels};
use super::{LINE, NORMAL, SMALL};

const TICK_LENGTH: f64 = 2.5;
const GAP: f64 = 2.5;
const FRAME: Pen = Pen::solid(0x333333, 0.6);
const GRID: Pen = Pen::solid(0xdddddd, 0.4);

pub(in crate::figure) struct Panel {
    pub(in crate::figure) heading: Option<String>,
    pub(in crate::figure) x: Axis,
    pub(in crate::figure) y: Axis,
    pub(in crate::figure) curves: Vec<Curve>,
    pub(in crate::figure) guides: Vec<Guide>,
}

/// A panel in a figure: which texts it has itself, while its neighbours have the others.
#[derive(Clone, Copy)]
pub(super) struct Placed<'a> {
    pub(super) panel: &'a Panel,
    pub(super) font: &'a Font,
    pub(super) has_heading: bool,
    pub(super) has_x_labels: bool,
    pub(super) has_y_labels: bool,
}

impl Panel {
    /// A stack counts once, and the ends of a distribution do not count.
    pub(in crate::figure) fn dots_outside(&self) -> usize {
        let counts = |curve: &&Curve| ![Look::Stacked, Look::Distribution].contains(&curve.look);
        let dots = self.curves.iter().filter(counts).flat_map(Curve::measured);
        dots.filter(|(dot, y)| !self.x.holds(dot.x.value) || !self.y.holds(y.value)).count()
    }

    /// Its texts that may be a user's.
    pub(in crate::figure) fn names(&self) -> impl Iterator<Item = &String> {
        let ticks = self.x.ticks.iter().map(|(_, label)| label);
        let groups = self.x.groups.iter().map(|(_, label)| label);
        self.heading.iter().chain([&self.x.label, &self.y.label]).chain(ticks).chain(groups)
    }

    fn plot(&self, area: Area) -> Plot<'_> {
        Plot::new(area, &self.x, &self.y, &self.curves)
    }
}

impl Placed<'_> {
    pub(super) fn room_left(&self, height: f64) -> f64 {
        if !self.has_y_labels {
            return TICK_LENGTH;
        }
        let widths = self.panel.y.ticks.iter().map(|(_, label)| self.font.width(label, SMALL));
        let widest = widths.fold(0.0, f64::max);
        self.y_label(height).len() as f64 * LINE + GAP + widest + GAP + TICK_LENGTH
    }

    pub(super) fn heading_height(&self, width: f64) -> f64 {
        self.heading(width).len() as f64 * LINE
    }

    /// That of the values which are cut off.
    pub(super) fn strip_height(&self, width: f64, height: f64) -> f64 {
        let cut_offs =
            self.panel.plot(Area { left: 0.0, top: 0.0, width, height }).cut_offs(self.font);
        cut_offs.iter().map(|cut_off: &CutOff| cut_off.height_above(0.0)).fold(0.0, f64::max)
    }

    pub(super) fn room_below(&self, width: f64) -> f64 {
        match self.has_x_labels {
            true => TICK_LENGTH + XLabels::new(&self.panel.x, width, self.font).height(),
            false => TICK_LENGTH,
        }
    }

    fn heading(&self, width: f64) -> Vec<String> {
        let heading = self.panel.heading.as_deref().filter(|_| self.has_heading);
        self.font.wrap(heading.unwrap_or_default(), NORMAL, width + OVERHANG)
    }

    /// The unit goes onto a line of its own before a name is broken.
    fn y_label(&self, height: f64) -> Vec<String> {
        let label = &self.panel.y.label;
        let wrap = |text: &str| self.font.wrap(text, NORMAL, height + 2.0 * GAP);
        match (wrap(label), label.rfind(" (")) {
            (lines, Some(at)) if lines.len() > 1 => {
                [wrap(&label[..at]), wrap(&label[at + 1..])].concat()
            }
            (lines, _) => lines,
        }
    }

    /// `room_left` is the column's and `strip_height` the row's, so that labels stand in a line.
    pub(super) fn draw(&self, canvas: &mut Canvas, area: Area, room_left: f64, strip_height: f64) {
        let plot = self.panel.plot(area);
        let (middle_x, middle_y) = area.centre();
        for (up, line) in self.heading(area.width).iter().rev().enumerate() {
            let y = area.top - strip_height - 2.0 - (up as f64 + 0.5) * LINE;
            canvas.text(line, (middle_x, y), NORMAL, Anchor::Centre);
        }
        self.draw_y_ticks(canvas, area, &plot);
        if self.has_y_labels {
            for (at, line) in self.y_label(area.height).iter().enumerate() {
                let x = area.left - room_left + (at as f64 + 0.5) * LINE;
                canvas.text(line, (x, middle_y), NORMAL, Anchor::Upright);
            }
        }

        let (left, bottom) = (area.left, area.bottom());
        let mut layer = canvas.layer(Depth::Guides, None);
        for x in self.panel.x.ticks.iter().map(|&(value, _)| plot.x_at(value)) {
            layer.line(vec![(x, bottom), (x, bottom + TICK_LENGTH)], FRAME);
        }
        layer.line(vec![(left, area.top), (left, bottom), (area.right(), bottom)], FRAME);
        if self.has_x_labels {
            XLabels::new(&self.panel.x, area.width, self.font).draw(
                canvas,
                area,
                bottom + TICK_LENGTH,
            );
        }

        plot.draw(canvas, &self.panel.guides);
        for cut_off in plot.cut_offs(self.font) {
            plot.draw_cut_off(canvas, &cut_off);
        }
    }

    /// Ticks whose labels would touch are thinned out evenly.
    fn draw_y_ticks(&self, canvas: &mut Canvas, area: Area, plot: &Plot) {
        let ticks = self.panel.y.ticks.iter().map(|(value, label)| (plot.y_at(*value), label));
        let ticks = Vec::from_iter(ticks);
        let leaves_room = |&stride: &usize| {
            let kept = Vec::from_iter(ticks.iter().step_by(stride));
            kept.array_windows().all(|[lower, upper]| lower.0 - upper.0 >= SMALL + 1.5)
        };
        let stride = (1..=ticks.len()).find(leaves_room).unwrap_or(1);
        for &(y, label) in ticks.iter().step_by(stride) {
            canvas.layer(Depth::Grid, None).line(vec![(area.left, y), (area.right(), y)], GRID);
            let tick = vec![(area.left - TICK_LENGTH, y), (area.left, y)];
            canvas.layer(Depth::Guides, None).line(tick, FRAME);
            if self.has_y_labels {
                canvas.text(label, (area.left - TICK_LENGTH - GAP, y), SMALL, Anchor::Right);
            }
        }
    }
}
