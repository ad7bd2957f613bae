//! Puts panels onto a page. Nothing here knows what is measured.

pub(super) mod export;
pub(crate) mod font;

mod area;
mod axis;
mod canvas;
mod layout;
mod legend;
mod panel;
mod plot;
mod style;

pub(super) use axis::Axis;
#[cfg(test)]
pub(super) use canvas::{Anchor, Canvas};
pub(super) use layout::{Arrangement, Sheet, lay_out};
pub(super) use legend::{Entry, Swatch};
pub(super) use panel::Panel;
pub(super) use plot::{Curve, Dot, Guide, Look};
pub(super) use style::Style;

/// Of type, in points. Publishers ask for at least 7.
const SMALL: f64 = 7.5;
const NORMAL: f64 = 8.0;
/// From the middle of one line of text to the next.
const LINE: f64 = 10.5;
