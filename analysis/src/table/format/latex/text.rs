//! Text for LaTeX: escaped, and measured.

use crate::words::printable;

/// In em. A wider cell is wrapped, so that a note or a name cannot push a table off the page.
pub(super) const MAX_WORD_WIDTH: f64 = 12.0;

/// In em. These are the widths of Computer Modern, rounded up. The fonts of papers are narrower.
pub(super) fn width(text: &str) -> f64 {
    let width = |character: char| match character {
        'i' | 'l' | '.' | ',' | ':' | ';' | '\'' | '[' | ']' | '|' | '!' => 0.28,
        'f' | 'j' | '-' | ' ' => 0.34,
        'r' | 's' | 't' | 'I' | '(' | ')' => 0.4,
        'c' | 'e' | 'z' => 0.45,
        '0'..='9' | 'a' | 'g' | 'o' | '/' => 0.5,
        'm' | '%' | '#' => 0.84,
        'M' | 'W' | '—' => 1.03,
        'w' => 0.73,
        'a'..='z' => 0.56,
        'µ' | 'μ' => 0.61,
        _ if is_in_font(character) || "±×–".contains(character) => 0.8,
        // As `[U+6587]`.
        _ => 5.2,
    };
    text.chars().map(width).sum()
}

fn is_in_font(character: char) -> bool {
    character.is_ascii() || (('À'..='ÿ').contains(&character) && !"ÐðÞþ÷".contains(character))
}

/// Escaped, and with places to break a word that is wider than a wrapped cell.
pub(crate) fn breakable(text: &str) -> String {
    let word = |word: &str| {
        if width(word) <= MAX_WORD_WIDTH {
            return escape(word);
        }
        // After a slash or a hyphen if that is enough, and else anywhere.
        let mut parts = Vec::new();
        for part in word.split_inclusive(['/', '-', '_', '=']) {
            let letters = Vec::from_iter(part.chars());
            let length = if width(part) <= MAX_WORD_WIDTH { letters.len() } else { 2 };
            parts.extend(letters.chunks(length).map(|letters| escape(&String::from_iter(letters))));
        }
        parts.join("\\allowbreak{}")
    };
    Vec::from_iter(text.split(' ').map(word)).join(" ")
}

pub(super) fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for c in printable(text).chars() {
        let command = match c {
            '&' | '%' | '#' | '_' | '{' | '}' => &format!("\\{c}"),
            // At the start of a row, these would be arguments of the \\ before.
            '[' | ']' | '*' | '(' if escaped.is_empty() => &format!("{{{c}}}"),
            // TeX would join these to the character before.
            '-' | '\'' | ',' if escaped.ends_with(c) => &format!("{{}}{c}"),
            '\\' => "\\textbackslash{}",
            '~' => "\\textasciitilde{}",
            '^' => "\\textasciicircum{}",
            '`' => "\\`{}",
            '<' => "\\textless{}",
            '>' => "\\textgreater{}",
            '|' => "\\textbar{}",
            '"' => "\\texttt{\\char34}",
            // In text, this one comes from a bitmap font, which publishers refuse.
            '$' => "$\\$$",
            '±' => "$\\pm$",
            'µ' | 'μ' => "$\\mu$",
            '×' => "$\\times$",
            '–' => "\\textendash{}",
            '—' => "\\textemdash{}",
            _ if is_in_font(c) => &c.to_string(),
            // pdflatex stops at a character that its fonts lack; XeTeX and LuaTeX do not.
            _ => &format!("\\ifdefined\\Umathcode {c}\\else{{[U+{:04X}]}}\\fi{{}}", c as u32),
        };
        escaped.push_str(command);
    }
    escaped
}
