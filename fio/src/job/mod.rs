//! One job with what it inherits, and the options that matter whoever runs it.

mod columns;
mod engines;
mod file_list;
mod options;

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use pmbench_config::values::suggest;
use pmbench_schema::units::format_size;

use crate::guard::LOGS;
use crate::{Script, Section, Setting, units};
pub use engines::Work;
pub(crate) use file_list::{FileList, Listed};

const PATTERNS: [&str; 11] = [
    "read",
    "write",
    "randread",
    "randwrite",
    "rw",
    "readwrite",
    "randrw",
    "trim",
    "randtrim",
    "trimwrite",
    "randtrimwrite",
];
const SIZES: [&str; 5] = ["bs", "size", "io_size", "offset", "offset_increment"];
const MAX_TIME: Duration = Duration::from_secs(90 * 86_400);

/// The most that the caller takes of a job.
pub struct Limits {
    pub numjobs: u32,
    pub block_bytes: u64,
    pub size_bytes: u64,
}

#[derive(Clone, Debug)]
pub struct Job {
    pub name: String,
    /// What fio makes the default names of data files from.
    pub(crate) section_name: String,
    /// What fio makes the names of logs from. It ignores a `name` in `[global]`.
    pub(crate) fio_name: String,
    pub origin: String,
    /// Its place in the script.
    pub section: usize,
    /// Those of the `[global]` sections above it, then its own. Only the last of a key is
    /// kept.
    pub settings: Vec<Setting>,
    /// What its `filename` and `opendir` lines add up to.
    pub(crate) file_list: FileList,
    pub stonewall: bool,
    pub numjobs: u32,
    pub ramp_time: Duration,
    pub runtime: Option<Duration>,
}

impl Job {
    pub fn all(script: &Script, limits: &Limits) -> Result<Vec<Self>> {
        let mut global = Self::empty("global", "");
        let mut jobs = Vec::new();
        for (at, section) in script.sections.iter().enumerate() {
            let mut job = Self {
                section: at,
                settings: global.settings.clone(),
                file_list: global.file_list.clone(),
                ..Self::empty(&section.name, &section.origin)
            };
            job.add_settings(&section.settings);
            ensure!(job.settings.len() <= 512, "{}: a job has at most 512 options", section.origin);
            job.file_list.add_section(section)?;
            if section.is_global() {
                global = job;
            } else {
                job.read_section(section, limits)?;
                jobs.push(job);
            }
        }
        Ok(jobs)
    }

    /// A job that fio has run, so nothing is refused.
    pub(crate) fn reported<'a>(
        name: &str,
        options: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> Self {
        let setting = |(key, value): (&str, &str)| Setting::unchecked(key, Some(value.into()), "");
        let mut job = Self::empty(name, "");
        job.add_settings(&Vec::from_iter(options.into_iter().map(setting)));
        job.numjobs = job.count("numjobs").and_then(|count| count.try_into().ok()).unwrap_or(1);
        job.ramp_time = job.text("ramp_time").and_then(units::time).unwrap_or_default();
        job.runtime = job.text("runtime").and_then(units::time).filter(|time| !time.is_zero());
        job
    }

    fn empty(name: &str, origin: &str) -> Self {
        Self {
            name: name.into(),
            section_name: name.into(),
            fio_name: name.into(),
            origin: origin.into(),
            section: 0,
            settings: Vec::new(),
            file_list: FileList::default(),
            stonewall: false,
            numjobs: 1,
            ramp_time: Duration::ZERO,
            runtime: None,
        }
    }

    /// fio reads a section's `kb_base` before its other lines.
    fn add_settings(&mut self, settings: &[Setting]) {
        let own_base = settings.iter().rfind(|setting| setting.key == "kb_base");
        let base = own_base.or(self.get("kb_base"));
        let is_decimal = base.is_some_and(|base| base.text().starts_with("1000"));
        let kb_base = if is_decimal { 1000 } else { 1024 };
        for setting in settings {
            let mut setting = setting.clone();
            setting.kb_base = kb_base;
            add(&mut self.settings, setting);
        }
    }

