//! How a series looks. Colour, marker, dashes and hatching each tell series apart alone,
//! so a figure survives colour blindness and greyscale.

use std::f64::consts::TAU;

use super::area::{Area, Position};
use super::canvas::{BLACK, Dashes, Layer, Pen, WHITE};
use crate::options::Colour;

/// Corners, the turn to the first one, and a radius that evens out the areas.
const MARKERS: [(u32, f64, f64); 6] =
    [(20, 0.0, 2.3), (4, 0.125, 2.9), (3, 0.75, 3.2), (4, 0.0, 3.0), (3, 0.25, 3.2), (3, 0.0, 3.2)];
const DASHES: [Dashes; 5] = [&[], &[50, 20], &[12, 16], &[50, 16, 12, 16], &[26, 26]];

/// Lines that rise to the right, fall, lie or stand, as the step along them.
const RISING: Position = (1.0, -1.0);
const FALLING: Position = (1.0, 1.0);
const LYING: Position = (1.0, 0.0);
const STANDING: Position = (0.0, 1.0);

/// The inside of a bar.
#[derive(Clone, Copy)]
enum Filling {
    Solid,
    Pale,
    /// On a pale ground, with the distance between two lines.
    Hatched(&'static [Position], f64),
    /// Likewise, in white on a solid ground.
    Engraved(&'static [Position], f64),
}

/// Standing lines come late, since a thin bar has no room for them.
const FILLINGS: [Filling; 12] = [
    Filling::Solid,
    Filling::Hatched(&[RISING], 2.6),
    Filling::Pale,
    Filling::Hatched(&[RISING, FALLING], 3.2),
    Filling::Engraved(&[FALLING], 3.0),
    Filling::Hatched(&[LYING], 2.6),
    Filling::Hatched(&[FALLING], 2.6),
    Filling::Engraved(&[RISING, FALLING], 3.6),
    Filling::Hatched(&[LYING, STANDING], 3.0),
    Filling::Engraved(&[LYING], 3.0),
    Filling::Hatched(&[STANDING], 2.2),
    Filling::Engraved(&[RISING], 3.0),
];
const BAR_OUTLINE: Pen = Pen::solid(0x222222, 0.45);
const HATCH_WIDTH: f64 = 0.45;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::figure) struct Style {
    /// The series' place in the config, which no other series of a figure has.
    pub(in crate::figure) place: usize,
    pub(in crate::figure) colour: Colour,
}

impl Style {
    pub(super) fn line(self, width: f64) -> Pen {
        Pen { dashes: DASHES[self.place % DASHES.len()], ..Pen::solid(self.colour, width) }
    }

    pub(super) fn draw_marker(self, layer: &mut Layer, at: Position, scale: f64) {
        let (corners, turn, radius) = MARKERS[self.place % MARKERS.len()];
        layer.polygon(outline(at, corners, turn, radius * scale), self.colour);
        if self.place / MARKERS.len() % 2 == 1 {
            layer.polygon(outline(at, corners, turn, radius * scale * 0.58), WHITE);
        }
    }

    pub(super) fn draw_bar(self, layer: &mut Layer, area: Area) {
        // A black interval must show on the darkest ground.
        let solid = if self.colour == BLACK { 0x666666 } else { blend(self.colour, WHITE, 0.1) };
        let (ground, ink, directions, distance) = match FILLINGS[self.place % FILLINGS.len()] {
            Filling::Solid => (solid, WHITE, &[][..], 0.0),
            Filling::Pale => (blend(self.colour, WHITE, 0.6), WHITE, &[][..], 0.0),
            Filling::Hatched(directions, distance) => {
                let ink = blend(self.colour, BLACK, 0.3);
                (blend(self.colour, WHITE, 0.55), ink, directions, distance)
            }
            Filling::Engraved(directions, distance) => (solid, WHITE, directions, distance),
        };
        layer.fill(area, ground);
        for &direction in directions {
            let lines = hatching(area, direction, distance);
            if !lines.is_empty() {
                layer.line(lines, Pen::solid(ink, HATCH_WIDTH));
            }
        }
        layer.line(area.outline(), BAR_OUTLINE);
    }
}

/// Parallel lines as one path, which goes from each to the next under the outline of `area`.
/// That keeps the files small.
fn hatching(area: Area, (along_x, along_y): Position, distance: f64) -> Vec<Position> {
    let length = along_x.hypot(along_y);
    let (across_x, across_y) = (along_y / length * distance, -along_x / length * distance);
    let reach = area.width + area.height;
    let count = (reach / distance) as i32;
    let mut path: Vec<Position> = Vec::new();
    let mut is_backwards = false;
    for step in (-count..=count).map(|step| f64::from(step) + 0.5) {
        let (x, y) = (area.left + step * across_x, area.bottom() + step * across_y);
        let line = [-reach, reach].map(|far| (x + far * along_x, y + far * along_y));
        let Some(mut ends) = area.clip_segment(line) else { continue };
        if is_backwards {
            ends.reverse();
        }
        is_backwards = !is_backwards;
        path.extend(path.last().and_then(|&last| corner_between(area, last, ends[0])));
        path.extend(ends);
    }
    path
}

/// If the two points lie on different sides of `area`, the corner that joins those.
fn corner_between(area: Area, from: Position, to: Position) -> Option<Position> {
    let is_near = |a: f64, b: f64| (a - b).abs() < 0.05;
    if is_near(from.0, to.0) || is_near(from.1, to.1) {
        return None;
    }
    let starts_on_upright_side = is_near(from.0, area.left) || is_near(from.0, area.right());
    Some(if starts_on_upright_side { (from.0, to.1) } else { (to.0, from.1) })
}

/// `colour` with a `share` of `other`.
fn blend(colour: Colour, other: Colour, share: f64) -> Colour {
    let mut channels = colour.to_be_bytes();
    for (channel, other) in channels.iter_mut().zip(other.to_be_bytes()) {
        *channel = (f64::from(*channel) * (1.0 - share) + f64::from(other) * share).round() as u8;
    }
    Colour::from_be_bytes(channels)
}

/// Stands for a value that is missing.
pub(super) fn draw_cross(layer: &mut Layer, (x, y): Position, radius: f64) {
    for slope in [-radius, radius] {
        layer.line(
            vec![(x - radius, y - slope), (x + radius, y + slope)],
            Pen::solid(0x444444, 0.7),
        );
    }
}

pub(super) fn disc(at: Position, radius: f64) -> Vec<Position> {
    outline(at, 32, 0.0, radius)
}

fn outline((x, y): Position, corners: u32, turn: f64, radius: f64) -> Vec<Position> {
    let angles = (0..corners).map(|i| TAU * (turn + f64::from(i) / f64::from(corners)));
    angles.map(|angle| (x + radius * angle.cos(), y + radius * angle.sin())).collect()
}
