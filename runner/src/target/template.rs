//! Placeholders in the user's own `format`, `mount` and `unmount` commands.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use pmbench_config::values::suggest;

enum Piece<'a> {
    Text(&'a str),
    Placeholder(&'a str),
}

/// A placeholder is one word in braces. `${word}` and `{ a; b; }` are the shell's.
fn pieces(mut template: &str) -> Vec<Piece<'_>> {
    let mut pieces = Vec::new();
    while let Some((before, after)) = template.split_once('{') {
        let is_word =
            |word: &str| !word.is_empty() && word.chars().all(|c| c.is_alphanumeric() || c == '_');
        match after.split_once('}').filter(|(word, _)| is_word(word) && !before.ends_with('$')) {
            Some((word, rest)) => {
                pieces.extend([Piece::Text(before), Piece::Placeholder(word)]);
                template = rest;
            }
            None => {
                pieces.extend([Piece::Text(before), Piece::Text("{")]);
                template = after;
            }
        }
    }
    pieces.push(Piece::Text(template));
    pieces
}

fn names(extra_devices: usize) -> Vec<String> {
    let extras = (1..=extra_devices).map(|number| format!("extra{number}"));
    ["mountpoint".into(), "device".into()].into_iter().chain(extras).collect()
}

pub(crate) fn check(template: &str, extra_devices: usize) -> Result<()> {
    let names = names(extra_devices);
    let names: Vec<_> = names.iter().map(String::as_str).collect();
    for piece in pieces(template) {
        if let Piece::Placeholder(word) = piece
            && !names.contains(&word)
        {
            bail!("{{{word}}} is no placeholder; {}", suggest(word, &names));
        }
    }
    Ok(())
}

/// Fills in each placeholder as one shell word. `devices` starts with `{device}`.
pub(super) fn expand(template: &str, mountpoint: &Path, devices: &[PathBuf]) -> Result<String> {
    let names = names(devices.len().saturating_sub(1));
    let paths: Vec<_> =
        [mountpoint].into_iter().chain(devices.iter().map(PathBuf::as_path)).collect();
    let fill = |piece| match piece {
        Piece::Text(text) => Ok(text.to_owned()),
        Piece::Placeholder(word) => {
            match names.iter().zip(&paths).find(|(name, _)| *name == word) {
                Some((_, path)) => Ok(shlex::try_quote(&path.to_string_lossy())?.into_owned()),
                None => bail!("{{{word}}} is no placeholder"),
            }
        }
    };
    pieces(template).into_iter().map(fill).collect()
}

/// The paths under `/dev` that a command spells out.
pub(super) fn literal_devices(template: &str) -> impl Iterator<Item = &Path> {
    let words = template.split(|c: char| c.is_whitespace() || "=,;'\"<>()|&".contains(c));
    words.filter(|word| word.starts_with("/dev/")).map(Path::new)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_stay_single_words_and_the_shell_keeps_its_braces() {
        let template = "f() { echo ${HOME}; }; mount {extra1} {device} {mountpoint}";
        check(template, 1).unwrap();
        let devices = ["/dev/a", "/dev/{device}"].map(PathBuf::from);
        assert_eq!(
            expand(template, Path::new("/tmp/a b;c"), &devices).unwrap(),
            "f() { echo ${HOME}; }; mount '/dev/{device}' /dev/a '/tmp/a b;c'"
        );
    }

    #[test]
    fn a_misspelt_placeholder_gets_a_suggestion() {
        assert!(
            check("mkfs {devcie}", 0).unwrap_err().to_string().contains("did you mean `device`")
        );
        assert!(check("mkfs {extra2}", 1).is_err());
    }
}
