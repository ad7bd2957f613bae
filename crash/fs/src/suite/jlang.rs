//! J-lang, in which the ACE of CrashMonkey and of Chipmunk writes its tests.
//!
//! Each call that changes or syncs something is an operation: from `mark` on, or
//! else from the start of `# run`. A file that syncs is promised only what it syncs.

use std::collections::{BTreeSet, HashMap};

use anyhow::{Context, Result, bail, ensure};
use nix::libc;
use pmbench_agent::{Call, Step, WriteKind};
use pmbench_config::values::suggest;

const MAX_WRITE_BYTES: i64 = 64 << 20;
/// The name of the mount point.
const ROOT: &str = "test";
/// Each command with the number of its arguments.
const COMMANDS: [(&str, usize); 24] = [
    ("open", 3),
    ("opendir", 2),
    ("close", 1),
    ("mkdir", 2),
    ("mknod", 3),
    ("write", 3),
    ("dwrite", 3),
    ("mmapwrite", 3),
    ("falloc", 4),
    ("truncate", 2),
    ("link", 2),
    ("symlink", 2),
    ("rename", 2),
    ("unlink", 1),
    ("remove", 1),
    ("rmdir", 1),
    ("fsetxattr", 1),
    ("removexattr", 1),
    ("fsync", 1),
    ("fdatasync", 1),
    ("sync", 0),
    ("none", 0),
    ("mark", 0),
    ("checkpoint", 1),
];
const CONSTANTS: [(&str, i32); 21] = [
    ("O_RDONLY", libc::O_RDONLY),
    ("O_WRONLY", libc::O_WRONLY),
    ("O_RDWR", libc::O_RDWR),
    ("O_CREAT", libc::O_CREAT),
    ("O_EXCL", libc::O_EXCL),
    ("O_TRUNC", libc::O_TRUNC),
    ("O_APPEND", libc::O_APPEND),
    ("O_SYNC", libc::O_SYNC),
    ("O_DSYNC", libc::O_DSYNC),
    ("O_DIRECT", libc::O_DIRECT),
    ("O_DIRECTORY", libc::O_DIRECTORY),
    ("FALLOC_FL_KEEP_SIZE", libc::FALLOC_FL_KEEP_SIZE),
    ("FALLOC_FL_PUNCH_HOLE", libc::FALLOC_FL_PUNCH_HOLE),
    ("FALLOC_FL_ZERO_RANGE", libc::FALLOC_FL_ZERO_RANGE),
    ("FALLOC_FL_COLLAPSE_RANGE", libc::FALLOC_FL_COLLAPSE_RANGE),
    ("FALLOC_FL_INSERT_RANGE", libc::FALLOC_FL_INSERT_RANGE),
    ("TEST_FILE_PERMS", 0o777),
    ("S_IFREG", libc::S_IFREG as i32),
    ("S_IFCHR", libc::S_IFCHR as i32),
    ("S_IFBLK", libc::S_IFBLK as i32),
    ("S_IFIFO", libc::S_IFIFO as i32),
];

#[derive(Default)]
struct Parser {
    /// Commands may write a path without its slashes, so a name can stand for several.
    paths: HashMap<String, BTreeSet<String>>,
    /// Each call, and whether it comes in `# run`.
    calls: Vec<(Step, bool)>,
    mark: Option<usize>,
    writes: u8,
}

fn section(line: &str) -> Option<&str> {
    line.trim()
        .strip_prefix('#')
        .map(str::trim)
        .filter(|name| ["define", "declare", "setup", "run"].contains(name))
}

pub(super) fn is_one(text: &str) -> bool {
    !text.starts_with("#!") && text.lines().any(|line| section(line) == Some("define"))
}

pub(super) fn parse(text: &str) -> Result<Vec<Step>> {
    let (mut parser, mut current) = (Parser::default(), "");
    for (line, number) in text.lines().map(str::trim).zip(1..) {
        current = section(line).unwrap_or(current);
        if !line.is_empty() && !line.starts_with('#') {
            parser.line(current, line).with_context(|| format!("line {number}"))?;
        }
    }
    parser.steps()
}

/// A number as C writes it, a constant, or several joined by `|`.
fn number(text: &str) -> Result<i64> {
    text.split('|').try_fold(0, |all, word| {
        let constant =
            CONSTANTS.iter().find(|(name, _)| *name == word).map(|&(_, value)| i64::from(value));
        let value = constant.or_else(|| literal(word));
        Ok(all
            | value
                .with_context(|| format!("{word:?} is neither a number nor a known constant"))?)
    })
}

/// Decimal, octal after `0`, or hexadecimal after `0x`, with or without a sign.
fn literal(word: &str) -> Option<i64> {
    let unsigned = word.strip_prefix(['-', '+']).unwrap_or(word);
    let (digits, radix) = match unsigned.strip_prefix("0x").or(unsigned.strip_prefix("0X")) {
        Some(digits) => (digits, 16),
        None if unsigned.starts_with('0') => (unsigned, 8),
        None => (unsigned, 10),
    };
    if digits.starts_with(['-', '+']) {
        return None;
    }
    let magnitude = i128::from_str_radix(digits, radix).ok()?;
    i64::try_from(if word.starts_with('-') { -magnitude } else { magnitude }).ok()
}

fn small<T: TryFrom<i64>>(text: &str) -> Result<T> {
    number(text)?.try_into().ok().with_context(|| format!("{text} is out of range"))
}

