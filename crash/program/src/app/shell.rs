//! Runs the commands of a test.

use std::fs::File;
use std::io::{Read, Seek};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use pmbench_host::interrupt;
use pmbench_model::Image;
use pmbench_native::{Detail, Ended, Ending, Limit, Run, Seen, Sink, Tracer};
use pmbench_trace::{Owner, Record};

use super::config::POOL;
use super::pool::{self, Pool};
use crate::ending;

const MAX_OUTPUT_BYTES: u64 = 64 << 20;
const MAX_LOG_CHARS: usize = 4000;

pub(super) struct Shell {
    pub(super) tracer: Tracer,
    pub(super) home: PathBuf,
    pub(super) folder: PathBuf,
    pub(super) has_fixed_addresses: bool,
    timeout: Duration,
}

/// A command's standard input, and a time limit of its own.
#[derive(Clone, Copy, Default)]
pub(super) struct Feed<'a> {
    pub(super) input: &'a [u8],
    pub(super) timeout: Option<Duration>,
}

pub(super) struct Finished {
    pub(super) ending: Ending,
    /// How it has failed, as the rest of a sentence.
    pub(super) failure: Option<String>,
    pub(super) seen: Seen,
    pub(super) output: String,
    pub(super) log: String,
}

/// Of events.
pub(super) struct Counter(pub(super) u64);

impl Sink for Counter {
    fn take(&mut self, _: &Record, _: Owner) -> Result<()> {
        self.0 += 1;
        Ok(())
    }
}

/// Whether this machine lets the tracer into a program, and lets it patch that.
pub fn try_tracer() -> Result<()> {
    let (shell, mut events) = (Shell::new("/".into(), Duration::from_secs(20))?, Counter(0));
    let pool = Pool::new(&shell.home, &Image::default().into())?;
    let finished = shell.run(
        "echo >{pool}; read line <{pool}",
        &pool,
        Detail::Reads { pauses: 0 },
        &mut events,
    )?;
    match finished.complaint() {
        Some(complaint) => bail!("a shell under the tracer {complaint}"),
        None if events.0 == 0 => bail!(
            "the tracer sees nothing of a shell; it needs /proc, and a /bin/sh that is linked to glibc"
        ),
        None => Ok(()),
    }
}

impl Shell {
    pub(super) fn new(folder: PathBuf, timeout: Duration) -> Result<Self> {
        Ok(Self {
            tracer: Tracer::new()?,
            home: pool::clean_home(),
            folder,
            has_fixed_addresses: false,
            timeout,
        })
    }

    /// See [`Tracer::derandomized`].
    pub(super) fn derandomized(folder: PathBuf, timeout: Duration) -> Result<Self> {
        let (tracer, has_fixed_addresses) = Tracer::derandomized()?;
        Ok(Self { tracer, home: pool::clean_home(), folder, has_fixed_addresses, timeout })
    }

    pub(super) fn run(
        &self,
        text: &str,
        pool: &Pool,
        detail: Detail,
        sink: &mut impl Sink,
    ) -> Result<Finished> {
        self.run_fed(text, Feed::default(), pool, detail, sink)
    }

    /// An interrupt is an error.
    pub(super) fn run_fed(
        &self,
        text: &str,
        feed: Feed,
        pool: &Pool,
        detail: Detail,
        sink: &mut impl Sink,
    ) -> Result<Finished> {
        let capture = || {
            tempfile::tempfile_in(&self.home)
                .with_context(|| format!("cannot write to {}; set TMPDIR", self.home.display()))
        };
        let (output, log, path) = (capture()?, capture()?, pool.path.to_string_lossy());
        let mut command = Command::new("/bin/sh");
        command.arg("-c").arg(text.replace(POOL, &path)).current_dir(&self.folder);
        let (input, timeout) = (capture()?, feed.timeout.unwrap_or(self.timeout));
        input.write_all_at(feed.input, 0).context("cannot write a command's input")?;
        command.stdin(input).stdout(output.try_clone()?).stderr(log.try_clone()?);
        let floods = || {
            [&output, &log]
                .iter()
                .any(|file| file.metadata().is_ok_and(|it| it.len() > MAX_OUTPUT_BYTES))
        };
        let run = Run {
            pool: &pool.path,
            detail,
            limit: Limit::Total(timeout),
            is_in_foreground: false,
            is_out_of_bounds: &floods,
        };
        let Ended { ending, seen } = self.tracer.run(&mut command, &run, sink)?;
        interrupt::check()?;
        let (ending, floods) =
            (if floods() { Ending::Interrupted } else { ending.behind_shell() }, floods());
        let failure = if floods {
            Some("prints more than 64 MiB".into())
        } else {
            ending::describe(&ending, timeout)
        };
        // Each pool has another path, which is no part of a state.
        let [output, log] = [output, log].map(|file| {
            if floods {
                Ok(String::new())
            } else {
                text_of(file).map(|text| text.replace(&*path, POOL))
            }
        });
        let log = log?;
        let start = log.char_indices().nth_back(MAX_LOG_CHARS).map_or(0, |(at, _)| at);
        Ok(Finished { ending, failure, seen, output: output?, log: log[start..].into() })
    }
}

impl Finished {
    /// With its last words.
    pub(super) fn complaint(&self) -> Option<String> {
        let last = self
            .log
            .lines()
            .rfind(|line| !line.trim().is_empty())
            .filter(|_| matches!(self.ending, Ending::Status(_)));
        let advice = matches!(self.ending, Ending::TimedOut { .. }).then_some(" (`crash.timeout`)");
        Some(format!(
            "{}{}{}",
            self.failure.as_ref()?,
            advice.unwrap_or_default(),
            last.map(|line| format!(": {line}")).unwrap_or_default()
        ))
    }
}

fn text_of(mut file: File) -> Result<String> {
    let mut bytes = Vec::new();
    file.rewind()
        .and_then(|()| file.read_to_end(&mut bytes))
        .context("cannot read a command's output")?;
    Ok(spelled_out(&bytes))
}

/// Bytes that are no UTF-8 are spelled out, so that different ones stay different.
pub(super) fn spelled_out(bytes: &[u8]) -> String {
    bytes
        .utf8_chunks()
        .map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii()))
        .collect()
}