    fn read_section(&mut self, section: &Section, limits: &Limits) -> Result<()> {
        if let Some(own_name) = section.settings.iter().rfind(|setting| setting.key == "name") {
            self.fio_name = own_name.text().into();
        }
        if let Some(name) = self.text("name").filter(|name| !name.is_empty()) {
            self.name = name.replace(char::is_control, " ");
        }
        self.stonewall = self.flag("stonewall").unwrap_or(false);

        let numjobs = |text: &str| {
            let count = u32::try_from(units::count(text)?).ok()?;
            (1..=limits.numjobs).contains(&count).then_some(count)
        };
        let a_count = format!("a whole number within the limits, 1 to {}", limits.numjobs);
        self.numjobs = self.require("numjobs", numjobs, &a_count)?.unwrap_or(1);

        // fio takes `30sec` for 30 µs, which nobody means. It gets these times from us.
        let time = |text: &str| {
            let text = text.to_ascii_lowercase();
            let text = if text.ends_with("sec") { &text[..text.len() - 2] } else { &text };
            units::time(text).filter(|&time| time <= MAX_TIME)
        };
        let a_time = "a whole time such as 30, 500ms or 2m, and the limit is 90d";
        self.ramp_time = self.require("ramp_time", time, a_time)?.unwrap_or_default();
        self.runtime = self.require("runtime", time, a_time)?.filter(|time| !time.is_zero());
        self.check(limits)
    }

    fn check(&self, limits: &Limits) -> Result<()> {
        if let Some(rw) = self.get("rw") {
            let pattern = rw.text().split([':', ',']).next().unwrap_or_default();
            ensure!(
                PATTERNS.contains(&pattern),
                "{}: bad `rw`: {pattern:?} is unknown; {}",
                rw.origin,
                suggest(pattern, &PATTERNS)
            );
        }
        for Setting { key, value, origin, .. } in &self.settings {
            let (is_size, text) =
                (SIZES.contains(&key.as_str()), value.as_deref().unwrap_or_default());
            let needs_value = is_size || ["direct", "sync", "ioengine"].contains(&key.as_str());
            ensure!(
                !needs_value || !text.is_empty(),
                "{origin}: `{key}` needs a value after `=`; is a variable unset?"
            );
            ensure!(
                !is_size || !units::has_fraction(text),
                "{origin}: fio would read {text:?} without its fraction and unit; write a whole number"
            );
            let limit = if key == "bs" { limits.block_bytes } else { limits.size_bytes };
            let is_limited = key != "io_size" && key != "offset" && is_size;
            ensure!(
                !is_limited || self.size(key).is_none_or(|bytes| bytes <= limit),
                "{origin}: `{key}` is over the limit of {}",
                format_size(limit)
            );
        }
        Ok(())
    }

    fn require<T>(
        &self,
        key: &str,
        parse: impl Fn(&str) -> Option<T>,
        expected: &str,
    ) -> Result<Option<T>> {
        let parsed = self.get(key).map(|setting| {
            let error = anyhow!("{:?} is not {expected}", setting.text());
            parse(setting.text())
                .ok_or(error)
                .with_context(|| format!("{}: bad `{key}`", setting.origin))
        });
        parsed.transpose()
    }
}

fn add(settings: &mut Vec<Setting>, setting: Setting) {
    let is_same = |earlier: &Setting| earlier.key == setting.key;
    // A bare option for a log keeps the name that an earlier one gave.
    let is_bare_log = setting.value.is_none() && LOGS.iter().any(|(key, _)| *key == setting.key);
    if is_bare_log && settings.iter().any(is_same) {
        return;
    }
    settings.retain(|earlier| !is_same(earlier));
    settings.push(setting);
}
