//! Other formats, made from the SVG so that all look the same.

use anyhow::{Context, Result};
use resvg::{tiny_skia, usvg};

/// SVG has 96 pixels to the inch, so this gives 288.
const ZOOM: f32 = 3.0;

pub(super) fn png(svg: &str) -> Result<Vec<u8>> {
    let mut options = usvg::Options::default();
    options.fontdb_mut().load_font_data(dejavu::sans::regular().into());
    let tree = usvg::Tree::from_str(svg, &options)?;
    let size = tree.size().to_int_size().scale_by(ZOOM);
    let mut image = size
        .and_then(|size| tiny_skia::Pixmap::new(size.width(), size.height()))
        .context("the figure is too large for a PNG")?;
    image.fill(tiny_skia::Color::WHITE);
    resvg::render(&tree, tiny_skia::Transform::from_scale(ZOOM, ZOOM), &mut image.as_mut());
    Ok(image.encode_png()?)
}
