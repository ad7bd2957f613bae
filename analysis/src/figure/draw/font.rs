//! The one font of all figures, which is part of the binary.

use std::collections::{BTreeSet, HashMap};
use std::sync::{LazyLock, Mutex, PoisonError};

use anyhow::{Context, Result, anyhow};
use base64::prelude::{BASE64_STANDARD, Engine};
use subsetter::GlyphRemapper;
use write_fonts::FontBuilder;
use write_fonts::read::{self, FontRef, TableProvider};
use write_fonts::tables::cmap::Cmap;
use write_fonts::types::{GlyphId, Tag};

/// A viewer that ignores an embedded font falls back to one as wide.
pub(super) const FAMILY: &str = "DejaVu Sans, Verdana, sans-serif";

#[derive(Clone, Copy)]
struct Glyph {
    id: u16,
    /// In em.
    advance: f64,
}

/// The tables that lead from a character to its glyph.
struct Tables {
    glyph_ids: read::tables::cmap::Cmap<'static>,
    widths: read::tables::hmtx::Hmtx<'static>,
    units_per_em: f64,
}

static TABLES: LazyLock<Option<Tables>> = LazyLock::new(|| read_tables().ok());
/// The glyphs that have been asked for. Looking up all at the start would take longer than a figure.
static GLYPHS: LazyLock<Mutex<HashMap<char, Option<Glyph>>>> = LazyLock::new(Mutex::default);

pub(super) fn bytes() -> &'static [u8] {
    dejavu::sans::regular()
}

fn read_tables() -> Result<Tables> {
    let font = FontRef::new(bytes())?;
    let units_per_em = font.head()?.units_per_em().into();
    Ok(Tables { glyph_ids: font.cmap()?, widths: font.hmtx()?, units_per_em })
}

fn glyph(c: char) -> Option<Glyph> {
    let look_up = || {
        let tables = TABLES.as_ref().filter(|_| c >= ' ')?;
        let id = tables.glyph_ids.map_codepoint(c).filter(|&id| id != GlyphId::NOTDEF)?;
        let advance = f64::from(tables.widths.advance(id)?) / tables.units_per_em;
        Some(Glyph { id: id.to_u32() as u16, advance })
    };
    *GLYPHS.lock().unwrap_or_else(PoisonError::into_inner).entry(c).or_insert_with(look_up)
}

pub(in crate::figure) fn has(c: char) -> bool {
    glyph(c).is_some()
}

/// Without kerning, which some viewers apply and which makes text narrower. A
/// browser takes a missing character from another font, where most are square.
pub(in crate::figure) fn width(text: &str, size: f64) -> f64 {
    size * text.chars().map(|c| glyph(c).map_or(1.0, |glyph| glyph.advance)).sum::<f64>()
}

/// Breaks `text` into lines of at most `room`: at spaces, or else anywhere.
pub(super) fn wrap(mut text: &str, size: f64, room: f64) -> Vec<String> {
    let mut lines = Vec::new();
    while !text.is_empty() {
        let ends = Vec::from_iter(text.char_indices().take(500).map(|(at, c)| at + c.len_utf8()));
        let fitting = ends.partition_point(|&end| width(&text[..end], size) <= room);
        let mut end = ends[fitting.max(1) - 1];
        if end < text.len() && !text[end..].starts_with(' ') {
            let mut spaces = text[..end].rmatch_indices(' ').map(|(at, _)| at).filter(|&at| at > 0);
            // A number stays with its unit.
            let after_word =
                spaces.clone().find(|&at| !text[..at].ends_with(|c: char| c.is_ascii_digit()));
            end = after_word.or(spaces.next()).unwrap_or(end);
        }
        lines.push(text[..end].to_owned());
        text = text[end..].trim_start();
    }
    lines
}

/// A CSS rule that embeds the glyphs of `characters`.
pub(crate) fn face(characters: &BTreeSet<char>) -> Result<String> {
    let mut kept = GlyphRemapper::new();
    let present = characters.iter().chain(&[' ']).filter_map(|c| Some((*c, glyph(*c)?.id)));
    let map = Cmap::from_mappings(present.map(|(c, id)| (c, GlyphId::from(kept.remap(id)))))?;
    let subset = subsetter::subset(bytes(), 0, &kept)
        .map_err(|error| anyhow!("cannot embed the font: {error}"))?;

    // The subset is meant for PDF, and lacks two tables that browsers insist on.
    let metrics = FontRef::new(bytes())?
        .table_data(Tag::new(b"OS/2"))
        .context("the font has no OS/2 table")?;
    let mut font = FontBuilder::new();
    font.add_table(&map)?
        .add_raw(Tag::new(b"OS/2"), metrics)
        .copy_missing_tables(FontRef::new(&subset)?);
    let data = BASE64_STANDARD.encode(font.build());
    Ok(format!("@font-face{{font-family:\"DejaVu Sans\";src:url(data:font/ttf;base64,{data})}}"))
}
