//! Streams a CSV file, also after a spreadsheet has saved it again. What the
//! file marks is followed, and what is ambiguous is an error.

mod cell;
mod dialect;
#[cfg(test)]
mod tests;

use std::cell::Cell as Shared;
use std::mem;
use std::path::{Path, PathBuf};

use anyhow::{Context, Error, Result, anyhow, ensure};
use cell::Cell;
use csv::ByteRecord;
use dialect::Input;
use serde::Deserialize;
use serde::de::value::MapDeserializer;

/// As many as a spreadsheet has.
const MAX_COLUMNS: usize = 16_384;

pub struct Sheet {
    path: PathBuf,
    reader: csv::Reader<Input>,
    headings: Vec<String>,
    /// The headings in lower case.
    keys: Vec<String>,
    row: ByteRecord,
    /// Read ahead, since only the last row may be cut off.
    next: ByteRecord,
    has_next: bool,
    /// The latest text that the last column had in an earlier row.
    last_cell: Vec<u8>,
    /// A file has one decimal mark; the other would be grouping digits.
    decimal_mark: Shared<Option<char>>,
    cut_off_line: Option<u64>,
}

impl Sheet {
    /// Opens a file of any size. The header is the first line with the column `key`, which is in
    /// lower case.
    pub fn open(path: &Path, key: &str) -> Result<Self> {
        Self::open_within(path, key, u64::MAX)
    }

    pub(crate) fn open_within(path: &Path, key: &str, max_bytes: u64) -> Result<Self> {
        let failure = || format!("cannot read {}", path.display());
        let mut reader = dialect::open(path, key, max_bytes).with_context(failure)?;
        let mut header = ByteRecord::new();
        reader.read_byte_record(&mut header).with_context(failure)?;
        ensure!(
            header.len() <= MAX_COLUMNS,
            "{} has {} columns, and the limit is {MAX_COLUMNS}; restore its header",
            path.display(),
            header.len()
        );
        let text = |cell| String::from_utf8_lossy(cell).trim().to_owned();
        let headings: Vec<_> = header.iter().map(text).collect();
        let mut sheet = Self {
            path: path.into(),
            reader,
            keys: headings.iter().map(|heading| heading.to_lowercase()).collect(),
            headings,
            row: ByteRecord::new(),
            next: ByteRecord::new(),
            has_next: false,
            last_cell: Vec::new(),
            decimal_mark: Shared::new(None),
            cut_off_line: None,
        };
        sheet.read_ahead()?;
        Ok(sheet)
    }

    pub fn headings(&self) -> &[String] {
        &self.headings
    }

    /// `key` is in lower case.
    pub fn column(&self, key: &str) -> Result<usize> {
        let found = self.keys.iter().position(|known| known == key);
        found.with_context(|| format!("{} has no column `{key}`; restore it", self.path.display()))
    }

    /// Moves to the next whole row, if there is one.
    pub fn advance(&mut self) -> Result<bool> {
        if !self.has_next {
            return Ok(false);
        }
        mem::swap(&mut self.row, &mut self.next);
        self.read_ahead()?;
        if self.row.len() != self.keys.len() {
            self.check_shape()?;
        }
        if !self.has_next && self.is_cut_off() {
            self.cut_off_line = Some(self.line());
            return Ok(false);
        }
        if let Some(cell) = self.row.get(self.keys.len() - 1).filter(|cell| !cell.is_empty()) {
            cell.clone_into(&mut self.last_cell);
        }
        Ok(true)
    }

    /// Passes over blank rows.
    fn read_ahead(&mut self) -> Result<()> {
        loop {
            let line = self.reader.get_ref().lines_skipped + self.reader.position().line();
            self.reader.get_mut().start_row();
            let read = self.reader.read_byte_record(&mut self.next);
            self.has_next =
                read.with_context(|| format!("{}, line {line}", self.path.display()))?;
            if !self.has_next || !self.next.as_slice().trim_ascii().is_empty() {
                return Ok(());
            }
        }
    }

