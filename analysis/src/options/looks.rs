//! How a figure looks: its font, colours, legend and intervals.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use pmbench_config::Section;
use pmbench_config::values::{choice, path, suggest};
use strum::{IntoStaticStr, VariantArray};

use super::mentions::Names;

/// `0xRRGGBB`.
pub(crate) type Colour = u32;
pub(crate) const GREY: Colour = 0x808080;

/// Okabe and Ito's palette, which readers with any colour blindness can tell apart, and grey.
const COLOURS: [(&str, Colour); 9] = [
    ("blue", 0x0072b2),
    ("red", 0xd55e00),
    ("green", 0x009e73),
    ("purple", 0xcc79a7),
    ("orange", 0xe69f00),
    ("black", 0x000000),
    ("sky", 0x56b4e9),
    ("yellow", 0xf0e442),
    ("grey", GREY),
];
/// The colours that series take in turn. Yellow is too pale for a line. The sixth line is solid as
/// the first is, so it gets black, and not the second blue.
const USUAL_COLOURS: usize = 7;

#[derive(Clone, Debug, Default)]
pub(crate) struct Looks {
    pub(crate) font: FontChoice,
    /// By the name of a target, a value or a part. A later one wins.
    pub(crate) colours: Vec<(String, Colour)>,
    pub(crate) legend: Option<LegendPlace>,
    pub(crate) intervals: Intervals,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum FontChoice {
    #[default]
    Sans,
    Serif,
    /// With the place in the config that names it.
    File {
        path: PathBuf,
        origin: String,
    },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub(crate) enum LegendPlace {
    #[default]
    Top,
    Bottom,
    Right,
    /// The corners are those of a panel, on its inside.
    TopLeft,
    TopRight,
    BottomLeft,
    BottomRight,
    None,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "lowercase")]
pub(crate) enum Intervals {
    #[default]
    Ci95,
    Sd,
    Range,
    None,
}

impl Looks {
    /// The names that get a colour are added to `names`, to be checked later.
    pub(super) fn changed_by(&self, section: &Section, names: &mut Names) -> Result<Self> {
        let mut changed = self.clone();
        if let Some(font) = section.get("font", |text| font(text, section.origin("font")))? {
            changed.font = font;
        }
        for key in ["colours", "colors"] {
            for (name, colour) in section.map(key, colour)? {
                names.add(name, section.origin(key));
                changed.colours.push((name.into(), colour));
            }
        }
        if let Some(place) = section.get("legend", choice(LegendPlace::VARIANTS, Into::into))? {
            changed.legend = Some(place);
        }
        if let Some(kind) = section.get("intervals", choice(Intervals::VARIANTS, Into::into))? {
            changed.intervals = kind;
        }
        Ok(changed)
    }

    /// That of the last name which `is_meant`, or else the usual one of the series at `place`.
    pub(crate) fn colour(&self, place: usize, is_meant: impl Fn(&str) -> bool) -> Colour {
        self.chosen_colour(is_meant).unwrap_or(COLOURS[place % USUAL_COLOURS].1)
    }

    pub(crate) fn chosen_colour(&self, is_meant: impl Fn(&str) -> bool) -> Option<Colour> {
        let &(_, colour) = self.colours.iter().rfind(|(name, _)| is_meant(name))?;
        Some(colour)
    }
}

impl Intervals {
    /// What goes with the means, for a caption.
    pub(crate) fn words(self) -> Option<&'static str> {
        match self {
            Self::Ci95 => Some("95% intervals"),
            Self::Sd => Some("one standard deviation to each side"),
            Self::Range => Some("the least and the greatest"),
            Self::None => None,
        }
    }
}

fn font(text: &str, origin: &str) -> Result<FontChoice> {
    match text.trim().to_lowercase().as_str() {
        "sans" | "sans-serif" => Ok(FontChoice::Sans),
        "serif" => Ok(FontChoice::Serif),
        _ => {
            ensure!(
                text.contains(['.', '/']),
                "{text:?} is neither sans, serif nor a font file; give the path of a .ttf or .otf file"
            );
            Ok(FontChoice::File { path: path(text)?, origin: origin.into() })
        }
    }
}

fn colour(text: &str) -> Result<Colour> {
    let word = text.trim().to_lowercase().replace("gray", "grey");
    if let Some(&(_, colour)) = COLOURS.iter().find(|(name, _)| *name == word) {
        return Ok(colour);
    }
    let digits = word.strip_prefix('#').unwrap_or(&word);
    let is_hexadecimal = digits.chars().all(|digit| digit.is_ascii_hexdigit());
    let six_digits = match digits.len() {
        3 if is_hexadecimal => digits.chars().flat_map(|digit| [digit, digit]).collect(),
        6 if is_hexadecimal => digits.to_owned(),
        _ => String::new(),
    };
    Colour::from_str_radix(&six_digits, 16).ok().with_context(|| {
        let names = COLOURS.map(|(name, _)| name);
        format!("{text:?} is not a colour like \"#0072b2\", nor a name; {}", suggest(&word, &names))
    })
}
