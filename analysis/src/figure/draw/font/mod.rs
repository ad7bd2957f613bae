//! The type of a figure: one of two fonts that are part of the binary, or a user's file.

mod face;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use anyhow::{Context, Result, ensure};
use face::Face;
use resvg::usvg;

use crate::options::FontChoice;

const MAX_FILE_MIB: u64 = 64;
/// A font with smaller letters, as most serifs have, is set larger by [`ENLARGEMENT`].
const SMALL_X_HEIGHT: f64 = 0.48;
const ENLARGEMENT: f64 = 16.0 / 15.0;
/// A line that is longer than this is broken, whatever its width.
const MAX_CHARACTERS_IN_LINE: usize = 500;

/// It also lends its characters to every other font that lacks some.
static DEJAVU: LazyLock<Arc<Face>> =
    LazyLock::new(|| Arc::new(Face::built_in("DejaVu Sans", dejavu::sans::regular())));
static STIX: LazyLock<Arc<Face>> =
    LazyLock::new(|| Arc::new(Face::built_in("STIX Two Math", latex_rust::STIX_TWO_MATH_OTF)));

#[derive(Clone)]
pub(crate) struct Font {
    /// A character comes from the first that has it.
    faces: Vec<Arc<Face>>,
    /// For a viewer that ignores embedded fonts.
    substitutes: &'static str,
    /// A factor on every size.
    pub(super) scale: f64,
}

/// The characters that each font must embed, for one file or for a page of many figures.
#[derive(Default)]
pub(crate) struct UsedGlyphs(Vec<(Arc<Face>, BTreeSet<char>)>);

impl Font {
    pub(crate) fn sans() -> Self {
        Self { faces: vec![DEJAVU.clone()], substitutes: "Verdana, sans-serif", scale: 1.0 }
    }

    pub(crate) fn serif() -> Self {
        Self::with_fallback(STIX.clone())
    }

    pub(crate) fn load(choice: &FontChoice) -> Result<Self> {
        match choice {
            FontChoice::Sans => Ok(Self::sans()),
            FontChoice::Serif => Ok(Self::serif()),
            FontChoice::File { path, origin } => match read_face(path) {
                Ok(face) => Ok(Self::with_fallback(Arc::new(face))),
                Err(error) => anyhow::bail!(
                    "{origin}: cannot use the font {}: {error:#}; name a .ttf or .otf file, or \
                     sans or serif",
                    path.display()
                ),
            },
        }
    }

    fn with_fallback(face: Arc<Face>) -> Self {
        let is_small = face.x_height().is_some_and(|height| height < SMALL_X_HEIGHT);
        let scale = if is_small { ENLARGEMENT } else { 1.0 };
        Self { faces: vec![face, DEJAVU.clone()], substitutes: "serif", scale }
    }

    /// The value of CSS's `font-family`.
    pub(super) fn families(&self) -> String {
        let names = self.faces.iter().map(|face| format!("'{}', ", face.name));
        names.collect::<String>() + self.substitutes
    }

    /// For making PNG and PDF with these fonts, and with none of the machine's.
    pub(super) fn svg_options(&self) -> usvg::Options<'static> {
        let mut options = usvg::Options::default();
        let ids = Vec::from_iter(self.faces.iter().map(|face| face.add_to(options.fontdb_mut())));
        options.font_resolver.select_font = Box::new(move |_, _| ids[0]);
        options
    }

    pub(in crate::figure) fn has(&self, character: char) -> bool {
        self.advance(character).is_some()
    }

    fn advance(&self, character: char) -> Option<f64> {
        self.faces.iter().find_map(|face| face.advance(character))
    }

    /// Without kerning, which some viewers apply and which makes text narrower. A
    /// browser takes a missing character from another font, where most are square.
    pub(in crate::figure) fn width(&self, text: &str, size: f64) -> f64 {
        let advances = text.chars().map(|character| self.advance(character).unwrap_or(1.0));
        size * self.scale * advances.sum::<f64>()
    }

    /// The width of the widest of `lines`.
    pub(super) fn widest(&self, lines: &[String], size: f64) -> f64 {
        lines.iter().map(|line| self.width(line, size)).fold(0.0, f64::max)
    }

    /// Breaks `text` into lines of at most `room`: between words or their parts, or else anywhere.
    pub(super) fn wrap(&self, mut text: &str, size: f64, room: f64) -> Vec<String> {
        let mut lines = Vec::new();
        while !text.is_empty() {
            let characters = text.char_indices().take(MAX_CHARACTERS_IN_LINE);
            let ends = Vec::from_iter(characters.map(|(at, character)| at + character.len_utf8()));
            let fitting = ends.partition_point(|&end| self.width(&text[..end], size) <= room);
            let mut end = ends[fitting.max(1) - 1];
            if end < text.len() && !text[end..].starts_with(' ') {
                end = last_break(&text[..end]).unwrap_or(end);
            }
            lines.push(text[..end].to_owned());
            text = text[end..].trim_start();
        }
        lines
    }

    /// Whether [`Self::wrap`] need not break `text` within a part of a word.
    pub(super) fn wraps_well(&self, text: &str, size: f64, room: f64) -> bool {
        let mut parts = text.split(' ').flat_map(|word| word.split_inclusive(JOINERS));
        parts.all(|part| self.width(part, size) <= room)
    }
}

/// They join the parts of a name such as `nova/semaphore-2`.
const JOINERS: [char; 3] = ['/', '-', '_'];

/// Where a line that may hold at most `text` had best end.
fn last_break(text: &str) -> Option<usize> {
    let mut spaces = text.rmatch_indices(' ').map(|(at, _)| at).filter(|&at| at > 0);
    // A number stays with its unit.
    let after_word = spaces.clone().find(|&at| !text[..at].ends_with(|c: char| c.is_ascii_digit()));
    let after_joiner = || Some(text.rfind(JOINERS)? + 1);
    after_word.or(spaces.next()).or_else(after_joiner)
}

fn read_face(path: &Path) -> Result<Face> {
    let metadata = path.metadata()?;
    ensure!(metadata.is_file(), "it is not a plain file");
    ensure!(metadata.len() <= MAX_FILE_MIB << 20, "it is over the limit of {MAX_FILE_MIB} MiB");
    Face::from_file(std::fs::read(path)?)
}

impl UsedGlyphs {
    pub(super) fn add(&mut self, font: &Font, text: &str) {
        // Without its own space, a browser would take the next font's.
        for character in text.chars().chain([' ']) {
            let Some(face) = font.faces.iter().find(|face| face.advance(character).is_some())
            else {
                continue;
            };
            match self.0.iter_mut().find(|(known, _)| known.name == face.name) {
                Some((_, characters)) => _ = characters.insert(character),
                None => self.0.push((face.clone(), BTreeSet::from([character]))),
            }
        }
    }

    /// The CSS rules that embed them.
    pub(crate) fn embedded(&self) -> Result<String> {
        let mut rules = Vec::new();
        for (face, characters) in &self.0 {
            let rule = face.embedded(characters.iter().copied());
            rules.push(rule.with_context(|| format!("cannot use the font {}", face.name))?);
        }
        Ok(rules.join("\n"))
    }
}