    fn check_shape(&self) -> Result<()> {
        let is_blank = |cell: &[u8]| cell.trim_ascii().is_empty();
        ensure!(
            self.row.iter().skip(self.keys.len()).all(is_blank),
            self.error("there are more cells than columns; if numbers have decimal commas, save the file with semicolons between the cells")
        );
        ensure!(
            !self.row.as_slice().trim_ascii_end().contains(&b'\n'),
            self.error("a quote is not closed; close it")
        );
        Ok(())
    }

    /// Some programs write no final line break, so its lack alone proves nothing.
    fn is_cut_off(&self) -> bool {
        let is_stump = |cell: &[u8]| {
            let is_word = cell.first().is_some_and(u8::is_ascii_alphabetic);
            is_word && cell.len() < self.last_cell.len() && self.last_cell.starts_with(cell)
        };
        !self.reader.get_ref().ends_with_line_break()
            && self.row.get(self.keys.len() - 1).is_none_or(is_stump)
    }

    /// The cell as it stands, for a look that costs nothing.
    pub fn bytes(&self, column: usize) -> &[u8] {
        self.row.get(column).unwrap_or_default()
    }

    pub fn cell<'a, T: Deserialize<'a>>(&'a self, column: usize) -> Result<T> {
        T::deserialize(self.cell_at(column)).map_err(|error| self.error(error))
    }

    /// The row, by the names of its columns.
    pub fn parse<'a, T: Deserialize<'a>>(&'a self) -> Result<T> {
        let cells = (0..self.keys.len()).map(|at| (self.keys[at].as_str(), self.cell_at(at)));
        T::deserialize(MapDeserializer::new(cells)).map_err(|error| {
            match error.to_string().strip_prefix("missing field ") {
                Some(name) => anyhow!("{} has no column {name}; restore it", self.path.display()),
                None => self.error(error),
            }
        })
    }

    /// The row of `samples.csv`. It has millions, and this crate is optimized for speed,
    /// which a call of the generic [`Sheet::parse`] from another one would not be.
    pub fn sample(&self) -> Result<crate::Sample<'_>> {
        self.parse()
    }

    fn cell_at(&self, column: usize) -> Cell<'_> {
        Cell { column: &self.keys[column], bytes: self.bytes(column), mark: &self.decimal_mark }
    }

    pub(crate) fn rows<T>(
        &mut self,
        max_rows: usize,
        parse: impl Fn(&Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut rows = Vec::new();
        while self.advance()? {
            ensure!(
                rows.len() < max_rows,
                "{} has over {max_rows} rows, which is the limit; restore it from a copy, and give \
                 pmbench the folders of several sweeps one by one",
                self.path.display()
            );
            match parse(self) {
                Ok(row) => rows.push(row),
                Err(error) => self.excuse(error)?,
            }
        }
        Ok(rows)
    }

    /// Forgives an `error` in this row if the row is the last one and short: an
    /// editor may have added the line break that a cut took away.
    pub fn excuse(&mut self, error: Error) -> Result<()> {
        ensure!(!self.has_next && self.row.len() < self.keys.len(), error);
        self.cut_off_line = Some(self.line());
        Ok(())
    }

    /// After the last row: whether one was left out. It names no folder, so
    /// that a report is the same wherever the file lies.
    pub fn remark(&self) -> Option<String> {
        let name = self.path.file_name()?.display();
        let line = self.cut_off_line?;
        Some(format!(
            "the last row of {name} (line {line}) is cut off and left out; the rest is used"
        ))
    }

    pub fn error(&self, message: impl std::fmt::Display) -> Error {
        anyhow!("{}, line {}: {message}", self.path.display(), self.line())
    }

    fn line(&self) -> u64 {
        self.reader.get_ref().lines_skipped + self.row.position().map_or(1, csv::Position::line)
    }
}
