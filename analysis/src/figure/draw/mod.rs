//! Puts panels onto a page. Nothing here knows what is measured.

pub(super) mod export;
pub(super) mod svg;

mod area;
mod axis;
mod canvas;
mod curve;
mod font;
mod layout;
mod legend;
mod panel;
mod plot;
mod style;
mod x_labels;

pub(super) use axis::{Axis, Quantity};
pub(super) use curve::{Curve, Dot, Guide, Look, Reading};
pub(crate) use font::{Font, UsedGlyphs};
pub(super) use layout::{Arrangement, Sheet, lay_out};
pub(super) use legend::{Entry, Swatch, name_levels};
pub(super) use panel::Panel;
pub(super) use style::Style;

/// Of type, in points. Publishers ask for at least 7.
const SMALL: f64 = 7.5;
const NORMAL: f64 = 8.0;
/// From the middle of one line of text to the next.
const LINE: f64 = 10.5;
