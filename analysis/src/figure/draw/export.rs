//! PNG and PDF, made from the SVG so that all three look the same.

use anyhow::{Context, Result, anyhow};
use pdf_writer::{Content, Finish, Name, Pdf, Rect};
use resvg::{tiny_skia, usvg};

use super::font::Font;

const SVG_DPI: f32 = 96.0;
const PDF_DPI: f32 = 72.0;
const PNG_DPI: f32 = 300.0;
/// A larger image would take over a gigabyte.
const MAX_PIXELS: f32 = 1e8;

pub(in crate::figure) fn png_and_pdf(svg: &str, font: &Font) -> Result<(Vec<u8>, Vec<u8>)> {
    let tree = usvg::Tree::from_str(svg, &font.svg_options())?;
    Ok((png(&tree)?, pdf(&tree)?))
}

/// The page is our own, since pdflatex warns of svg2pdf's: it claims PDF 1.7, and has a
/// transparency group. Opaque lines and text need neither.
fn pdf(tree: &usvg::Tree) -> Result<Vec<u8>> {
    let (objects, drawing) = svg2pdf::to_chunk(tree, Default::default())
        .map_err(|error| anyhow!("cannot make a PDF: {error}"))?;
    let mut next_id = objects.refs().max().unwrap_or(drawing).next();
    let [catalog, pages, page_id, content_id] = std::array::from_fn(|_| next_id.bump());
    let [width, height] =
        [tree.size().width(), tree.size().height()].map(|side| side * PDF_DPI / SVG_DPI);

    let mut pdf = Pdf::new();
    pdf.set_version(1, 5);
    pdf.extend(&objects);
    pdf.catalog(catalog).pages(pages);
    pdf.pages(pages).count(1).kids([page_id]);

    let drawing_name = Name(b"Figure");
    let mut page = pdf.page(page_id);
    page.parent(pages).media_box(Rect::new(0.0, 0.0, width, height)).contents(content_id);
    page.resources().x_objects().pair(drawing_name, drawing);
    page.finish();

    // The drawing fills a square of one unit.
    let mut content = Content::new();
    content.transform([width, 0.0, 0.0, height, 0.0, 0.0]).x_object(drawing_name);
    pdf.stream(content_id, &content.finish());
    Ok(pdf.finish())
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
