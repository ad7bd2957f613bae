//! Parsers for single values. Each error states the choices or the limits.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use pmbench_schema::units::{format_duration, format_size, parse_duration, parse_size};

/// Names the nearest of `known`, if one is near, and lists them all.
pub fn suggest(word: &str, known: &[&str]) -> String {
    let word: String = word.chars().take(100).flat_map(char::to_lowercase).collect();
    let likeness = |name: &str| {
        let name = name.to_lowercase();
        let edits = strsim::normalized_damerau_levenshtein(&word, &name);
        let contained =
            word.len().min(name.len()) > 2 && (name.contains(&word) || word.contains(&name));
        if contained { edits.max(0.6) } else { edits }
    };
    let scored = known.iter().rev().map(|name| (likeness(name), name));
    let choices = format!("the choices are {}", known.join(", "));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((score, name)) if score >= 0.5 => format!("did you mean `{name}`? ({choices})"),
        _ => choices,
    }
}

pub fn choice<T: Copy>(options: &[T], name: fn(T) -> &'static str) -> impl Fn(&str) -> Result<T> {
    move |text| {
        let names: Vec<_> = options.iter().map(|&option| name(option)).collect();
        let at = names.iter().position(|name| name.eq_ignore_ascii_case(text.trim()));
        at.map(|at| options[at])
            .ok_or_else(|| anyhow!("{text:?} is unknown; {}", suggest(text, &names)))
    }
}

pub fn flag(text: &str) -> Result<bool> {
    match text {
        "0" | "1" => Ok(text == "1"),
        _ => choice(&[true, false], |flag| if flag { "true" } else { "false" })(text),
    }
}

pub fn number<T>(limits: RangeInclusive<T>) -> impl Fn(&str) -> Result<T>
where
    T: std::str::FromStr + PartialOrd + std::fmt::Display,
{
    move |text| {
        let (min, max) = (limits.start(), limits.end());
        let number = text.trim().parse().ok().filter(|number| limits.contains(number));
        number.ok_or_else(|| {
            anyhow!("{text:?} is not a whole number within the limits, {min} to {max}")
        })
    }
}

pub fn size(limits: RangeInclusive<u64>) -> impl Fn(&str) -> Result<u64> {
    within(limits, parse_size, format_size)
}

pub fn duration(limits: RangeInclusive<Duration>) -> impl Fn(&str) -> Result<Duration> {
    within(limits, parse_duration, format_duration)
}

fn within<T: PartialOrd + Copy>(
    limits: RangeInclusive<T>,
    parse: fn(&str) -> Result<T>,
    format: fn(T) -> String,
) -> impl Fn(&str) -> Result<T> {
    move |text| {
        let range = || format!("{} to {}", format(*limits.start()), format(*limits.end()));
        let value = parse(text).map_err(|error| anyhow!("{error} (the limits are {})", range()))?;
        ensure!(limits.contains(&value), "{text:?} is outside the limits, {}", range());
        Ok(value)
    }
}

/// A command line, split as a shell would.
pub fn words(value: &str) -> Result<Vec<String>> {
    shlex::split(&text(value)?).ok_or_else(|| anyhow!("a quote is not closed"))
}

/// Text that a system call can take.
pub fn text(text: &str) -> Result<String> {
    ensure!(!text.trim().is_empty(), "it is empty; give a value or remove the key");
    ensure!(!text.contains('\0'), "it holds a NUL character; remove that");
    Ok(text.into())
}

pub fn path(value: &str) -> Result<PathBuf> {
    text(value).map(PathBuf::from)
}

/// Text that fits a table row and a legend.
pub fn name(value: &str) -> Result<String> {
    const MAX: usize = 100;
    let unprintable = |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}');
    ensure!(!value.contains(unprintable), "{value:?} holds a control character; remove that");
    ensure!(value.chars().count() <= MAX, "it is too long; the limit is {MAX} characters");
    text(value)
}
