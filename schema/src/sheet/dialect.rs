//! Finds a CSV file's encoding, its header and its delimiter.

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::text::{decode, is_wide};

const HEAD_BYTES: u64 = 64 << 10;
const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];

/// The file from its header on.
pub(super) struct Input {
    bytes: Box<dyn Read>,
    last_byte: u8,
    /// Before the header: a title, or Excel's `sep=;`.
    pub(super) lines_skipped: u64,
}

impl Input {
    pub(super) fn ends_with_line_break(&self) -> bool {
        matches!(self.last_byte, b'\n' | b'\r')
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.bytes.read(buffer)?;
        self.last_byte = buffer[..count].last().copied().unwrap_or(self.last_byte);
        Ok(count)
    }
}

pub(super) fn open(path: &Path, key: &str) -> Result<csv::Reader<Input>> {
    let (mut file, mut head) = (File::open(path)?, Vec::new());
    file.by_ref().take(HEAD_BYTES).read_to_end(&mut head)?;
    ensure!(!head.is_empty(), "it is empty; restore it");
    ensure!(!head.starts_with(b"PK\x03\x04"), "it is a workbook or an archive; save it as CSV");
    let lacks_line_feeds = !head.contains(&b'\n') && head.contains(&b'\r');
    if is_wide(&head) || lacks_line_feeds {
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

    let mut head = Cursor::new(head);
    head.set_position(start as u64);
    let input = Input { bytes: Box::new(head.chain(file)), last_byte: 0, lines_skipped };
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