impl Parser {
    fn line(&mut self, section: &str, line: &str) -> Result<()> {
        match section {
            "define" => {
                ensure!(
                    line.split('/').all(|part| !["", ".", ".."].contains(&part)),
                    "{line:?} is no path below the mount point"
                );
                self.paths.entry(line.replace('/', "")).or_default().insert(line.into());
            }
            "declare" => {}
            "" => bail!("{line:?} comes before `# define`; remove it"),
            _ => {
                let words = Vec::from_iter(line.split_whitespace());
                let (command, arguments) = (words[0], &words[1..]);
                let known = COMMANDS.iter().find(|(name, _)| *name == command);
                let &(_, count) = known.with_context(|| {
                    format!(
                        "unknown command {command:?}; {}",
                        suggest(command, &COMMANDS.map(|it| it.0))
                    )
                })?;
                ensure!(
                    arguments.len() == count,
                    "`{command}` takes {}",
                    pmbench_schema::text::count(count, "argument")
                );
                if let Some(call) = self.call(command, arguments)? {
                    let path =
                        arguments.first().map_or(Ok(String::new()), |name| self.path(name))?;
                    self.calls
                        .push((Step::Call { text: words.join(" "), path, call }, section == "run"));
                }
            }
        }
        Ok(())
    }

    fn path(&self, name: &str) -> Result<String> {
        let listed = self.paths.get(&name.replace('/', "")).with_context(|| {
            format!("{name:?} is not listed under `# define`; add its path there")
        })?;
        let only = listed.first().filter(|_| listed.len() == 1);
        let path = listed.get(name).or(only).with_context(|| {
            format!("{name:?} stands for several paths under `# define`; write it with its slashes")
        })?;
        Ok(if path == ROOT { String::new() } else { path.clone() })
    }

    fn call(&mut self, command: &str, arguments: &[&str]) -> Result<Option<Call>> {
        let mut write = |kind| {
            let (offset, bytes) = (small(arguments[1])?, small(arguments[2])?);
            ensure!(
                bytes as i64 <= MAX_WRITE_BYTES,
                "a write can have at most {MAX_WRITE_BYTES} bytes"
            );
            // A letter for each write shows whose data a state has.
            self.writes = self.writes % 26 + 1;
            Ok(Call::Write { offset, bytes, fill: b'a' + self.writes - 1, kind })
        };
        Ok(Some(match command {
            "write" => write(WriteKind::Plain)?,
            "dwrite" => write(WriteKind::Direct)?,
            "mmapwrite" => write(WriteKind::Mapped)?,
            "open" => Call::Open { flags: small(arguments[1])?, mode: small(arguments[2])? },
            "opendir" => Call::Open { flags: libc::O_DIRECTORY, mode: 0 },
            "close" => Call::Close,
            "mkdir" => Call::Mkdir { mode: small(arguments[1])? },
            "mknod" => Call::Mknod { mode: small(arguments[1])?, device: small(arguments[2])? },
            "falloc" => Call::Fallocate {
                mode: small(arguments[1])?,
                offset: number(arguments[2])?,
                bytes: number(arguments[3])?,
            },
            "truncate" => Call::Truncate { bytes: number(arguments[1])? },
            "link" => Call::Link { to: self.path(arguments[1])? },
            "symlink" => Call::Symlink { to: self.path(arguments[1])? },
            "rename" => Call::Rename { to: self.path(arguments[1])? },
            "unlink" => Call::Unlink,
            "remove" => Call::Remove,
            "rmdir" => Call::Rmdir,
            "fsetxattr" => Call::SetXattr,
            "removexattr" => Call::RemoveXattr,
            "fsync" | "fdatasync" => Call::Fsync { is_data_only: command == "fdatasync" },
            "sync" => Call::Sync,
            _ => {
                self.mark = self.mark.or((command == "mark").then_some(self.calls.len()));
                return Ok(None);
            }
        }))
    }

    fn steps(self) -> Result<Vec<Step>> {
        let call = |step: &Step| {
            if let Step::Call { text, call, .. } = step {
                Some((text.clone(), call.clone()))
            } else {
                None
            }
        };
        let is_mapped = |call: &Call| matches!(call, Call::Write { kind: WriteKind::Mapped, .. });
        let first = self
            .mark
            .or(self.calls.iter().position(|&(_, is_run)| is_run))
            .unwrap_or(self.calls.len());
        let mut tested = self.calls[first..].iter().filter_map(|(step, _)| call(step));
        let syncs = tested
            .any(|(_, call)| matches!(call, Call::Fsync { .. } | Call::Sync) || is_mapped(&call));
        let mut steps = Vec::new();
        for (at, (step, _)) in self.calls.into_iter().enumerate() {
            let changes = |(_, call): &(String, Call)| match call {
                Call::Open { flags, .. } => flags & (libc::O_CREAT | libc::O_TRUNC) != 0,
                call => *call != Call::Close,
            };
            if let Some((label, call)) = call(&step).filter(|call| at >= first && changes(call)) {
                steps.push(Step::Checkpoint { label, may_tear: is_mapped(&call) });
                steps.extend(syncs.then_some(Step::Unsynced));
            }
            steps.push(step);
        }
        ensure!(steps.iter().any(|step| call(step).is_none()), "it has no operation under `# run`");
        Ok(steps)
    }
}

#[cfg(test)]
mod tests;
