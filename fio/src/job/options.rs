//! What a job's options say, as fio reads them.

use std::time::Duration;

use pmbench_schema::text::file_name;

use crate::{Job, Setting, units};

/// These write whatever `rw` says. `libpmem` fills its files before it reads them.
const WRITING_ENGINES: [&str; 5] = ["filedelete", "ftruncate", "falloc", "e4defrag", "libpmem"];

impl Job {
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
        self.get(key).map(|setting| units::flag(setting.text()))
    }

    pub fn count(&self, key: &str) -> Option<u64> {
        units::count(self.text(key)?)
    }

    /// `None` also if only fio can read it.
    pub fn size(&self, key: &str) -> Option<u64> {
        let setting = self.get(key)?;
        units::size(setting.text(), setting.kb_base)
    }

    pub(crate) fn percent(&self, key: &str) -> Option<u64> {
        let (digits, _) = self.text(key)?.split_once('%')?;
        digits.parse().ok().filter(|&percent| percent <= 100)
    }

    /// A size that may be given in percent of the file, and is 0 if it is not given.
    pub(crate) fn amount(&self, key: &str, file_bytes: u64) -> Option<u64> {
        match (self.get(key), self.percent(key)) {
            (None, _) => Some(0),
            (_, Some(percent)) => Some(file_bytes.saturating_mul(percent) / 100),
            (_, None) => self.size(key),
        }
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

    /// Without what follows it, as in `randread:8`.
    fn bare_pattern(&self) -> &str {
        self.pattern().split([':', ',']).next().unwrap_or_default()
    }

    /// Whether `rw` has reads. Those of a verification do not count.
    pub fn has_reads(&self) -> bool {
        let pattern = self.bare_pattern();
        pattern.starts_with("read") || ["randread", "rw", "randrw"].contains(&pattern)
    }

    pub fn has_writes(&self) -> bool {
        self.bare_pattern().ends_with("write") || self.bare_pattern().ends_with("rw")
    }

    pub(crate) fn has_trims(&self) -> bool {
        self.bare_pattern().contains("trim")
    }

    /// A pattern turns on the verification too.
    pub fn verifies(&self) -> bool {
        match self.text("verify") {
            Some(method) => method != "0",
            None => self.get("verify_pattern").is_some(),
        }
    }

    pub fn has_ramp(&self) -> bool {
        !self.ramp_time.is_zero() || self.ramp_size().is_some()
    }

    pub fn ramp_size(&self) -> Option<&Setting> {
        self.get("ramp_size").filter(|_| self.size("ramp_size") != Some(0))
    }

    /// `none`, `sync` or `dsync`.
    pub fn sync(&self) -> Option<&'static str> {
        match self.text("sync").unwrap_or("0") {
            "0" | "none" => Some("none"),
            "1" | "sync" => Some("sync"),
            "dsync" => Some("dsync"),
            _ => None,
        }
    }

    /// Whether it changes the files that it does its I/O on.
    pub fn writes(&self) -> bool {
        let only_reads = ["read", "randread"].contains(&self.bare_pattern());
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
            .is_some_and(|last| units::flag(last.text()) == (last.key == "direct"))
    }

    pub fn read_percent(&self) -> u32 {
        let Some(mix) = self.last_of(&["rwmixread", "rwmixwrite"]) else { return 50 };
        let percent = units::count(mix.text()).unwrap_or(50).min(100) as u32;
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
