//! The `[fuzz]` table. `docs/reference/crash/fuzz.md` describes each key.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use pmbench_config::Section;
use pmbench_config::values::{choice, duration, flag, number, path, size, text};
use pmbench_fuzz::Options;
use strum::VariantArray;

use crate::app::config::{Promised, lacks_files, names_files};

pub(in crate::app) const KEYS: [&str; 12] = [
    "command",
    "seeds",
    "seed_files",
    "words",
    "promise",
    "timeout",
    "max_input",
    "max_events",
    "random_crashes",
    "tester_share",
    "images",
    "feedback",
];

pub(in crate::app) struct Settings {
    /// None if the input goes to the server's socket.
    pub(super) command: Option<String>,
    pub(super) seeds: Vec<Vec<u8>>,
    pub(super) seed_files: Vec<PathBuf>,
    words: Vec<String>,
    pub(in crate::app) promise: Promised,
    pub(super) timeout: Duration,
    max_input: usize,
    pub(super) max_events: u64,
    /// For each case.
    random_crashes: usize,
    pub(super) tester_share: f64,
    has_images: bool,
    has_feedback: bool,
}

impl Settings {
    /// `None` if nothing takes an input. `promised` is that of the test's operations.
    pub(in crate::app) fn read(
        fuzz: &Section,
        promised: Promised,
        has_server: bool,
    ) -> Result<Option<Self>> {
        let command = fuzz.get("command", text)?;
        let seeds: Vec<Vec<u8>> =
            fuzz.sequence("seeds", |seed| Ok(seed.into()))?.unwrap_or_default();
        let seed_files = fuzz.list("seed_files", path)?.unwrap_or_default();
        match &command {
            None if !has_server || seeds.len() + seed_files.len() == 0 => return Ok(None),
            Some(command) if !has_server => {
                ensure!(names_files(command), fuzz.error("command", lacks_files("command")))
            }
            _ => {}
        }
        let limits = Duration::from_millis(100)..=Duration::from_secs(86_400);
        let settings = Self {
            command,
            seeds,
            seed_files,
            words: fuzz.list("words", text)?.unwrap_or_default(),
            // An input is many operations.
            promise: fuzz
                .get("promise", choice(Promised::VARIANTS, Promised::name))?
                .unwrap_or(if promised.is_durable() { Promised::Durable } else { promised }),
            timeout: fuzz.get("timeout", duration(limits))?.unwrap_or(Duration::from_secs(2)),
            max_input: fuzz.get("max_input", size(1..=1 << 20))?.unwrap_or(1024) as usize,
            max_events: fuzz.get("max_events", number(100..=1_000_000_000))?.unwrap_or(200_000),
            random_crashes: fuzz.get("random_crashes", number(0..=1000))?.unwrap_or(2),
            tester_share: f64::from(fuzz.get("tester_share", number(0..=90u8))?.unwrap_or(30))
                / 100.0,
            has_images: fuzz.get("images", flag)?.unwrap_or(true),
            has_feedback: fuzz.get("feedback", flag)?.unwrap_or(true),
        };
        ensure!(
            settings.seeds.len() + settings.seed_files.len() > 0,
            fuzz.error(
                "seeds",
                r#"[fuzz] needs `seeds`: a few inputs that work, as in ["i 1\nr 1\n"]"#
            )
        );
        Ok(Some(settings))
    }

    /// What takes the input, as the subject of a sentence.
    pub(super) fn subject(&self) -> String {
        self.command.as_ref().map_or("the connection".into(), |command| format!("`{command}`"))
    }

    pub(super) fn options(&self, seed: u64) -> Options {
        Options {
            seed,
            words: self.words.clone(),
            max_input_bytes: self.max_input,
            random_crashes: self.random_crashes,
            tester_share: self.tester_share,
            has_images: self.has_images,
            has_feedback: self.has_feedback,
        }
    }
}
