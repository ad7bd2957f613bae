//! How a target looks. Colour, marker and dashes each tell targets apart alone,
//! so a figure survives colour blindness and greyscale.

use std::f64::consts::TAU;

use super::canvas::{Canvas, Colour, Pen, Position, WHITE};

/// Okabe and Ito's palette, without its yellow, which is too pale for lines.
const COLOURS: [Colour; 7] = [0x0072b2, 0xd55e00, 0x009e73, 0xcc79a7, 0xe69f00, 0x56b4e9, 0x000000];
/// Corners, the turn to the first one, and a radius that evens out the areas.
const MARKERS: [(u32, f64, f64); 6] =
    [(24, 0.0, 2.3), (4, 0.125, 2.9), (3, 0.75, 3.2), (4, 0.0, 3.0), (3, 0.25, 3.2), (3, 0.0, 3.2)];
/// Lengths of ink and gap in turn, in points.
const DASHES: [&[f64]; 5] = [&[], &[5.0, 2.0], &[1.2, 1.6], &[5.0, 1.6, 1.2, 1.6], &[2.6, 2.6]];

/// The target's place in the config.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Style(pub(super) usize);

impl Style {
    pub(super) fn line(self) -> Pen {
        Pen { dashes: DASHES[self.0 % DASHES.len()], ..self.solid(1.1) }
    }

    pub(super) fn solid(self, width: f64) -> Pen {
        Pen::solid(COLOURS[self.0 % COLOURS.len()], width)
    }

    pub(super) fn draw_marker(self, canvas: &mut Canvas, (x, y): Position) {
        let (corners, turn, radius) = MARKERS[self.0 % MARKERS.len()];
        let outline = |radius: f64| {
            let angles = (0..corners).map(|i| TAU * (turn + f64::from(i) / f64::from(corners)));
            angles.map(|angle| (x + radius * angle.cos(), y + radius * angle.sin())).collect()
        };
        canvas.polygon(outline(radius), self.solid(0.0).colour);
        if self.0 / MARKERS.len() % 2 == 1 {
            canvas.polygon(outline(radius * 0.58), WHITE);
        }
    }
}
