//! A file for each way to write a table.

pub(crate) mod html;
pub(crate) mod latex;
mod markdown;
mod terminal;
#[cfg(test)]
mod tests;

use anyhow::Result;

use super::{Cell, Column, Table};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Format {
    #[default]
    Terminal,
    Markdown,
    Csv,
    Latex,
}

impl Format {
    /// Without a line break at the end.
    pub(crate) fn render(self, table: &Table) -> Result<String> {
        Ok(match self {
            Self::Terminal => terminal::render(table),
            Self::Markdown => markdown::render(table),
            Self::Csv => String::from_utf8(table.frame.csv()?)?.trim_end_matches('\n').into(),
            Self::Latex => latex::render(table),
        })
    }

    /// What goes beside the tables, if the format has a place for it.
    pub(crate) fn sentences(self, sentences: &[String]) -> Option<String> {
        let line = |sentence: &String| match self {
            Self::Terminal => Some(sentence.clone()),
            Self::Markdown => Some(format!("- {}", markdown::escape(sentence))),
            Self::Csv | Self::Latex => None,
        };
        let lines: Option<Vec<_>> = sentences.iter().map(line).collect();
        lines.map(|lines| lines.join("\n")).filter(|text| !text.is_empty())
    }
}

impl Column {
    /// `Bandwidth (GiB/s)`, for a format with one row of headings.
    fn caption(&self) -> String {
        match (&*self.heading, &*self.unit) {
            (word, "") | ("", word) => word.into(),
            (heading, unit) => format!("{heading} ({unit})"),
        }
    }
}

impl Cell {
    fn with_margin(&self) -> String {
        self.margin
            .as_ref()
            .map_or_else(|| self.text.clone(), |margin| format!("{} ± {margin}", self.text))
    }
}
