//! This command line again, for a shard or for a resume. It is rebuilt from what clap has
//! parsed, so an option that is added later is passed on without further care.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command, CommandFactory};

use crate::cli::Cli;

/// The words after `pmbench`, without the options that have these long names.
pub(crate) fn words_without(left_out: &[&str]) -> Vec<OsString> {
    rebuild(Cli::command(), std::env::args_os(), left_out)
}

/// For the user to type, to go on in `folder`.
pub(crate) fn resume_command(folder: &Path) -> String {
    let mut words = Vec::from_iter(std::env::args_os().take(1));
    words.extend(words_without(&["resume", "out"]));
    words.push("--resume".into());
    words.push(option("out", folder));
    let quote = |word: &OsString| {
        let word = word.to_string_lossy();
        // `=` needs no quotes after the first word, although shlex gives it some.
        let (name, value) = match word.split_once('=') {
            Some((name, value)) if name.starts_with("--") => (format!("{name}="), value),
            _ => (String::new(), &*word),
        };
        name + &shlex::try_quote(value).unwrap_or_default()
    };
    Vec::from_iter(words.iter().map(quote)).join(" ")
}

/// `--name=value`, which no value can turn into another option.
pub(crate) fn option(name: &str, value: impl Into<OsString>) -> OsString {
    OsString::from_iter([format!("--{name}=").into(), value.into()])
}

fn rebuild(
    mut root: Command,
    typed: impl IntoIterator<Item = OsString>,
    left_out: &[&str],
) -> Vec<OsString> {
    root.build();
    let root_matches = root.clone().get_matches_from(typed);
    let (mut command, mut matches) = (&root, &root_matches);
    let mut words = Vec::new();
    while let Some((name, inner_matches)) = matches.subcommand()
        && let Some(inner_command) = command.find_subcommand(name)
    {
        words.push(name.into());
        (command, matches) = (inner_command, inner_matches);
    }
    let (operands, options): (Vec<_>, Vec<_>) =
        command.get_arguments().partition(|argument| argument.is_positional());
    for argument in operands.into_iter().chain(options) {
        let source = matches.value_source(argument.get_id().as_str());
        let is_left_out = argument.get_long().is_some_and(|name| left_out.contains(&name));
        if source == Some(ValueSource::CommandLine) && !is_left_out {
            words.extend(words_of(argument, matches));
        }
    }
    words
}

fn words_of(argument: &Arg, matches: &ArgMatches) -> Vec<OsString> {
    let id = argument.get_id().as_str();
    let values = matches.get_raw(id).into_iter().flatten();
    match (argument.get_long(), argument.get_action()) {
        (None, _) => values.map(operand).collect(),
        (Some(name), ArgAction::Count) => {
            vec![format!("--{name}").into(); matches.get_count(id).into()]
        }
        (Some(name), action) if !action.takes_values() => vec![format!("--{name}").into()],
        (Some(name), _) => values.map(|value| option(name, value)).collect(),
    }
}

/// A path that is not taken for an option.
fn operand(path: &OsStr) -> OsString {
    if path.as_encoded_bytes().starts_with(b"-") {
        Path::new(".").join(path).into()
    } else {
        path.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rebuilt(command: Command, typed: &str, left_out: &[&str]) -> String {
        let words = rebuild(command, typed.split(' ').map(OsString::from), left_out);
        words.join(OsStr::new(" ")).into_string().unwrap()
    }

    #[test]
    fn what_was_typed_comes_again_and_no_default_does() {
        let typed = "pmbench -vv crash fs --test a --seed 7 --out o --resume --test=-b -- -c.toml";
        assert_eq!(
            rebuilt(Cli::command(), typed, &["out"]),
            "crash fs ./-c.toml --test=a --test=-b --seed=7 --resume --verbose --verbose"
        );
    }

    #[test]
    fn an_option_that_is_added_later_is_passed_on() {
        let add = |sweep: Command| sweep.arg(Arg::new("new").long("new"));
        let command = Cli::command().mut_subcommand("sweep", add);
        assert_eq!(rebuilt(command, "pmbench sweep --new 1 a.toml", &[]), "sweep a.toml --new=1");
    }
}
