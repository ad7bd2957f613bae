//! How a target looks. Colour, marker and dashes each tell targets apart alone,
//! so a figure survives colour blindness and greyscale.

use std::f64::consts::TAU;

use super::area::Position;
use super::canvas::{Canvas, Colour, Pen, WHITE};

/// Okabe and Ito's palette, without its yellow, which is too pale for lines. The sixth line is
/// solid as the first is, so it gets black, and not the second blue.
const COLOURS: [Colour; 7] = [0x0072b2, 0xd55e00, 0x009e73, 0xcc79a7, 0xe69f00, 0x000000, 0x56b4e9];
/// Corners, the turn to the first one, and a radius that evens out the areas.
const MARKERS: [(u32, f64, f64); 6] =
    [(20, 0.0, 2.3), (4, 0.125, 2.9), (3, 0.75, 3.2), (4, 0.0, 3.0), (3, 0.25, 3.2), (3, 0.0, 3.2)];
const DASHES: [&[f64]; 5] = [&[], &[5.0, 2.0], &[1.2, 1.6], &[5.0, 1.6, 1.2, 1.6], &[2.6, 2.6]];

/// The target's place in the config.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::figure) struct Style(pub(in crate::figure) usize);

impl Style {
    pub(super) fn line(self, width: f64) -> Pen {
        Pen { dashes: DASHES[self.0 % DASHES.len()], ..self.solid(width) }
    }

    pub(super) fn solid(self, width: f64) -> Pen {
        Pen::solid(COLOURS[self.0 % COLOURS.len()], width)
    }

    pub(super) fn draw_marker(self, canvas: &mut Canvas, at: Position, scale: f64) {
        let (corners, turn, radius) = MARKERS[self.0 % MARKERS.len()];
        canvas.polygon(outline(at, corners, turn, radius * scale), self.solid(0.0).colour);
        if self.0 / MARKERS.len() % 2 == 1 {
            canvas.polygon(outline(at, corners, turn, radius * scale * 0.58), WHITE);
        }
    }
}

pub(super) fn disc(at: Position, radius: f64) -> Vec<Position> {
    outline(at, 32, 0.0, radius)
}

fn outline((x, y): Position, corners: u32, turn: f64, radius: f64) -> Vec<Position> {
    let angles = (0..corners).map(|i| TAU * (turn + f64::from(i) / f64::from(corners)));
    angles.map(|angle| (x + radius * angle.cos(), y + radius * angle.sin())).collect()
}
