//! A file of findings that the user has looked at, and accepts. `docs/crash-rules.md` has its format.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use glob::Pattern;
use pmbench_config::values::suggest;
use pmbench_tester::Finding;

const RULES: [&str; 23] = [
    "unlogged-store",
    "missing-flush",
    "missing-fence",
    "epoch-not-durable",
    "no-order",
    "strand-order",
    "redundant-flush",
    "flush-nothing",
    "redundant-logging",
    "redundant-epoch-fence",
    "overwrite",
    "cross-failure-race",
    "cross-failure-semantic",
    "not-robust",
    "not-atomic",
    "multiple-final-states",
    "extraction-error",
    "recovery-crash",
    "program-crash",
    "program-hang",
    "untraced-change",
    "untraced-program",
    "static-pmdk",
];

#[derive(Default)]
pub(crate) struct Suppressions(Vec<Suppression>);

struct Suppression {
    /// The file and the line.
    origin: String,
    rule: Pattern,
    place: Pattern,
    is_used: bool,
}

impl Suppressions {
    pub(crate) fn read(paths: &[impl AsRef<Path>]) -> Result<Self> {
        let mut all = Vec::new();
        for path in paths.iter().map(AsRef::as_ref) {
            let text = pmbench_schema::text::read_small(path)
                .with_context(|| format!("cannot read the suppressions {}", path.display()))?;
            for (line, number) in text.replace("\r\n", "\n").split(['\n', '\r']).zip(1..) {
                let origin = format!("{}:{number}", path.display());
                all.extend(Suppression::parse(line, &origin).context(origin)?);
            }
        }
        Ok(Self(all))
    }

    /// A run that has failed, or cannot be trusted, is never suppressed.
    pub(crate) fn covers(&mut self, finding: &Finding) -> bool {
        if self.0.is_empty() || !RULES.contains(&&*finding.rule) {
            return false;
        }
        let frames = finding
            .stack
            .iter()
            .chain(finding.lost.first().into_iter().flat_map(|lost| &lost.stack));
        let names = Vec::from_iter(frames.flat_map(|frame| names_of(frame)));
        let matches = |it: &&mut Suppression| {
            it.rule.matches(&finding.rule)
                && (it.place.as_str() == "*" || names.iter().any(|name| it.place.matches(name)))
        };
        self.0.iter_mut().filter(matches).map(|it| it.is_used = true).count() > 0
    }

    pub(crate) fn unused(&self) -> Vec<&str> {
        self.0.iter().filter(|it| !it.is_used).map(|it| &*it.origin).collect()
    }
}

impl Suppression {
    fn parse(line: &str, origin: &str) -> Result<Option<Self>> {
        let is_comment = |&(at, _): &(usize, &str)| {
            line[..at].chars().next_back().is_none_or(char::is_whitespace)
        };
        let line = line
            [..line.match_indices('#').find(is_comment).map_or(line.len(), |(at, _)| at)]
            .trim();
        if line.is_empty() {
            return Ok(None);
        }
        let Some((rule, place)) = line.split_once(char::is_whitespace) else {
            bail!("write a rule and a place, as in `missing-flush store.c:41`; `*` stands for any");
        };
        // Brackets are part of C++ names, and a second star would only be a stricter one.
        let pattern = |text: &str| {
            Pattern::new(
                &text
                    .split('*')
                    .map(Pattern::escape)
                    .collect::<Vec<_>>()
                    .join("*")
                    .replace("**", "*"),
            )
        };
        let (name, rule, place) = (rule, pattern(rule)?, pattern(place.trim())?);
        ensure!(
            RULES.iter().any(|known| rule.matches(known)),
            "there is no rule {name:?}; {}",
            suggest(name, &RULES)
        );
        Ok(Some(Self { origin: origin.into(), rule, place, is_used: false }))
    }
}

/// What a frame answers to, from its text: its function, its module, and each end of its path,
/// with and without the line.
fn names_of(frame: &str) -> Vec<&str> {
    let (rest, place) = frame.split_once(" at ").unwrap_or((frame, ""));
    let (function, module) =
        rest.strip_suffix(']').and_then(|rest| rest.rsplit_once(" [")).unwrap_or((rest, ""));
    let plain = function.split(['+', '(']).next().unwrap_or_default();
    let ends = [0]
        .into_iter()
        .chain(place.match_indices('/').map(|(at, _)| at + 1))
        .map(|at| &place[at..]);
    let paths = ends.flat_map(|end| [end, end.rsplit_once(':').map_or(end, |(file, _)| file)]);
    [function, plain, module].into_iter().chain(paths).filter(|name| !name.is_empty()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_matches_any_frame_by_function_module_file_or_line() {
        let stack = [
            "put+0x10 [libkv.so]",
            "kv::Map::operator[](int) at src/map.cc:41",
            "main at main.c:7",
        ];
        let finding = Finding {
            rule: "missing-flush".into(),
            stack: stack.map(String::from).into(),
            ..Finding::default()
        };
        let covers = |line| {
            Suppressions(Vec::from_iter(Suppression::parse(line, "").unwrap())).covers(&finding)
        };
        for line in [
            "* put",
            "missing-* libkv.so # why",
            "* kv::Map::operator[]",
            "* map.cc:41",
            " *\tsrc/map.cc",
            "* *.c",
            "* **",
        ] {
            assert!(covers(line), "{line}");
        }
        for line in ["overwrite put", "* pu", "* map.cc:4", "* ap.cc", "# * *", ""] {
            assert!(!covers(line), "{line}");
        }
    }
}
