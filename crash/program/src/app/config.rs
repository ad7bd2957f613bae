//! The test file of a program. `docs/crash-app.md` describes each key.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use pmbench_config::values::{choice, duration, name, number, path, suggest, text};
use pmbench_config::{Keys, Section};
use pmbench_schema::ConfigSource;
use pmbench_tester::Options;
use strum::{IntoStaticStr, VariantArray};

use super::fuzz::config::{self as fuzz, Settings};

const TOP: Keys = Keys(
    "the top level",
    &["name", "setup", "run", "recover", "promise", "suppress", "crash", "fuzz"],
    advice,
);
const CRASH: Keys = Keys(
    "[crash]",
    &["model", "strategy", "max_images", "seed", "timeout", "crashes", "interleavings"],
    advice,
);
const FUZZ: Keys = Keys("[fuzz]", &fuzz::KEYS, advice);
const MAX_IMAGES: usize = 64;
const MAX_IMAGES_FUZZING: usize = 16;
pub(super) const POOL: &str = "{pool}";

pub(super) struct Config {
    pub(super) name: String,
    pub(super) setup: Vec<String>,
    pub(super) run: Vec<String>,
    pub(super) recover: String,
    pub(super) promise: Promised,
    pub(super) suppress: Vec<PathBuf>,
    pub(super) options: Options,
    /// Of each command.
    pub(super) timeout: Duration,
    /// One after the other; all but the first are within a recovery.
    pub(super) crashes: usize,
    /// How often a program with threads is run.
    pub(super) interleavings: u64,
    fuzz: Option<Settings>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    App,
    Fuzz,
}

/// What holds for each operation. Each includes the ones after it.
#[derive(Clone, Copy, PartialEq, Eq, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "lowercase")]
pub(super) enum Promised {
    Atomic,
    Durable,
    Recoverable,
}

impl Promised {
    pub(super) fn name(self) -> &'static str {
        self.into()
    }

    pub(super) fn is_durable(self) -> bool {
        self != Self::Recoverable
    }
}

fn advice(key: &str, here: &Keys) -> String {
    match [&TOP, &CRASH, &FUZZ].iter().find(|table| table.1.contains(&key)) {
        Some(Keys(title, ..)) => format!("`{key}` belongs in {title}"),
        None if ["fs", "vm"].contains(&key) => "this is a config for `pmbench crash fs`".into(),
        None if ["workload", "target", "sweep"].contains(&key) => {
            "this is a config for `pmbench sweep`".into()
        }
        None => suggest(key, here.1),
    }
}

/// Whether a file is TOML with a `recover` command.
pub fn is_test_file(path: &Path) -> bool {
    pmbench_config::has_key(path, "recover")
}

/// A line of a script must not end in a carriage return.
pub(super) fn command(value: &str) -> Result<String> {
    text(&value.replace("\r\n", "\n"))
}

impl Config {
    pub(super) fn fuzzing(&self) -> Result<&Settings> {
        self.fuzz.as_ref().context("the test needs [fuzz], with `command` and `seeds`; `pmbench init program` writes an example")
    }

    pub(super) fn read(source: &ConfigSource, purpose: Purpose) -> Result<Self> {
        let root = pmbench_config::tree(source)?;
        let top = Section::new(&root, &TOP)?;
        let is_fuzzing = purpose == Purpose::Fuzz;
        let (crash, fuzz) = (top.table("crash", &CRASH)?, top.table("fuzz", &FUZZ)?);
        let needs = |key, what| {
            top.error(
                key,
                format!("the test needs `{key}`: {what}; `pmbench init program` writes an example"),
            )
        };
        let stem = Path::new(&source.file).file_stem().unwrap_or_default().to_string_lossy();
        let limits = Duration::from_millis(100)..=Duration::from_secs(86_400);
        let promise = top
            .get("promise", choice(Promised::VARIANTS, Promised::name))?
            .unwrap_or(Promised::Atomic);
        let mut config = Self {
            name: top
                .get("name", name)?
                .map_or_else(|| name(&stem).context("give the test a `name`"), Ok)?,
            setup: top.sequence("setup", command)?.unwrap_or_default(),
            run: top
                .sequence("run", command)?
                .or(is_fuzzing.then(Vec::new))
                .ok_or_else(|| needs("run", "the commands to crash"))?,
            recover: top.get("recover", command)?.ok_or_else(|| {
                needs("recover", "a command that opens the pool and prints its state")
            })?,
            promise,
            fuzz: Settings::read(&fuzz, promise)?,
            suppress: top.list("suppress", path)?.unwrap_or_default(),
            options: Options::read(
                &crash,
                if is_fuzzing { MAX_IMAGES_FUZZING } else { MAX_IMAGES },
            )?,
            timeout: crash.get("timeout", duration(limits))?.unwrap_or(Duration::from_secs(10)),
            crashes: crash.get("crashes", number(1..=8))?.unwrap_or(2),
            interleavings: crash.get("interleavings", number(1..=10_000))?.unwrap_or(8),
        };
        if is_fuzzing {
            // The corpus has the crashes that follow a crash.
            (config.promise, config.crashes) = (config.fuzzing()?.promise, 1);
        }
        let uses = [
            ("run", is_fuzzing || config.run.iter().any(|it| it.contains(POOL))),
            ("recover", config.recover.contains(POOL)),
        ];
        match uses.into_iter().find(|(_, has_pool)| !has_pool) {
            Some((key, _)) => Err(top.error(
                key,
                format!("`{key}` never uses {POOL}; give that to the program as its file"),
            )),
            None => Ok(config),
        }
    }
}
