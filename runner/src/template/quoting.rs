//! Follows the quotes of a POSIX shell script.

/// How the shell reads the text at some place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Quoting {
    None,
    Single,
    /// In double quotes, or in a here-document that has its variables expanded.
    Double,
    /// In a here-document whose delimiter is quoted.
    Verbatim,
}

/// What has been opened and not yet closed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Opened {
    SingleQuote,
    DoubleQuote,
    Backquote,
    Parenthesis,
    /// `$((`, in which `<<` is a shift.
    Arithmetic,
}

struct HereDocument {
    delimiter: String,
    is_verbatim: bool,
}

pub(super) struct Scanner<'a> {
    rest: &'a str,
    opened: Vec<Opened>,
    /// Those whose text starts on the next line.
    announced: Vec<HereDocument>,
    is_at_word_start: bool,
}

impl<'a> Scanner<'a> {
    /// For the text that would follow `script`.
    pub(super) fn quoting_at_end(script: &'a str) -> Quoting {
        let mut scanner = Self {
            rest: script,
            opened: Vec::new(),
            announced: Vec::new(),
            is_at_word_start: true,
        };
        while let Some(character) = scanner.take_character() {
            if let Some(unfinished) = scanner.read(character) {
                return if unfinished.is_verbatim { Quoting::Verbatim } else { Quoting::Double };
            }
            scanner.is_at_word_start = character.is_whitespace() || ";&|(".contains(character);
        }
        match scanner.opened.last() {
            Some(Opened::SingleQuote) => Quoting::Single,
            Some(Opened::DoubleQuote | Opened::Arithmetic) => Quoting::Double,
            _ => Quoting::None,
        }
    }

    fn take_character(&mut self) -> Option<char> {
        let mut characters = self.rest.chars();
        let first = characters.next()?;
        self.rest = characters.as_str();
        Some(first)
    }

    fn take_prefix(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    /// Returns the here-document in which the script ends, if it does.
    fn read(&mut self, character: char) -> Option<HereDocument> {
        use Opened::{Arithmetic, Backquote, DoubleQuote, Parenthesis, SingleQuote};
        match (self.opened.last().copied(), character) {
            (Some(SingleQuote), '\'')
            | (Some(DoubleQuote), '"')
            | (Some(Backquote), '`')
            | (Some(Parenthesis | Arithmetic), ')') => drop(self.opened.pop()),
            (Some(SingleQuote), _) => {}
            (_, '\\') => drop(self.take_character()),
            (_, '`') => self.opened.push(Backquote),
            (_, '$') if self.take_prefix("((") => self.opened.extend([Arithmetic, Arithmetic]),
            (_, '$') if self.take_prefix("(") => self.opened.push(Parenthesis),
            (Some(Arithmetic), '(') => self.opened.push(Arithmetic),
            (Some(DoubleQuote | Arithmetic), _) => {}
            (_, '\'') => self.opened.push(SingleQuote),
            (_, '"') => self.opened.push(DoubleQuote),
            (_, '(') => self.opened.push(Parenthesis),
            (_, '#') if self.is_at_word_start => {
                self.rest = &self.rest[self.rest.find('\n').unwrap_or(self.rest.len())..];
            }
            (_, '<') if self.take_prefix("<") => self.announce_here_document(),
            (_, '\n') => return self.skip_here_documents(),
            _ => {}
        }
        None
    }

    fn announce_here_document(&mut self) {
        self.take_prefix("-");
        let text = self.rest.trim_start_matches([' ', '\t']);
        let ends_word = |c: char| c.is_whitespace() || ";&|<>()".contains(c);
        let (word, rest) = text.split_at(text.find(ends_word).unwrap_or(text.len()));
        let delimiter = word.replace(['\'', '"', '\\'], "");
        self.announced.push(HereDocument { is_verbatim: delimiter != word, delimiter });
        self.rest = rest;
    }

    fn skip_here_documents(&mut self) -> Option<HereDocument> {
        for document in std::mem::take(&mut self.announced) {
            loop {
                let Some((line, rest)) = self.rest.split_once('\n') else { return Some(document) };
                self.rest = rest;
                if line.trim_start_matches('\t') == document.delimiter {
                    break;
                }
            }
        }
        None
    }
}
