//! Users' text on its way in and out.

use std::path::Path;

use anyhow::{Result, anyhow, ensure};

use crate::units::{MIB, format_size};

/// Reads and [decodes](decode) a file that a person wrote.
pub fn read_small(path: &Path) -> Result<String> {
    decode(&read_small_bytes(path)?)
}

pub fn read_small_bytes(path: &Path) -> Result<Vec<u8>> {
    let bytes = crate::file::read_start(path, MIB + 1)?;
    ensure!(
        bytes.len() as u64 <= MIB,
        "it is too large; the limit is {}, so check that it is the right file",
        format_size(MIB)
    );
    Ok(bytes)
}

/// Decodes a file as editors save it: UTF-8 or UTF-16, with or without a
/// byte-order mark, with any line ending. Lines of the result end in `\n`.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err(anyhow!("the file is in UTF-32; save it as UTF-8"));
        }
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let before = &bytes[..error.utf8_error().valid_up_to()];
            let line = 1 + before.iter().filter(|&&byte| byte == b'\n').count();
            anyhow!("line {line} is not UTF-8 or UTF-16; save the file as UTF-8")
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// Whether a file that starts with `bytes` is in UTF-16 or UTF-32.
pub(crate) fn is_wide(bytes: &[u8]) -> bool {
    matches!(bytes, [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, _, ..] | [_, 0, ..])
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let damaged = "the file starts as UTF-16 but is damaged; save it as UTF-8";
    let (pairs, rest) = bytes.as_chunks();
    ensure!(rest.is_empty(), damaged);
    let units = pairs.iter().map(|&pair| unit(pair));
    char::decode_utf16(units).collect::<Result<_, _>>().map_err(|_| anyhow!(damaged))
}

/// Whether a spreadsheet would evaluate a CSV cell that holds `text`.
pub fn looks_like_formula(text: &str) -> bool {
    text.trim_start().starts_with(['=', '+', '-', '@'])
}

/// `text` as a CSV cell that a spreadsheet shows and does not evaluate.
pub fn spreadsheet_text(text: &str) -> String {
    if looks_like_formula(text) { format!("'{text}") } else { text.into() }
}

/// `1 run`, `2 runs`; also `2 flushes` and `2 recoveries`.
pub fn count(number: usize, noun: &str) -> String {
    if number == 1 {
        return format!("1 {noun}");
    }
    match noun.strip_suffix('y') {
        Some(stem) if !stem.ends_with(['a', 'e', 'o', 'u']) => format!("{number} {stem}ies"),
        _ if noun.ends_with("sh") || noun.ends_with("ss") => format!("{number} {noun}es"),
        _ => format!("{number} {noun}s"),
    }
}

/// A file name made from `text` that cannot leave its folder or hide in it.
pub fn file_name(text: &str) -> String {
    let words = text.split(|c: char| !c.is_alphanumeric() && c != '_');
    let name = words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join("-");
    let fits = name.char_indices().take_while(|&(at, _)| at < 160);
    let name: String = fits.map(|(_, c)| c).collect();
    if name.is_empty() { "unnamed".into() } else { name }
}

/// Reads the kernel's list format, as in `0-3,8`, and passes over what is not that.
pub fn parse_list(text: &str) -> Vec<usize> {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.parse::<u16>().ok()?..=last.parse().ok()?)
    };
    text.trim().split(',').filter_map(range).flatten().map(usize::from).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_text() {
        for source in ["a = \"ü\"\r\nb = 1\r\n", "\u{feff}a = \"ü\"\nb = 1\r"] {
            let wide = |unit: fn(u16) -> [u8; 2]| source.encode_utf16().flat_map(unit).collect();
            for bytes in [source.into(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
                let bytes: Vec<u8> = bytes;
                assert_eq!(decode(&bytes).unwrap(), "a = \"ü\"\nb = 1\n");
            }
        }
    }

    #[test]
    fn a_code_page_is_not_guessed() {
        let error = decode(b"a = 1\nb = \"\xfc\"\n").unwrap_err().to_string();
        assert!(error.contains("line 2") && error.contains("UTF-8"), "{error}");
    }

    #[test]
    fn a_count_has_the_plural_of_its_noun() {
        let plurals = ["run", "line flush", "recovery", "key"].map(|noun| count(2, noun));
        assert_eq!(plurals, ["2 runs", "2 line flushes", "2 recoveries", "2 keys"]);
        assert_eq!(count(1, "recovery"), "1 recovery");
    }

    #[test]
    fn file_names_stay_in_their_folder() {
        assert_eq!(file_name("../../etc/pass wd"), "etc-pass-wd");
        assert_eq!(file_name(".."), "unnamed");
        assert!(file_name(&"ü".repeat(500)).len() < 200);
    }
}
