//! A canvas as SVG. plotters draws each layer, and the layers are set into a frame that gives them
//! what plotters lacks: dashes, a size on paper, an embedded font, and the series that each shows.

use anyhow::Result;
use maud::{Markup, PreEscaped, html};
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::area::{Area, Position};
use super::canvas::{Anchor, Canvas, Dashes, Label, Shape};
use super::font::UsedGlyphs;
use crate::options::Colour;

/// plotters has whole coordinates only.
const UNITS_PER_POINT: f64 = 20.0;
/// What plotters takes for a font's size when it writes SVG, in em.
const WRITTEN_EM: f64 = 1.24;
/// From the middle of a line of text to what plotters takes for its top, in em. plotters would
/// centre by the x-height, which some fonts state wrongly.
const MIDDLE_TO_TOP: f64 = 0.45;
/// Otherwise each layer gets a clipping path, which slows every viewer.
const UNCLIPPED_LAYERS: &str = "svg svg{overflow:visible}";

/// A file of its own, with the font embedded.
pub(in crate::figure) fn file(canvas: &Canvas) -> Result<String> {
    let mut glyphs = UsedGlyphs::default();
    note_glyphs(canvas, &mut glyphs);
    let style = format!("{UNCLIPPED_LAYERS}\n{}", glyphs.embedded()?);
    let contents = html! { style { (PreEscaped(style)) } "\n" (layers(canvas)?) };
    Ok(frame(canvas, contents).into_string() + "\n")
}

/// For the page, which embeds `glyphs` once, and whose script answers at the hotspots.
pub(in crate::figure) fn element(canvas: &Canvas, glyphs: &mut UsedGlyphs) -> Result<Markup> {
    note_glyphs(canvas, glyphs);
    let contents = html! {
        (layers(canvas)?)
        @for switch in &canvas.switches {
            @let [x, y, width, height] = sides(switch.area);
            rect.switch x=(x) y=(y) width=(width) height=(height) data-series=[switch.series]
                role="switch" aria-checked="true" aria-label=(switch.text) tabindex="0" {}
        }
        g.data tabindex="0" role="group" aria-label="The figure's data; the arrow keys step through its values" {
            @for datum in &canvas.data {
                @let [x, y, width, height] = sides(datum.area);
                rect x=(x) y=(y) width=(width) height=(height) data-series=[datum.series]
                    data-values=(datum.text) {}
            }
        }
    };
    Ok(frame(canvas, contents))
}

fn note_glyphs(canvas: &Canvas, glyphs: &mut UsedGlyphs) {
    for label in canvas.labels() {
        glyphs.add(canvas.font, &label.text);
    }
}

fn frame(canvas: &Canvas, contents: Markup) -> Markup {
    let (width, height) = size_in_units(canvas);
    html! {
        svg width={ (canvas.width) "pt" } height={ (canvas.height.ceil()) "pt" }
            viewBox={ "0 0 " (width) " " (height) } stroke-linejoin="round"
            xmlns="http://www.w3.org/2000/svg" { "\n" (contents) }
    }
}

fn layers(canvas: &Canvas) -> Result<Markup> {
    let (width, height) = size_in_units(canvas);
    Ok(html! {
        rect width=(width) height=(height) fill="#FFFFFF" {}
        @for (key, shapes) in &canvas.layers {
            g data-series=[key.series] stroke-dasharray=[dash_array(key.dashes)] {
                // plotters has escaped the text.
                (PreEscaped(draw(canvas, shapes)?))
            }
        }
    })
}

fn draw(canvas: &Canvas, shapes: &[Shape]) -> Result<String> {
    let path = |through: &[Position]| Vec::from_iter(through.iter().copied().map(place));
    let families = canvas.font.families();
    let mut svg = String::new();
    let page = SVGBackend::with_string(&mut svg, size_in_units(canvas)).into_drawing_area();
    for shape in shapes {
        match shape {
            Shape::Line(through, pen) => {
                let stroke = rgb(pen.colour).stroke_width(in_units(pen.width) as u32);
                page.draw(&PathElement::new(path(through), stroke))?;
            }
            Shape::Polygon(corners, colour) => {
                page.draw(&Polygon::new(path(corners), rgb(*colour).filled()))?;
            }
            Shape::Text(Label { text, at: (x, y), size, anchor }) => {
                let size = size * canvas.font.scale;
                let up = MIDDLE_TO_TOP * size;
                let (along, turn, top) = match anchor {
                    Anchor::Left => (HPos::Left, FontTransform::None, (*x, y - up)),
                    Anchor::Centre => (HPos::Center, FontTransform::None, (*x, y - up)),
                    Anchor::Right => (HPos::Right, FontTransform::None, (*x, y - up)),
                    Anchor::Upright => (HPos::Center, FontTransform::Rotate270, (x - up, *y)),
                };
                let font = (families.as_str(), f64::from(in_units(size)) * WRITTEN_EM).into_font();
                let style = TextStyle::from(font.transform(turn)).pos(Pos::new(along, VPos::Top));
                page.draw_text(text, &style, place(top))?;
            }
        }
    }
    page.present()?;
    drop(page);
    Ok(svg)
}

fn dash_array(dashes: Dashes) -> Option<String> {
    let lengths = dashes.iter().map(|&tenths| in_units(f64::from(tenths) / 10.0).to_string());
    (!dashes.is_empty()).then(|| Vec::from_iter(lengths).join(" "))
}

fn in_units(points: f64) -> i32 {
    (points * UNITS_PER_POINT).round() as i32
}

fn size_in_units(canvas: &Canvas) -> (u32, u32) {
    (in_units(canvas.width) as u32, in_units(canvas.height.ceil()) as u32)
}

fn place((x, y): Position) -> (i32, i32) {
    (in_units(x), in_units(y))
}

fn sides(area: Area) -> [i32; 4] {
    [area.left, area.top, area.width, area.height].map(in_units)
}

fn rgb(colour: Colour) -> RGBColor {
    let [_, red, green, blue] = colour.to_be_bytes();
    RGBColor(red, green, blue)
}
