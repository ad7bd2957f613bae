//! What a guest gets of a test: its commands, and the files of this machine that they need.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pmbench_agent::program::{self, Program, SPARE_PROGRAMS};
use pmbench_crash_guest::ProgramFiles;
use pmbench_host::find_program;
use pmbench_vm::Imports;

use crate::app::config::{Config, DIR, POOL, PORT, SOCKET, fill_in};

/// The shell runs every command, and the loader finds libraries by its cache.
const ALWAYS: [&str; 2] = ["/bin/sh", "/etc/ld.so.cache"];
/// The guest has its own.
const OF_THE_GUEST: [&str; 3] = ["/proc", "/sys", "/pmbench"];
/// A larger file comes along only if `needs` names it.
const MAX_NAMED_BYTES: u64 = 256 << 20;
const MAX_SCRIPT_BYTES: u64 = 64 << 10;

/// Each placeholder that stands for a path, the longer path first.
pub(super) fn paths() -> [(&'static str, String); 3] {
    let pool = format!("{}/pool", program::DIR);
    [(POOL, pool), (DIR, program::DIR.into()), (SOCKET, program::SOCKET.into())]
}

/// `folder` is that of the test file. An emulated CPU is slow, so no command gets less time than
/// the file system's config gives a recovery.
pub(super) fn pack(
    config: &Config,
    folder: &Path,
    least_timeout: Duration,
) -> Result<ProgramFiles> {
    let folder =
        folder.canonicalize().with_context(|| format!("cannot find {}", folder.display()))?;
    let fill = |command: &String| {
        let with_port = fill_in(command, PORT, &program::PORT.to_string());
        paths()
            .iter()
            .fold(with_port, |text, (placeholder, path)| fill_in(&text, placeholder, path))
    };
    let server = config.server.as_ref().map(|server| {
        let for_setup = (!config.setup.is_empty()).then_some(&server.start);
        let create = server.create.as_ref().or(for_setup).map(fill);
        program::Server {
            start: fill(&server.start),
            ready: server.ready.as_ref().map(fill),
            create,
        }
    });
    let program = Program {
        folder: folder
            .to_str()
            .context("the name of the test's folder is not UTF-8; rename it")?
            .into(),
        environment: environment(),
        setup: config.setup.iter().map(fill).collect(),
        run: config.run.iter().map(fill).collect(),
        recover: fill(&config.recover),
        then: config.then.iter().map(fill).collect(),
        server,
        timeout: config.timeout.max(least_timeout),
    };
    Ok(ProgramFiles { files: files(config, &program, &folder)?, program })
}

/// That of pmbench, as the commands have it natively.
fn environment() -> Vec<(String, String)> {
    let as_text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
        name.into_string().ok().zip(value.into_string().ok())
    };
    let mut all = Vec::from_iter(std::env::vars_os().filter_map(as_text));
    all.retain(|(name, _)| !["PATH", "PWD", "LD_PRELOAD"].contains(&name.as_str()));
    let path = std::env::var("PATH").unwrap_or("/usr/bin:/bin".into());
    // `find_program` looks in the last two as well.
    all.push(("PATH".into(), format!("{path}:/usr/sbin:/sbin:{SPARE_PROGRAMS}")));
    all
}

/// A file of the test's folder, or else a program.
fn find(word: &str, folder: &Path) -> Option<PathBuf> {
    let path = folder.join(word);
    if path.exists() { Some(path) } else { find_program(word).filter(|_| !word.contains('/')) }
}

fn is_of_the_guest(path: &Path) -> bool {
    let is_device = path.starts_with("/dev") && !path.starts_with("/dev/shm");
    is_device || OF_THE_GUEST.iter().any(|folder| path.starts_with(folder))
}

fn files(config: &Config, program: &Program, folder: &Path) -> Result<Imports> {
    let mut files = Imports::default();
    for path in ALWAYS.iter().map(Path::new).filter(|path| path.exists()) {
        files.add(path)?;
    }
    let mut needed = Vec::new();
    for need in &config.needs {
        let path = find(need, folder).with_context(|| {
            format!("`needs` has {need:?}, which is neither a program nor a file; install it, or give its path from the test's folder")
        })?;
        ensure!(
            !is_of_the_guest(&path),
            "`needs` has {need:?}, and the guest has its own; remove it"
        );
        files.add(&path)?;
        needed.push(path);
    }

    let Program { setup, run, recover, then, server, .. } = program;
    let of_server =
        server.iter().flat_map(|it| [&it.start].into_iter().chain(&it.ready).chain(&it.create));
    let commands = setup.iter().chain(run).chain([recover]).chain(then).chain(of_server).cloned();
    let mut texts =
        Vec::from_iter(commands.chain(needed.iter().filter_map(|path| shell_script(path))));
    let mut seen = BTreeSet::new();
    while let Some(text) = texts.pop() {
        for word in words(&text).filter(|&word| seen.insert(word.to_owned())) {
            // A folder may have the name of a program.
            let candidates =
                [Some(folder.join(word)), find_program(word).filter(|_| !word.contains('/'))];
            for path in candidates.into_iter().flatten().filter(|path| is_small_file(path)) {
                log::info!("the guest gets {}, since a command names it", path.display());
                match files.add(&path) {
                    Ok(()) => texts.extend(shell_script(&path)),
                    // The word may mean something else. If it does not, its command fails.
                    Err(error) => log::info!("{error:#}"),
                }
            }
        }
    }
    Ok(files)
}

fn is_small_file(path: &Path) -> bool {
    !is_of_the_guest(path)
        && fs::metadata(path).is_ok_and(|it| it.is_file() && it.len() <= MAX_NAMED_BYTES)
}

fn shell_script(path: &Path) -> Option<String> {
    fs::metadata(path).ok().filter(|it| it.is_file() && it.len() <= MAX_SCRIPT_BYTES)?;
    let text = fs::read_to_string(path).ok()?;
    let interpreter = text.lines().next().and_then(|line| line.strip_prefix("#!"));
    let is_for_shell =
        interpreter.is_some_and(|line| line.split_whitespace().any(|it| it.ends_with("sh")));
    (is_for_shell || path.extension().is_some_and(|it| it == "sh")).then_some(text)
}

/// All that may be the name of a file or of a program, but for comments.
fn words(script: &str) -> impl Iterator<Item = &str> {
    let code = || script.lines().filter(|line| !line.trim_start().starts_with('#'));
    let is_separator = |c: char| c.is_whitespace() || ";|&()<>\"'`=,".contains(c);
    let plain = code().flat_map(move |line| line.split(is_separator));
    // A name in quotes may have spaces.
    let quoted =
        ['"', '\''].map(|quote| code().flat_map(move |line| line.split(quote).skip(1).step_by(2)));
    plain.chain(quoted.into_iter().flatten()).filter(|word| !word.is_empty())
}
