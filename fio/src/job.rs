//! One job with what it inherits, and the options that matter whoever runs it.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use pmbench_config::values::suggest;
use pmbench_schema::text::file_name;
use pmbench_schema::units::format_size;

use crate::guard::LOGS;
use crate::{Script, Section, Setting, units};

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
/// These write whatever `rw` says. `libpmem` fills its files before it reads them.
const WRITING_ENGINES: [&str; 5] = ["filedelete", "ftruncate", "falloc", "e4defrag", "libpmem"];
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
    /// kept, except of `opendir`.
    pub settings: Vec<Setting>,
    pub stonewall: bool,
    pub numjobs: u32,
    pub ramp_time: Duration,
    pub runtime: Option<Duration>,
}

impl Job {
    pub fn all(script: &Script, limits: &Limits) -> Result<Vec<Self>> {
        let (mut inherited, mut jobs) = (Vec::<Setting>::new(), Vec::new());
        for (at, section) in script.sections.iter().enumerate() {
            let mut settings = inherited.clone();
            let own_base = section.settings.iter().rfind(|setting| setting.key == "kb_base");
            let base = own_base.or(inherited.iter().find(|setting| setting.key == "kb_base"));
            let is_decimal = base.is_some_and(|base| base.text().starts_with("1000"));
            for setting in &section.settings {
                let mut setting = setting.clone();
                setting.kb_base = if is_decimal { 1000 } else { 1024 };
                add(&mut settings, setting);
            }
            ensure!(settings.len() <= 512, "{}: a job has at most 512 options", section.origin);
            if section.is_global() {
                inherited = settings;
            } else {
                jobs.push(Self::new(section, at, settings, limits)?);
            }
        }
        Ok(jobs)
    }

    fn new(section: &Section, at: usize, settings: Vec<Setting>, limits: &Limits) -> Result<Self> {
        let own_name = section.settings.iter().rfind(|setting| setting.key == "name");
        let mut job = Self {
            name: section.name.clone(),
            section_name: section.name.clone(),
            fio_name: own_name.map_or(&*section.name, Setting::text).into(),
            origin: section.origin.clone(),
            section: at,
            settings,
            stonewall: false,
            numjobs: 1,
            ramp_time: Duration::ZERO,
            runtime: None,
        };
        if let Some(name) = job.text("name").filter(|name| !name.is_empty()) {
            job.name = name.replace(char::is_control, " ");
        }
        job.stonewall = job.flag("stonewall").unwrap_or(false);
        let numjobs = |text: &str| {
            units::size(text, 1024)
                .and_then(|n| u32::try_from(n).ok())
                .filter(|n| (1..=limits.numjobs).contains(n))
        };
        job.numjobs = job
            .require(
                "numjobs",
                numjobs,
                &format!("a whole number within the limits, 1 to {}", limits.numjobs),
            )?
            .unwrap_or(1);
        let time = |text: &str| units::time(text).filter(|&time| time <= MAX_TIME);
        let a_time = "a whole time such as 30, 500ms or 2m, and the limit is 90d";
        job.ramp_time = job.require("ramp_time", time, a_time)?.unwrap_or_default();
        job.runtime = job.require("runtime", time, a_time)?.filter(|time| !time.is_zero());
        job.check(limits)?;
        Ok(job)
    }

