//! A file of findings that the user has looked at, and accepts. `docs/reference/crash/rules.md` has
//! its format.

mod baseline;
#[cfg(test)]
mod tests;

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use glob::Pattern;
use pmbench_config::values::suggest;
use pmbench_report::{Finding, Frame, Location, Role, Rule};
use pmbench_schema::text::read_small;
use strum::VariantArray;

pub use baseline::Baseline;

/// What a finding without a stack or a file answers to.
const NO_PLACE: &str = "(nowhere)";

#[derive(Default)]
pub(crate) struct Suppressions(Vec<Suppression>);

struct Suppression {
    /// The file and the line.
    origin: String,
    rules: Vec<Rule>,
    place: Pattern,
    is_used: bool,
}

impl Suppressions {
    pub(crate) fn read(paths: &[impl AsRef<Path>]) -> Result<Self> {
        let mut all = Vec::new();
        for path in paths.iter().map(AsRef::as_ref) {
            let file = path.display().to_string();
            let text =
                read_small(path).with_context(|| format!("cannot read the suppressions {file}"))?;
            let Self(of_file) = Self::parse(&text, &file)?;
            log::info!("suppressions in {file}: {}", of_file.len());
            all.extend(of_file);
        }
        Ok(Self(all))
    }

    fn parse(text: &str, file: &str) -> Result<Self> {
        let mut all = Vec::new();
        for (line, number) in text.lines().zip(1..) {
            let line = without_comment(line).trim();
            if !line.is_empty() {
                let origin = format!("{file}:{number}");
                all.push(Suppression::parse(line, &origin).context(origin)?);
            }
        }
        Ok(Self(all))
    }

    /// The file and line of the first suppression that matches. All that match count as used.
    pub(crate) fn origin_of_match(&mut self, finding: &Finding) -> Option<String> {
        if self.0.is_empty() {
            return None;
        }
        let names = names_of_finding(finding);
        let mut first = None;
        for suppression in self.0.iter_mut().filter(|it| it.matches(finding.rule, &names)) {
            suppression.is_used = true;
            first.get_or_insert_with(|| suppression.origin.clone());
        }
        first
    }

    pub(crate) fn unused(&self) -> Vec<&str> {
        self.0.iter().filter(|it| !it.is_used).map(|it| &*it.origin).collect()
    }
}

impl Suppression {
    fn parse(line: &str, origin: &str) -> Result<Self> {
        let Some((name, place)) = line.split_once(char::is_whitespace) else {
            bail!(
                "write a rule, a space and a place, as in `missing-flush store.c:41`; `* \
                 store.c:41` accepts every finding at that place"
            );
        };
        let wanted = pattern(name)?;
        let known = Rule::VARIANTS.iter().copied().filter(|rule| rule.can_be_suppressed());
        let rules = Vec::from_iter(known.clone().filter(|rule| wanted.matches(rule.name())));
        ensure!(
            !rules.is_empty(),
            "there is no rule {name:?}; {}",
            suggest(name, &Vec::from_iter(known.map(Rule::name)))
        );
        Ok(Self { origin: origin.into(), rules, place: pattern(place.trim())?, is_used: false })
    }

    /// A lone star also matches a finding that has no stack.
    fn matches(&self, rule: Rule, names: &[String]) -> bool {
        self.rules.contains(&rule)
            && (self.place.as_str() == "*" || names.iter().any(|name| self.place.matches(name)))
    }
}

/// A `#` within a word is part of a name, as in `{lambda()#1}`.
fn without_comment(line: &str) -> &str {
    let starts_a_word =
        |&at: &usize| line[..at].chars().next_back().is_none_or(char::is_whitespace);
    let comment = line.match_indices('#').map(|(at, _)| at).find(starts_a_word);
    &line[..comment.unwrap_or(line.len())]
}

/// Only the star is special, since brackets are part of C++ names.
fn pattern(text: &str) -> Result<Pattern> {
    let mut characters = Vec::from_iter(text.chars());
    // To `glob`, several stars in a row would mean folders.
    characters.dedup_by(|one, other| (*one, *other) == ('*', '*'));
    let text = String::from_iter(characters);
    let literals = Vec::from_iter(text.split('*').map(Pattern::escape));
    Ok(Pattern::new(&literals.join("*"))?)
}

/// The frames of its location's stack.
fn frames_of(finding: &Finding) -> impl Iterator<Item = &Frame> {
    finding.stack.iter().chain(finding.lost.iter().take(1).flat_map(|lost| &lost.stack))
}

/// A helper that flushes has a finding for each call.
fn location_of(finding: &Finding) -> &Location {
    let call = finding.related.iter().find(|related| related.role == Role::Called);
    call.map_or(&finding.location, |call| &call.location)
}

/// Only the function of its location answers to `@NAME`. A finding about a file answers to each end
/// of that file's path too.
fn names_of_finding(finding: &Finding) -> Vec<String> {
    let mut names = Vec::from_iter(frames_of(finding).flat_map(names_of));
    if let Some(file) = finding.file.as_ref().filter(|_| finding.is_placed_by_file()) {
        names.extend(path_ends(file).map(String::from));
    }
    names.extend(location_of(finding).function.iter().map(|function| format!("@{function}")));
    if names.is_empty() {
        names.push(NO_PLACE.into());
    }
    names
}

fn path_ends(path: &str) -> impl Iterator<Item = &str> {
    let whole = Some(path).filter(|path| !path.is_empty());
    std::iter::successors(whole, |end| end.split_once('/').map(|(_, rest)| rest))
}

/// What a frame answers to: its function, with and without its offset and its parameters; its
/// module; and each end of its path, with and without the line.
fn names_of(Frame(symbol): &Frame) -> Vec<String> {
    let function = &symbol.function;
    let without_parameters = function.split(['+', '(']).next().unwrap_or_default();
    let mut names = vec![function.clone(), without_parameters.into(), symbol.module.clone()];
    if symbol.offset != 0 {
        names.push(format!("{function}+{:#x}", symbol.offset));
    }
    for end in path_ends(&symbol.file) {
        names.extend([end.into(), format!("{end}:{}", symbol.line)]);
    }
    names.retain(|name| !name.is_empty());
    names
}
