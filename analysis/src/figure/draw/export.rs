//! PNG and PDF, made from the SVG so that all three look the same.

use anyhow::{Context, Result, anyhow};
use resvg::{tiny_skia, usvg};

use super::font::Font;

const SVG_DPI: f32 = 96.0;
const PNG_DPI: f32 = 300.0;
/// A larger image would take over a gigabyte.
const MAX_PIXELS: f32 = 1e8;

pub(in crate::figure) fn png_and_pdf(svg: &str, font: &Font) -> Result<(Vec<u8>, Vec<u8>)> {
    let tree = usvg::Tree::from_str(svg, &font.svg_options())?;
    let pdf = svg2pdf::to_pdf(&tree, Default::default(), svg2pdf::PageOptions { dpi: SVG_DPI });
    let mut pdf = pdf.map_err(|error| anyhow!("cannot make a PDF: {error}"))?;
    // Lines and text need nothing later than 1.5, and pdflatex warns of anything that claims to.
    if pdf.starts_with(b"%PDF-1.7") {
        pdf[7] = b'5';
    }
    Ok((png(&tree)?, pdf))
}

fn png(tree: &usvg::Tree) -> Result<Vec<u8>> {
    let area = tree.size().width() * tree.size().height();
    let zoom = (PNG_DPI / SVG_DPI).min((MAX_PIXELS / area).sqrt());
    let [width, height] =
        [tree.size().width(), tree.size().height()].map(|side| (side * zoom).round() as u32);
    let mut image =
        tiny_skia::Pixmap::new(width, height).context("the figure is too large for a PNG")?;
    image.fill(tiny_skia::Color::WHITE);
    resvg::render(tree, tiny_skia::Transform::from_scale(zoom, zoom), &mut image.as_mut());

    let mut bytes = Vec::new();
    let mut encoder = png::Encoder::new(&mut bytes, width, height);
    // With its resolution, a word processor gives the image its size on paper.
    let per_metre = (zoom * SVG_DPI / 0.0254).round() as u32;
    encoder.set_pixel_dims(Some(png::PixelDimensions {
        xppu: per_metre,
        yppu: per_metre,
        unit: png::Unit::Meter,
    }));
    encoder.set_color(png::ColorType::Rgba);
    encoder.set_compression(png::Compression::Default);
    encoder.set_filter(png::FilterType::Up);
    let mut writer = encoder.write_header()?;
    writer.write_image_data(image.data())?;
    writer.finish()?;
    Ok(bytes)
}
