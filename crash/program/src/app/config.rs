//! The test file of a program. `docs/reference/crash/programs.md` describes each key.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pmbench_config::values::{choice, duration, name, number, path, suggest, text};
use pmbench_config::{Keys, Section};
use pmbench_schema::ConfigSource;
use pmbench_tester::Options;
use strum::{IntoStaticStr, VariantArray};

use super::fuzz::config::{self as fuzz, Settings};

const TOP: Keys = Keys(
    "the top level",
    &[
        "name", "setup", "run", "recover", "then", "needs", "promise", "suppress", "server",
        "crash", "fuzz",
    ],
    advice,
);
const CRASH: Keys = Keys(
    "[crash]",
    &["model", "strategy", "max_images", "seed", "timeout", "crashes", "interleavings"],
    advice,
);
const SERVER: Keys = Keys("[server]", &["start", "ready", "create"], advice);
const FUZZ: Keys = Keys("[fuzz]", &fuzz::KEYS, advice);
const MAX_IMAGES: usize = 64;
const MAX_IMAGES_IN_GUEST: usize = 32;
const MAX_IMAGES_FUZZING: usize = 16;
pub(super) const POOL: &str = "{pool}";
pub(super) const DIR: &str = "{dir}";
pub(super) const SOCKET: &str = "{socket}";
pub(super) const PORT: &str = "{port}";

pub(super) struct Config {
    pub(super) name: String,
    pub(super) setup: Vec<String>,
    pub(super) run: Vec<String>,
    pub(super) recover: String,
    /// The work that goes on after each recovery.
    pub(super) then: Vec<String>,
    /// The programs, files and folders that a guest gets, beside those that the commands name.
    pub(super) needs: Vec<String>,
    /// With one, all other commands are its clients.
    pub(super) server: Option<Server>,
    pub(super) promise: Promised,
    pub(super) suppress: Vec<PathBuf>,
    pub(super) options: Options,
    /// Of each command.
    pub(super) timeout: Duration,
    /// One after the other; all but the first are within a recovery.
    pub(super) crashes: usize,
    /// How often a program with threads is run. In a guest, each run has another order of write-back.
    pub(super) interleavings: u64,
    fuzz: Option<Settings>,
}

pub(super) struct Server {
    pub(super) start: String,
    /// Without it, the server is ready once it takes a connection.
    pub(super) ready: Option<String>,
    /// It takes the place of `start` in the setup.
    pub(super) create: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    App,
    Fuzz,
    /// `crash app --on`.
    Guest,
}

/// What holds for each operation.
#[derive(Clone, Copy, PartialEq, Eq, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "lowercase")]
pub(super) enum Promised {
    Atomic,
    Durable,
    /// Whole operations may be lost, but none is left half done.
    Consistent,
    Recoverable,
}

impl Promised {
    pub(super) fn name(self) -> &'static str {
        self.into()
    }

    pub(super) fn is_durable(self) -> bool {
        matches!(self, Self::Atomic | Self::Durable)
    }
}

