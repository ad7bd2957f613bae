//! One cell, read as its column's type asks.

use std::cell::Cell as Shared;

use serde::de::value::Error;
use serde::de::{Deserializer, Error as _, IntoDeserializer, Visitor};
use serde::forward_to_deserialize_any;

/// As spreadsheets write them in some languages.
const TRUTHS: [[&str; 2]; 11] = [
    ["false", "true"],
    ["0", "1"],
    ["no", "yes"],
    ["falsch", "wahr"],
    ["faux", "vrai"],
    ["falso", "verdadero"],
    ["falso", "verdadeiro"],
    ["falso", "vero"],
    ["onwaar", "waar"],
    ["fałsz", "prawda"],
    ["ложь", "истина"],
];
const UNGROUP: &str = "turn off digit grouping, or restore the file: a spreadsheet that expects \
                       decimal commas misreads points";

pub(super) struct Cell<'a> {
    pub(super) column: &'a str,
    pub(super) bytes: &'a [u8],
    /// The file's decimal mark, once one was seen.
    pub(super) mark: &'a Shared<Option<char>>,
}

impl<'a> Cell<'a> {
    fn untrimmed(&self) -> Result<&'a str, Error> {
        str::from_utf8(self.bytes)
            .map_err(|_| self.refuse("is not UTF-8; save the file as CSV UTF-8"))
    }

    fn text(&self) -> Result<&'a str, Error> {
        self.untrimmed().map(str::trim)
    }

    fn refuse(&self, reason: &str) -> Error {
        let text: String = String::from_utf8_lossy(self.bytes).chars().take(60).collect();
        Error::custom(format_args!("{text:?} in the column `{}` {reason}", self.column))
    }

    fn number(&self) -> Result<f64, Error> {
        let text = self.text()?;
        let mut marks = text.chars().filter(|c| matches!(c, '.' | ','));
        let mark = marks.next();
        if marks.next().is_some() {
            return Err(self.refuse(&format!("has grouped digits; {UNGROUP}")));
        }
        let number = text.parse().or_else(|_| text.replace(',', ".").replace('−', "-").parse());
        let Some(number) = number.ok().filter(|number: &f64| number.is_finite()) else {
            return Err(self.refuse(
                "is not a number; give the column a plain number format, and leave a cell empty if nothing was measured",
            ));
        };
        match (self.mark.get(), mark) {
            (Some(first), Some(mark)) if first != mark => Err(self.refuse(&format!(
                "has {mark:?}, and an earlier number has {first:?} as its decimal mark; {UNGROUP}"
            ))),
            (first, mark) => {
                self.mark.set(first.or(mark));
                Ok(number)
            }
        }
    }

    /// Spreadsheets write `3,7E+09`, and pandas `4096.0`.
    fn whole_number(&self) -> Result<u64, Error> {
        let text = self.text()?;
        if let Ok(number) = text.parse() {
            return Ok(number);
        }
        let after_mark = text.rsplit_once(['.', ',']).map_or("", |(_, digits)| digits);
        if after_mark.len() == 3 && after_mark.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(self.refuse(&format!("may have grouped digits; {UNGROUP}")));
        }
        let number = self.number()?;
        let is_whole = number.fract() == 0.0 && (0.0..u64::MAX as f64).contains(&number);
        is_whole
            .then_some(number as u64)
            .ok_or_else(|| self.refuse("is not a whole number; restore it"))
    }
}

impl<'a> IntoDeserializer<'a> for Cell<'a> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'a> Deserializer<'a> for Cell<'a> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Error> {
        // Two targets may differ by a space.
        let text = if self.column == "target" { self.untrimmed() } else { self.text() };
        visitor.visit_borrowed_str(text?)
    }

    fn deserialize_ignored_any<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_unit()
    }

    fn deserialize_option<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.text()?.is_empty() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_bool<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Error> {
        let text = self.text()?.to_lowercase();
        let truth = TRUTHS.iter().find_map(|pair| pair.iter().position(|word| *word == text));
        visitor.visit_bool(
            truth.ok_or_else(|| self.refuse("is neither true nor false; restore it"))? == 1,
        )
    }

    fn deserialize_u32<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Error> {
        let number = self.whole_number()?.try_into();
        visitor.visit_u32(number.map_err(|_| self.refuse("is too large; restore it"))?)
    }

    fn deserialize_u64<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_u64(self.whole_number()?)
    }

    fn deserialize_f64<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_f64(self.number()?)
    }

    fn deserialize_enum<V: Visitor<'a>>(
        self,
        _name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let text = self.text()?;
        let variant = variants.iter().find(|variant| variant.eq_ignore_ascii_case(text));
        let unknown = || self.refuse(&format!("is none of {}; restore it", variants.join(", ")));
        visitor.visit_enum(variant.ok_or_else(unknown)?.into_deserializer())
    }

    forward_to_deserialize_any! {
        <V: Visitor<'a>>
        i8 i16 i32 i64 u8 u16 f32 char str string bytes byte_buf unit unit_struct
        newtype_struct seq tuple tuple_struct map struct identifier
    }
}
