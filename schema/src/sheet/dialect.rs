//! Finds a CSV file's encoding, its header and its delimiter.

use std::io::{self, Cursor, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::file::open_plain;
use crate::text::{decode, is_wide};
use crate::units::{MIB, format_size};

const HEAD_BYTES: u64 = 64 << 10;
/// The CSV reader holds a whole row in memory.
const MAX_ROW_BYTES: u64 = MIB;
/// A file in UTF-16, or with carriage returns alone, is converted in memory.
const MAX_CONVERTED_BYTES: u64 = 256 * MIB;
const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];

/// The file from its header on.
pub(super) struct Input {
    bytes: Box<dyn Read>,
    last_byte: u8,
    /// What was handed out since the current row began.
    row_bytes: u64,
    /// Before the header: a title, or Excel's `sep=;`.
    pub(super) lines_skipped: u64,
}

impl Input {
    pub(super) fn start_row(&mut self) {
        self.row_bytes = 0;
    }

    pub(super) fn ends_with_line_break(&self) -> bool {
        matches!(self.last_byte, b'\n' | b'\r')
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.row_bytes > MAX_ROW_BYTES {
            return Err(io::Error::other(format!(
                "the row is longer than the limit of {}; close its quote, or restore the file",
                format_size(MAX_ROW_BYTES)
            )));
        }
        let count = self.bytes.read(buffer)?;
        self.row_bytes += count as u64;
        self.last_byte = buffer[..count].last().copied().unwrap_or(self.last_byte);
        Ok(count)
    }
}

pub(super) fn open(path: &Path, key: &str, max_bytes: u64) -> Result<csv::Reader<Input>> {
    let (mut file, mut head) = (open_plain(path, max_bytes)?, Vec::new());
    file.by_ref().take(HEAD_BYTES).read_to_end(&mut head)?;
    ensure!(!head.is_empty(), "it is empty; restore it");
    ensure!(!head.starts_with(b"PK\x03\x04"), "it is a workbook or an archive; save it as CSV");
    ensure!(head.iter().any(|&byte| byte != 0), "it starts with nothing but zeroes; restore it");
    let lacks_line_feeds = !head.contains(&b'\n') && head.contains(&b'\r');
    if is_wide(&head) || lacks_line_feeds {
        ensure!(
            file.metadata()?.len() <= MAX_CONVERTED_BYTES,
            "the limit is {} for a file in UTF-16 or without line feeds; save it as CSV UTF-8",
            format_size(MAX_CONVERTED_BYTES)
        );
        log::info!("converting {} to UTF-8 with line feeds", path.display());
        file.read_to_end(&mut head)?;
        head = decode(&head)?.into();
    }
    let mut start = 0;
    while head[start..].starts_with("\u{feff}".as_bytes()) {
        start += 3;
    }
    let mut lines = (0..).zip(head[start..].split_inclusive(|&byte| byte == b'\n'));
    let found = lines.find_map(|(number, line)| {
        let delimiter = DELIMITERS.into_iter().find(|&delimiter| has_column(line, delimiter, key));
        start += if delimiter.is_some() { 0 } else { line.len() };
        Some((number, delimiter?))
    });
    let (lines_skipped, delimiter) = found
        .with_context(|| format!("it has no header with a column `{key}`; restore the header"))?;

    log::debug!(
        "{} has its header in line {}, and {:?} between its cells",
        path.display(),
        lines_skipped + 1,
        char::from(delimiter)
    );

    let mut head = Cursor::new(head);
    head.set_position(start as u64);
    let input =
        Input { bytes: Box::new(head.chain(file)), last_byte: 0, row_bytes: 0, lines_skipped };
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false).flexible(true).buffer_capacity(1 << 16);
    Ok(builder.from_reader(input))
}

fn has_column(line: &[u8], delimiter: u8, key: &str) -> bool {
    let is_key = |cell: &[u8]| {
        let cell = String::from_utf8_lossy(cell);
        cell.trim().trim_matches('"').trim().eq_ignore_ascii_case(key)
    };
    line.contains(&delimiter) && line.split(|&byte| byte == delimiter).any(is_key)
}
