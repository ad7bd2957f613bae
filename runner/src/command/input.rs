//! Gives each repetition of `measure` the same standard input.

use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, PipeWriter, Read, Seek, SeekFrom, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, poll};
use pmbench_host::process::await_readable;

/// Of a pipe, which cannot be read twice.
const MAX_RECORDED_BYTES: usize = 1 << 30;
/// A pipe that is silent for this long may stay so for good, as under ssh or in CI.
const PATIENCE: Duration = Duration::from_millis(200);
const POLL_MS: u8 = 100;
const CHUNK_BYTES: usize = 64 << 10;

pub(super) enum Input {
    /// There is one run, or reading does not use the input up, as with a terminal.
    Inherited,
    /// With the place at which the first run starts.
    File(File, u64),
    Pipe(Recording),
}

pub(super) struct Recording {
    source: File,
    recorded: Vec<u8>,
    has_ended: bool,
    /// A run has read what the recording lacks.
    is_incomplete: bool,
}

/// Writes a pipe's contents to one run.
pub(super) struct Feeder {
    thread: JoinHandle<Recording>,
    must_stop: Arc<AtomicBool>,
}

impl Input {
    pub(super) fn new(repetitions: u32) -> Self {
        let stdin = io::stdin().as_fd().try_clone_to_owned().map(File::from);
        let Some(mut source) = stdin.ok().filter(|it| repetitions > 1 && !it.is_terminal()) else {
            return Self::Inherited;
        };
        let kind = source.metadata().map(|metadata| metadata.file_type());
        if kind.is_ok_and(|kind| kind.is_fifo() || kind.is_socket()) {
            let recorded = Vec::new();
            return Self::Pipe(Recording {
                source,
                recorded,
                has_ended: false,
                is_incomplete: false,
            });
        }
        source.stream_position().map_or(Self::Inherited, |start| Self::File(source, start))
    }

    /// A feeder must be given to [`Self::take_back`] after the run.
    pub(super) fn for_next_run(&mut self) -> Result<(Stdio, Option<Feeder>)> {
        match self {
            Self::Inherited => {}
            Self::File(file, start) => {
                file.seek(SeekFrom::Start(*start)).context("cannot rewind standard input")?;
            }
            Self::Pipe(recording) => recording.prepare()?,
        }
        let recording = match std::mem::replace(self, Self::Inherited) {
            Self::Pipe(recording) => recording,
            other => {
                *self = other;
                return Ok((Stdio::inherit(), None));
            }
        };
        let (reader, writer) = io::pipe()?;
        fcntl(&writer, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        let must_stop = Arc::new(AtomicBool::new(false));
        let shared = must_stop.clone();
        let thread = std::thread::spawn(move || {
            let mut recording = recording;
            // An error means that the command has stopped reading, which is its right.
            let _ = recording.feed(writer, &shared);
            recording
        });
        Ok((reader.into(), Some(Feeder { thread, must_stop })))
    }

    pub(super) fn take_back(&mut self, feeder: Option<Feeder>) {
        let Some(Feeder { thread, must_stop }) = feeder else { return };
        must_stop.store(true, SeqCst);
        if let Ok(recording) = thread.join() {
            *self = Self::Pipe(recording);
        }
    }
}

impl Recording {
    /// Reads all that comes without a pause, so that the first run does not pay for its producer.
    fn prepare(&mut self) -> Result<()> {
        ensure!(
            !self.is_incomplete,
            "standard input is a pipe of over {} GiB, which is the limit for giving it to each \
             repetition; redirect a file, or put the pipe into the command: `-- sh -c '… | …'`",
            MAX_RECORDED_BYTES >> 30
        );
        let mut chunk = vec![0; CHUNK_BYTES];
        while !self.has_ended && self.has_room() && await_readable(&self.source, PATIENCE)? {
            pmbench_host::interrupt::check()?;
            self.read_more(&mut chunk).context("cannot read standard input")?;
        }
        Ok(())
    }

    fn has_room(&self) -> bool {
        self.recorded.len() <= MAX_RECORDED_BYTES
    }

    fn read_more(&mut self, chunk: &mut [u8]) -> io::Result<usize> {
        let len = self.source.read(chunk)?;
        self.has_ended = len == 0;
        if self.has_room() {
            self.recorded.extend_from_slice(&chunk[..len]);
        } else {
            self.is_incomplete |= len > 0;
        }
        Ok(len)
    }

    /// What is recorded, and then whatever else comes.
    fn feed(&mut self, mut to: PipeWriter, must_stop: &AtomicBool) -> Result<()> {
        send(&self.recorded, &mut to, must_stop)?;
        let mut chunk = vec![0; CHUNK_BYTES];
        while !self.has_ended && !must_stop.load(SeqCst) {
            if await_readable(&self.source, Duration::from_millis(POLL_MS.into()))? {
                let len = self.read_more(&mut chunk)?;
                send(&chunk[..len], &mut to, must_stop)?;
            }
        }
        Ok(())
    }
}

/// It never blocks for good, since a daemon of the command may hold the pipe and not read it.
fn send(mut bytes: &[u8], to: &mut PipeWriter, must_stop: &AtomicBool) -> io::Result<()> {
    while !bytes.is_empty() && !must_stop.load(SeqCst) {
        match to.write(bytes) {
            Ok(len) => bytes = &bytes[len..],
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                let _ = poll(&mut [PollFd::new(to.as_fd(), PollFlags::POLLOUT)], POLL_MS);
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