fn advice(key: &str, here: &Keys) -> String {
    match [&TOP, &SERVER, &CRASH, &FUZZ].iter().find(|table| table.1.contains(&key)) {
        Some(Keys(title, ..)) => format!("`{key}` belongs in {title}"),
        None if ["fs", "vm"].contains(&key) => {
            "[fs] and [vm] belong in a config for `pmbench crash fs`, which `--on` takes too".into()
        }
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

/// Whether a command gets the files that are crashed.
pub(super) fn names_files(command: &str) -> bool {
    command.contains(POOL) || command.contains(DIR)
}

/// `${dir}` is a variable of the shell's. Only `{pool}` has always been replaced there too.
pub(super) fn fill_in(script: &str, placeholder: &str, value: &str) -> String {
    if placeholder == POOL {
        return script.replace(placeholder, value);
    }
    let variable = format!("${placeholder}");
    Vec::from_iter(script.split(&variable).map(|part| part.replace(placeholder, value)))
        .join(&variable)
}

pub(super) fn lacks_files(key: &str) -> String {
    format!(
        "`{key}` never uses {POOL}; give that to the program as its file, or {DIR} as its folder"
    )
}

impl Server {
    fn read(table: &Section) -> Result<Option<Self>> {
        let (ready, create) = (table.get("ready", text)?, table.get("create", text)?);
        let Some(start) = table.get("start", text)? else {
            let needs_start =
                "[server] needs `start`: the command that runs the server in the foreground";
            ensure!(ready.is_none() && create.is_none(), table.error("start", needs_start));
            return Ok(None);
        };
        for (key, text) in [("start", Some(&start)), ("create", create.as_ref())] {
            let Some(text) = text else { continue };
            ensure!(names_files(text), table.error(key, lacks_files(key)));
            // Several servers run at once, so each needs an address of its own.
            let lacks_address = format!(
                "`{key}` uses neither {SOCKET} nor {PORT}; have the server listen on one of them"
            );
            ensure!(text.contains(SOCKET) || text.contains(PORT), table.error(key, lacks_address));
        }
        Ok(Some(Self { start, ready, create }))
    }
}

impl Config {
    pub(super) fn fuzzing(&self) -> Result<&Settings> {
        self.fuzz.as_ref().context("the test needs [fuzz], with `seeds`, and with `command` unless it has a [server]; `pmbench init program` writes an example")
    }

    pub(super) fn read(source: &ConfigSource, purpose: Purpose) -> Result<Self> {
        // A line of a script must not end in a carriage return. One that is written as `\r` stays.
        let with_line_feeds =
            ConfigSource { text: source.text.replace("\r\n", "\n"), ..source.clone() };
        let root = pmbench_config::tree(&with_line_feeds)?;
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
        let server = Server::read(&top.table("server", &SERVER)?)?;
        let (max_images, interleavings) = match purpose {
            Purpose::App => (MAX_IMAGES, 8),
            Purpose::Fuzz => (MAX_IMAGES_FUZZING, 8),
            Purpose::Guest => (MAX_IMAGES_IN_GUEST, 4),
        };
        let mut config = Self {
            name: top
                .get("name", name)?
                .map_or_else(|| name(&stem).context("give the test a `name`"), Ok)?,
            setup: top.sequence("setup", text)?.unwrap_or_default(),
            run: top
                .sequence("run", text)?
                .or(is_fuzzing.then(Vec::new))
                .ok_or_else(|| needs("run", "the commands to crash"))?,
            recover: top.get("recover", text)?.ok_or_else(|| {
                needs("recover", "a command that opens the pool and prints its state")
            })?,
            then: top.sequence("then", text)?.unwrap_or_default(),
            needs: top.sequence("needs", text)?.unwrap_or_default(),
            promise,
            fuzz: Settings::read(&fuzz, promise, server.is_some())?,
            server,
            suppress: top.list("suppress", path)?.unwrap_or_default(),
            options: Options::read(&crash, max_images)?,
            timeout: crash.get("timeout", duration(limits))?.unwrap_or(Duration::from_secs(10)),
            crashes: crash.get("crashes", number(1..=8))?.unwrap_or(2),
            interleavings: crash.get("interleavings", number(1..=10_000))?.unwrap_or(interleavings),
        };
        if is_fuzzing {
            // The corpus has the crashes that follow a crash.
            (config.promise, config.crashes) = (config.fuzzing()?.promise, 1);
        }
        match &config.server {
            Some(server) => config.check_clients(server, &top)?,
            None => {
                let has_files = is_fuzzing || config.run.iter().any(|it| names_files(it));
                ensure!(has_files, top.error("run", lacks_files("run")));
                ensure!(names_files(&config.recover), top.error("recover", lacks_files("recover")));
            }
        }
        Ok(config)
    }

    /// A client with another address than the server's would reach another server, or none.
    fn check_clients(&self, server: &Server, top: &Section) -> Result<()> {
        let recover = std::slice::from_ref(&self.recover);
        let for_setup = server.create.as_ref().unwrap_or(&server.start);
        let keys = [
            ("setup", &self.setup[..], for_setup),
            ("run", &self.run, &server.start),
            ("recover", recover, &server.start),
            ("then", &self.then, &server.start),
        ];
        for (key, commands, start) in keys {
            for address in [SOCKET, PORT] {
                let is_used = commands
                    .iter()
                    .any(|it| it.replace(&format!("${address}"), "").contains(address));
                let message = format!(
                    "`{key}` uses {address}, and the server does not; give both the same address"
                );
                ensure!(!is_used || start.contains(address), top.error(key, message));
            }
        }
        Ok(())
    }
}
