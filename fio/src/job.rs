//! One job with what it inherits, and the options that matter whoever runs it.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use pmbench_config::values::suggest;
use pmbench_schema::fio::units;
use pmbench_schema::units::format_size;

use crate::{Script, Setting};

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
    pub origin: String,
    /// Its place in the script.
    pub section: usize,
    /// Those of the `[global]` sections above it, then its own. The last one counts.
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
            for setting in &section.settings {
                settings.retain(|earlier| earlier.key != setting.key);
                settings.push(setting.clone());
            }
            ensure!(settings.len() <= 512, "{}: a job has at most 512 options", section.origin);
            if section.is_global() {
                inherited = settings;
            } else {
                jobs.push(Self::new(&section.name, &section.origin, at, settings, limits)?);
            }
        }
        Ok(jobs)
    }

    fn new(
        name: &str,
        origin: &str,
        section: usize,
        settings: Vec<Setting>,
        limits: &Limits,
    ) -> Result<Self> {
        let (name, origin, ramp_time) = (name.into(), origin.into(), Duration::ZERO);
        let mut job = Self {
            name,
            origin,
            section,
            settings,
            stonewall: false,
            numjobs: 1,
            ramp_time,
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

    pub fn text(&self, key: &str) -> Option<&str> {
        self.get(key).map(Setting::text)
    }

    pub fn flag(&self, key: &str) -> Option<bool> {
        self.get(key).map(|setting| setting.text() != "0")
    }

    /// `None` also if only fio can read it.
    pub fn size(&self, key: &str) -> Option<u64> {
        units::size(self.text(key)?, if self.text("kb_base") == Some("1000") { 1000 } else { 1024 })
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

    pub fn writes(&self) -> bool {
        let only_reads =
            ["read", "randread"].contains(&self.pattern().split(':').next().unwrap_or_default());
        !only_reads
            || self.get("read_iolog").is_some()
            || ["filedelete", "ftruncate", "falloc", "e4defrag"].contains(&self.engine())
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
