//! Figures: what one shows (`efficiency`), where each part goes (`layout`), and
//! the files that it becomes (`export`).

mod axis;
mod canvas;
mod efficiency;
mod export;
mod layout;
mod panel;
mod style;
#[cfg(test)]
mod tests;

use anyhow::Result;
pub(crate) use efficiency::{all, excess};
use panel::Panel;
use style::Style;

/// A grid of panels with one title, legend and caption.
pub(crate) struct Figure {
    /// The stem of its files.
    pub(crate) name: String,
    title: String,
    legend: Vec<(String, Style)>,
    rows: Vec<Vec<Panel>>,
    caption: String,
}

impl Figure {
    /// The extension and the contents of each file.
    pub(crate) fn render(&self) -> Result<Vec<(&'static str, Vec<u8>)>> {
        let svg = layout::draw(self)?.into_svg()?;
        Ok(vec![("png", export::png(&svg)?), ("svg", svg.into_bytes())])
    }
}
