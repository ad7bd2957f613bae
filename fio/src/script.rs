//! The syntax of a job file: sections, comments, includes and variables.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::unistd::{SysconfVar, sysconf};
use pmbench_schema::text::{decode, read_small_bytes};
use serde::Serialize;

use crate::units::calculate;

const MAX_INCLUDE_DEPTH: usize = 16;
const MAX_LINES: usize = 100_000;
const MAX_SECTIONS: usize = 2048;
/// fio reads the rest of a longer line as another option.
const MAX_LINE_BYTES: usize = 8190;
pub(crate) const KEYWORDS: [&str; 3] = ["$pagesize", "$mb_memory", "$ncpus"];
const ALIASES: [(&str, &str); 7] = [
    ("readwrite", "rw"),
    ("blocksize", "bs"),
    ("timeout", "runtime"),
    ("io_limit", "io_size"),
    ("fileoffset", "offset"),
    ("nr_files", "nrfiles"),
    ("wait_for_previous", "stonewall"),
];

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Script {
    pub sections: Vec<Section>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Section {
    pub name: String,
    #[serde(skip)]
    pub origin: String,
    pub settings: Vec<Setting>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Setting {
    pub key: String,
    /// `None` for a bare flag.
    pub value: Option<String>,
    /// The value with its variables, where it is a secret or would not survive being written out.
    #[serde(skip)]
    unexpanded: Option<String>,
    /// `file:line`, or the `--set` argument.
    #[serde(skip)]
    pub origin: String,
    /// The `kb_base` of its section, by which fio reads its sizes. Only a job's settings have it.
    #[serde(skip)]
    pub(crate) kb_base: u64,
    /// It is no line of the job file, but was set for it. Such a `filename` or `directory` replaces
    /// what the file says, where a line would only add to it.
    #[serde(skip)]
    pub(crate) is_override: bool,
}

impl Section {
    pub fn is_global(&self) -> bool {
        self.name.starts_with("global")
    }
}

impl Setting {
    pub fn new(key: &str, raw: Option<&str>, origin: &str) -> Result<Self> {
        ensure!(
            !key.is_empty() && key.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c)),
            "{origin}: {:?} is no option; write KEY=VALUE in plain letters",
            String::from_iter(key.chars().take(40))
        );
        // fio takes any line that starts so for an include.
        ensure!(
            !key.starts_with("include"),
            "{origin}: `{key}` is no option; write `include FILE` in the job file"
        );
        let value =
            raw.map(expand).transpose().with_context(|| format!("{origin}: bad `{key}`"))?;
        for text in [raw, value.as_deref()].map(Option::unwrap_or_default) {
            ensure!(
                key.len() + 1 + text.len() <= MAX_LINE_BYTES,
                "{origin}: fio reads at most {MAX_LINE_BYTES} bytes of a line; shorten it"
            );
            ensure!(!text.contains('\0'), "{origin}: `{key}` has a NUL byte; remove it");
        }
        let is_secret = ["pass", "key", "token", "secret"].iter().any(|word| key.contains(word));
        let is_fragile =
            |value: &String| value.contains([';', '#', '$', '\n']) || value.trim() != value;
        let unexpanded =
            raw.filter(|_| is_secret || value.as_ref().is_some_and(is_fragile)).map(String::from);
        Ok(Self { unexpanded, is_override: true, ..Self::unchecked(key, value, origin) })
    }

    pub(crate) fn unchecked(key: &str, value: Option<String>, origin: &str) -> Self {
        let key = ALIASES.iter().find(|(alias, _)| *alias == key).map_or(key, |(_, key)| key);
        Self {
            key: key.into(),
            value,
            unexpanded: None,
            origin: origin.into(),
            kb_base: 1024,
            is_override: false,
        }
    }

    /// Its key and its origin, for a message.
    pub fn place(&self) -> String {
        format!("`{}` at {}", self.key, self.origin)
    }

    pub fn text(&self) -> &str {
        self.value.as_deref().unwrap_or_default()
    }

    pub fn to_line(&self) -> String {
        match self.unexpanded.as_ref().or(self.value.as_ref()) {
            Some(value) => format!("{}={value}\n", self.key),
            None => format!("{}\n", self.key),
        }
    }
}

impl Script {
    pub fn read(path: &Path, text: &str) -> Result<Self> {
        let mut script = Self::default();
        script.add(path, text, 0, &mut 0)?;
        ensure!(
            script.sections.iter().any(|section| !section.is_global()),
            "{} has no job; add a section such as [job1]",
            path.display()
        );
        Ok(script)
    }

    /// Old job files have comments in old code pages, which mean nothing to fio.
    pub fn decode(bytes: &[u8]) -> Result<String> {
        let lines = bytes.split(|&byte| byte == b'\n');
        let bare =
            lines.map(|line| line.split(|byte| b";#".contains(byte)).next().unwrap_or_default());
        decode(bytes).or_else(|_| decode(&Vec::from_iter(bare).join(&b'\n')))
    }

    /// A job file that means the same, wherever it is read.
    pub fn to_text(&self) -> String {
        let section = |section: &Section| {
            format!(
                "[{}]\n{}",
                section.name,
                String::from_iter(section.settings.iter().map(Setting::to_line))
            )
        };
        self.sections.iter().map(section).collect()
    }

