//! Placeholders such as `{dir}` in the shell commands of a config.

mod quoting;

use std::path::Path;

use anyhow::{Context, Result, bail};
use pmbench_config::values::suggest;
use quoting::{Quoting, Scanner};

enum Piece<'a> {
    Text(&'a str),
    Placeholder(&'a str),
}

/// Whether it can stand between the braces of a placeholder.
pub(crate) fn is_name(word: &str) -> bool {
    let has_plain_letters = word.chars().all(|c| c.is_alphanumeric() || c == '_');
    // `{3}` is a count in a regular expression.
    has_plain_letters && !word.chars().all(|c| c.is_ascii_digit())
}

/// A placeholder is one word in braces. `${word}` and `{ a; b; }` are the shell's.
fn pieces(mut template: &str) -> Vec<Piece<'_>> {
    let mut pieces = Vec::new();
    while let Some((before, after)) = template.split_once('{') {
        match after.split_once('}').filter(|(word, _)| is_name(word) && !before.ends_with('$')) {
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

pub(crate) fn placeholders(template: &str) -> impl Iterator<Item = &str> {
    pieces(template).into_iter().filter_map(|piece| match piece {
        Piece::Placeholder(name) => Some(name),
        Piece::Text(_) => None,
    })
}

/// Fails if a placeholder is none of `names`.
pub(crate) fn check(template: &str, names: &[impl AsRef<str>]) -> Result<()> {
    let names = Vec::from_iter(names.iter().map(AsRef::as_ref));
    if let Some(unknown) = placeholders(template).find(|name| !names.contains(name)) {
        bail!(
            "{{{unknown}}} is no placeholder (for a program's own braces, write {{ {unknown} }}); {}",
            suggest(unknown, &names)
        );
    }
    Ok(())
}

fn value_of<'a>(name: &str, values: &'a [(String, String)]) -> Result<&'a str> {
    let found = values.iter().find(|(known, _)| known == name);
    found.map(|(_, value)| value.as_str()).with_context(|| format!("{{{name}}} is no placeholder"))
}

/// Fills in each placeholder as it is, for text that no shell reads.
pub(crate) fn fill(template: &str, values: &[(String, String)]) -> Result<String> {
    let text_of = |piece| match piece {
        Piece::Text(text) => Ok(text),
        Piece::Placeholder(name) => value_of(name, values),
    };
    pieces(template).into_iter().map(text_of).collect()
}

/// Fills in each placeholder of a shell script so that it stays one word, within quotes or not.
///
/// A value with special characters goes through a variable. Even if we misjudge the quotes
/// around it, the shell then never takes it for code.
pub(crate) fn expand(template: &str, values: &[(String, String)]) -> Result<String> {
    let (mut assignments, mut script) = (String::new(), String::new());
    let mut variables = 0;
    for piece in pieces(template) {
        let value = match piece {
            Piece::Text(text) => {
                script += text;
                continue;
            }
            Piece::Placeholder(name) => value_of(name, values)?,
        };
        let quoting = Scanner::quoting_at_end(&script);
        let is_plain = value.chars().all(|c| c.is_ascii_alphanumeric() || "_-+./:,@%".contains(c));
        if is_plain || quoting == Quoting::Verbatim {
            script += value;
            continue;
        }
        variables += 1;
        assignments += &format!("pmbench_value_{variables}={}; ", shlex::try_quote(value)?);
        let variable = format!("${{pmbench_value_{variables}}}");
        script += &match quoting {
            Quoting::None => format!("\"{variable}\""),
            Quoting::Single => format!("'\"{variable}\"'"),
            Quoting::Double | Quoting::Verbatim => variable,
        };
    }
    Ok(assignments + &script)
}

/// The words of a script, however it quotes them. Any of them may name a file or a program.
pub(crate) fn words(script: &str) -> impl Iterator<Item = &str> {
    let is_separator = |c: char| c.is_whitespace() || "=,;'\"<>()|&`!".contains(c);
    script.split(is_separator).filter(|word| !word.is_empty())
}

/// The paths under `/dev` that a command spells out.
pub(crate) fn literal_devices(template: &str) -> impl Iterator<Item = &Path> {
    words(template).filter(|word| word.starts_with("/dev/")).map(Path::new)
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// Each prints `<VALUE>` and a line break.
    const TEMPLATES: [&str; 12] = [
        r"printf '<%s>\n' {x}",
        r#"printf '%s\n' "<{x}>""#,
        r"printf '%s\n' '<{x}>'",
        r#"printf '%s\n' "$(printf '<%s>' {x})""#,
        r#"printf '%s\n' "$( (printf '<'); printf '%s' "{x}")>""#,
        r#": "it's" \' \" a#b; printf '<%s>\n' {x}"#,
        "# it's a comment\nprintf '<%s>\\n' {x}",
        "cat <<END\n<{x}>\nEND",
        "cat << 'END'\n<{x}>\nEND",
        ": <<-END\n\tit's\n\tEND\nprintf '<%s>\\n' {x}",
        r#": $((1 << 2)); f() { printf '<%s>\n' "${1}"; }; f {x}"#,
        r#"v=`printf '<%s>' {x}`; printf '%s\n' "$v""#,
    ];

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1), cases: 24, ..Default::default()
        })]

        #[test]
        fn the_shell_sees_a_value_as_one_word_wherever_it_stands(
            value in r#"([a-c ;'"`$*\\#(){}|&<>~=é]|\$\(exit 3\)|\{x\}){1,8}"#,
        ) {
            let values = [("x".into(), value.clone())];
            for template in TEMPLATES {
                let script = expand(template, &values).unwrap();
                let output = Command::new("/bin/sh").args(["-e", "-c", &script]).output().unwrap();
                let printed = String::from_utf8(output.stdout).unwrap();
                prop_assert_eq!(printed, format!("<{value}>\n"), "{}", script);
            }
        }
    }

    #[test]
    fn plain_values_are_spelled_out_and_other_braces_are_left_alone() {
        let template = "f() { echo ${HOME} {a,b}; }; grep -E 'x{3}' {dir}/log";
        check(template, &["dir"]).unwrap();
        assert_eq!(
            expand(template, &[("dir".into(), "/mnt/a".into())]).unwrap(),
            "f() { echo ${HOME} {a,b}; }; grep -E 'x{3}' /mnt/a/log"
        );
    }

    #[test]
    fn a_misspelt_placeholder_gets_a_suggestion() {
        let error = check("mkfs {devcie}", &["device"]).unwrap_err().to_string();
        assert!(error.contains("did you mean `device`"), "{error}");
    }
}