    fn check(&self, limits: &Limits) -> Result<()> {
        if let Some(rw) = self.get("rw") {
            let pattern = rw.text().split(':').next().unwrap_or_default();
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

    pub fn get(&self, key: &str) -> Option<&Setting> {
        self.last_of(&[key])
    }

    /// For options that undo each other.
    pub fn last_of(&self, keys: &[&str]) -> Option<&Setting> {
        self.settings.iter().rfind(|setting| keys.contains(&setting.key.as_str()))
    }

    pub(crate) fn every(&self, key: &str) -> impl Iterator<Item = &Setting> {
        self.settings.iter().filter(move |setting| setting.key == key)
    }

    pub fn text(&self, key: &str) -> Option<&str> {
        self.get(key).map(Setting::text)
    }

    pub fn flag(&self, key: &str) -> Option<bool> {
        self.get(key).map(|setting| setting.text() != "0")
    }

    /// `None` also if only fio can read it.
    pub fn size(&self, key: &str) -> Option<u64> {
        let setting = self.get(key)?;
        units::size(setting.text(), setting.kb_base)
    }

    /// `None` if it has several block sizes, or one that only fio can read.
    pub fn block_bytes(&self) -> Option<u64> {
        match self.last_of(&["bs", "bsrange", "blocksize_range", "bssplit"]) {
            None => Some(4096),
            Some(last) if last.key == "bs" && self.get("bssplit").is_none() => self.size("bs"),
            Some(_) => None,
        }
    }

    pub fn engine(&self) -> &str {
        self.text("ioengine").unwrap_or("psync")
    }

    pub fn pattern(&self) -> &str {
        match self.text("rw") {
            Some("readwrite") => "rw",
            pattern => pattern.unwrap_or("read"),
        }
    }

    /// Whether it changes the files that it does its I/O on.
    pub fn writes(&self) -> bool {
        let only_reads =
            ["read", "randread"].contains(&self.pattern().split(':').next().unwrap_or_default());
        !only_reads || self.replays() || WRITING_ENGINES.contains(&self.engine())
    }

    pub(crate) fn replays(&self) -> bool {
        self.get("read_iolog").is_some()
    }

    pub(crate) fn unlinks(&self) -> bool {
        ["unlink", "unlink_each_loop"].iter().any(|key| self.flag(key) == Some(true))
            || ["filedelete", "dirdelete"].contains(&self.engine())
    }

    pub(crate) fn donor(&self) -> Option<&Setting> {
        self.get("donorname").filter(|_| self.engine() == "e4defrag")
    }

    /// The start of its default file names. Like fio's, it is the same for jobs of the same name.
    pub fn stem(&self) -> String {
        let name = &self.name;
        let is_plain =
            name.len() < 100 && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
        let sum =
            name.bytes().fold(0u32, |sum, byte| sum.wrapping_mul(31).wrapping_add(byte.into()));
        if is_plain { name.clone() } else { format!("{}-{sum:08x}", file_name(name)) }
    }

    /// The file for the output of its `exec_prerun` or `exec_postrun`.
    pub(crate) fn command_log(&self, key: &str) -> String {
        format!("{}.{}.txt", self.stem(), key.trim_start_matches("exec_"))
    }

    pub fn is_direct(&self) -> bool {
        self.last_of(&["direct", "buffered"])
            .is_some_and(|last| (last.text() != "0") == (last.key == "direct"))
    }

    pub fn read_percent(&self) -> u32 {
        let Some(mix) = self.last_of(&["rwmixread", "rwmixwrite"]) else { return 50 };
        let percent = mix.text().parse::<u32>().unwrap_or(50).min(100);
        if mix.key == "rwmixread" { percent } else { 100 - percent }
    }

    /// fio ignores `time_based` without a `runtime`.
    pub fn is_time_based(&self) -> bool {
        self.flag("time_based") == Some(true) && self.runtime.is_some()
    }

    pub fn is_delayed(&self) -> bool {
        self.get("wait_for").is_some()
            || self
                .text("startdelay")
                .is_some_and(|delay| units::time(delay) != Some(Duration::ZERO))
    }
}

fn add(settings: &mut Vec<Setting>, setting: Setting) {
    let is_same = |earlier: &Setting| earlier.key == setting.key;
    // A bare option for a log keeps the name that an earlier one gave.
    let is_bare_log = setting.value.is_none() && LOGS.iter().any(|(key, _)| *key == setting.key);
    if is_bare_log && settings.iter().any(is_same) {
        return;
    }
    // Each `opendir` adds files.
    if setting.key != "opendir" {
        settings.retain(|earlier| !is_same(earlier));
    }
    settings.push(setting);
}
