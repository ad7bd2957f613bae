//! One font file: the widths of its characters, and a subset of it to embed.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result, anyhow, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use resvg::usvg::fontdb;
use subsetter::GlyphRemapper;
use write_fonts::FontBuilder;
use write_fonts::read::{FontRef, TableProvider};
use write_fonts::tables::cmap::Cmap;
use write_fonts::types::{GlyphId, Tag};

const METRICS_TABLE: Tag = Tag::new(b"OS/2");
/// Every figure needs these.
const NEEDED_CHARACTERS: &str = "0123456789.aex";

#[derive(Clone, Copy)]
struct Glyph {
    id: u16,
    /// In em.
    advance: f64,
}

pub(super) struct Face {
    /// It has only letters, digits, spaces and hyphens, so it can stand in CSS.
    pub(super) name: String,
    bytes: Arc<Cow<'static, [u8]>>,
    /// The glyphs that have been asked for. Looking up all would take longer than a figure.
    glyphs: Mutex<HashMap<char, Option<Glyph>>>,
}

impl Face {
    pub(super) fn built_in(name: &str, bytes: &'static [u8]) -> Self {
        Self { name: name.into(), bytes: Arc::new(bytes.into()), glyphs: Mutex::default() }
    }

    /// Of a collection, the first font. It is tried out now, so that no figure fails on it later.
    pub(super) fn from_file(bytes: Vec<u8>) -> Result<Self> {
        ensure!(!bytes.starts_with(b"wOF"), "it is a web font");
        let mut face =
            Self { name: String::new(), bytes: Arc::new(bytes.into()), glyphs: Mutex::default() };
        let tables = face.tables().ok().context("it is not a TrueType or OpenType font")?;
        ensure!(tables.glyf().is_ok() || tables.cff().is_ok(), "it has no outlines to embed");
        if let Some(lacking) = NEEDED_CHARACTERS.chars().find(|&c| face.advance(c).is_none()) {
            return Err(anyhow!("it lacks the character {lacking:?}"));
        }
        face.embedded(NEEDED_CHARACTERS.chars())?;

        let mut database = fontdb::Database::new();
        let id = face.add_to(&mut database).context("it has no name")?;
        let name = database.face(id).map_or("", |info| &info.post_script_name);
        let letters = name.chars().filter(|&c| c.is_ascii_alphanumeric() || c == '-');
        face.name = letters.take(63).collect();
        ensure!(!face.name.is_empty(), "it has no name");
        Ok(face)
    }

    pub(super) fn add_to(&self, database: &mut fontdb::Database) -> Option<fontdb::ID> {
        let source = fontdb::Source::Binary(self.bytes.clone());
        database.load_font_source(source).first().copied()
    }

    fn tables(&self) -> Result<FontRef<'_>> {
        Ok(FontRef::from_index(&self.bytes, 0)?)
    }

    /// The width of a character in em, if the font has it.
    pub(super) fn advance(&self, character: char) -> Option<f64> {
        Some(self.glyph(character)?.advance)
    }

    /// The height of a lower-case x in em, if the font states it.
    pub(super) fn x_height(&self) -> Option<f64> {
        let tables = self.tables().ok()?;
        let height = tables.os2().ok()?.sx_height().filter(|&height| height > 0)?;
        Some(f64::from(height) / f64::from(tables.head().ok()?.units_per_em()))
    }

    fn glyph(&self, character: char) -> Option<Glyph> {
        let mut known = self.glyphs.lock().unwrap_or_else(PoisonError::into_inner);
        *known.entry(character).or_insert_with(|| self.look_up(character))
    }

    fn look_up(&self, character: char) -> Option<Glyph> {
        let tables = self.tables().ok().filter(|_| character >= ' ')?;
        let id = tables.cmap().ok()?.map_codepoint(character)?;
        let units_per_em = tables.head().ok()?.units_per_em();
        if id == GlyphId::NOTDEF || units_per_em == 0 {
            return None;
        }
        let advance = f64::from(tables.hmtx().ok()?.advance(id)?) / f64::from(units_per_em);
        Some(Glyph { id: u16::try_from(id.to_u32()).ok()?, advance })
    }

    /// A CSS rule that embeds the glyphs of `characters`.
    pub(super) fn embedded(&self, characters: impl Iterator<Item = char>) -> Result<String> {
        let mut kept = GlyphRemapper::new();
        let present =
            characters.filter_map(|character| Some((character, self.glyph(character)?.id)));
        let mappings = present.map(|(character, id)| (character, GlyphId::from(kept.remap(id))));
        let character_map = Cmap::from_mappings(mappings)?;
        let subset = subsetter::subset(&self.bytes, 0, &kept)
            .map_err(|error| anyhow!("it cannot be embedded: {error}"))?;

        // The subset is meant for PDF, and lacks two tables that browsers insist on.
        let metrics = self.tables()?.table_data(METRICS_TABLE).context("it has no OS/2 table")?;
        let mut font = FontBuilder::new();
        font.add_table(&character_map)?;
        font.add_raw(METRICS_TABLE, metrics);
        font.copy_missing_tables(FontRef::new(&subset)?);
        let (name, data) = (&self.name, BASE64_STANDARD.encode(font.build()));
        Ok(format!("@font-face{{font-family:'{name}';src:url(data:font/ttf;base64,{data})}}"))
    }
}