    fn add(&mut self, path: &Path, text: &str, depth: usize, lines: &mut usize) -> Result<()> {
        for (number, line) in (1..).zip(text.lines()) {
            let origin = format!("{}:{number}", path.display());
            *lines += 1;
            ensure!(
                *lines <= MAX_LINES,
                "{origin}: with its includes, the job file is over the limit of {MAX_LINES} lines"
            );
            let line = line.split([';', '#']).next().unwrap_or_default();
            let line = line.trim_end_matches(|c: char| c.is_whitespace() || c.is_ascii_control());
            let line = line.trim_start();
            if let Some(name) = line.strip_prefix('[') {
                ensure!(
                    depth == 0,
                    "{origin}: an included file cannot start a section; move it to the job file"
                );
                ensure!(
                    self.sections.len() < MAX_SECTIONS,
                    "{origin}: the limit is {MAX_SECTIONS} sections"
                );
                // fio does not look for the bracket, so a job with text behind it runs too.
                let name = name.rsplit_once(']').map_or(name, |(name, _)| name);
                let name = Some(name.replace('\t', " "))
                    .filter(|name| !name.is_empty() && !name.contains(char::is_control));
                ensure!(
                    line.len() <= MAX_LINE_BYTES,
                    "{origin}: fio reads at most {MAX_LINE_BYTES} bytes of a line; shorten it"
                );
                let name = name.with_context(|| format!("{origin}: write a section as [name]"))?;
                self.sections.push(Section { name, origin, settings: Vec::new() });
            } else if let Some(name) =
                line.strip_prefix("include").filter(|rest| rest.starts_with([' ', '\t', '=']))
            {
                ensure!(
                    depth < MAX_INCLUDE_DEPTH,
                    "{origin}: includes are nested over {MAX_INCLUDE_DEPTH} deep; does a file include itself?"
                );
                let included = locate(name[1..].trim(), path);
                let text = read_small_bytes(&included)
                    .and_then(|bytes| Self::decode(&bytes))
                    .with_context(|| format!("{origin}: cannot include {}", included.display()))?;
                self.add(&included, &text, depth + 1, lines)?;
            } else if !line.is_empty() {
                let Some(section) = self.sections.last_mut() else {
                    bail!(
                        "{origin}: this stands outside any section; a fio job file starts with [global] or a [job]"
                    );
                };
                let (key, value) = line
                    .split_once('=')
                    .map_or((line, None), |(key, value)| (key.trim(), Some(value.trim())));
                let setting = Setting::new(key, value, &origin)?;
                section.settings.push(Setting { is_override: false, ..setting });
            }
        }
        Ok(())
    }
}

/// As fio does: in the current folder, and else beside the including file.
fn locate(name: &str, including: &Path) -> PathBuf {
    if Path::new(name).exists() { name.into() } else { including.with_file_name(name) }
}

/// Fills in `${VARIABLE}`, which is empty if unset, and fio's keywords, with arithmetic on those.
fn expand(raw: &str) -> Result<String> {
    let (mut text, mut rest) = (String::new(), raw);
    while let Some((before, after)) = rest.split_once("${")
        && let Some((name, after)) = after.split_once('}')
    {
        let is_name = !name.is_empty() && !name.contains(['=', '\0']);
        let value = if is_name { std::env::var_os(name).unwrap_or_default() } else { "".into() };
        text += before;
        text += value.to_str().with_context(|| format!("the variable {name} is not UTF-8"))?;
        rest = after;
    }
    text += rest;
    if !KEYWORDS.iter().any(|keyword| text.contains(keyword)) {
        return Ok(text);
    }
    let configured = |variable| anyhow::Ok(sysconf(variable)?.unwrap_or(1).to_string());
    let text = text
        .replace("$pagesize", &configured(SysconfVar::PAGE_SIZE)?)
        .replace("$mb_memory", &(nix::sys::sysinfo::sysinfo()?.ram_total() >> 20).to_string())
        .replace("$ncpus", &configured(SysconfVar::_NPROCESSORS_ONLN)?);
    Ok(calculate(&text).map_or(text, |number| number.to_string()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn read(text: &str) -> Result<Script> {
        Script::read(Path::new("a.fio"), text)
    }

    #[test]
    fn comments_aliases_and_variables_are_resolved() {
        let text = "; top\n[global]\n blocksize = $pagesize*2 # why\n\n[my job] ; this\ntime_based\nsize=1${PMBENCH_UNSET}m\nhttp_pass=${PATH}\n";
        assert_eq!(
            read(text).unwrap().to_text(),
            "[global]\nbs=8192\n[my job]\ntime_based\nsize=1m\nhttp_pass=${PATH}\n"
        );
    }

    #[test]
    fn only_a_comment_may_be_in_another_code_page() {
        assert_eq!(Script::decode(b"; gr\xf6\xdfe\n[a] # \xfc\r\n").unwrap(), "\n[a] \n");
        assert!(Script::decode(b"; \xf6\n[\xfc]\n").unwrap_err().to_string().contains("line 2"));
    }

    #[test]
    fn no_line_is_written_out_that_fio_would_read_as_more_than_one_option() {
        let long = format!("[a]\ndescription={}filename=/dev/sda", "x".repeat(8179));
        assert!(read(&long).unwrap_err().to_string().contains("a.fio:2: fio reads at most"));
        assert!(
            read("[a]\ninclude=no-such-file").unwrap_err().to_string().contains("cannot include")
        );
        assert!(read("[a]\ninclude_more").unwrap_err().to_string().contains("is no option"));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_text_is_refused_with_its_place_or_written_out_to_mean_the_same(
            lines in prop::collection::vec(r"\[[a-c ]{0,3}\]?|[a-c]{0,2} ?=?([0-9k;#= *ü]|\$ncpus|\$\{[A-C]?\}?){0,5}", 0..6),
        ) {
            match read(&format!("[job]\n{}", lines.join("\n"))) {
                Ok(script) => {
                    let again = read(&script.to_text()).unwrap();
                    prop_assert_eq!(serde_json::to_value(again).unwrap(), serde_json::to_value(script).unwrap());
                }
                Err(error) => prop_assert!(error.to_string().starts_with("a.fio:")),
            }
        }
    }
}
