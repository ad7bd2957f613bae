//! Keeps the host's result folder equal to the guest's. Between the guest's
//! ordinary lines of text, a line that starts with STX is a message in JSON.

use std::fs::{self, File, Metadata};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use pmbench_schema::MANIFEST_FILE;
use pmbench_schema::replace_file;
use serde::{Deserialize, Serialize};

use pmbench_store::Folder;

use crate::results::TABLE_FILES;

const START: char = '\x02';
/// A serial port costs CPU time, which would count in the window.
const HEARTBEAT: Duration = Duration::from_secs(60);

/// As in the guest, the row in `runs.csv` comes after the rest of its run.
pub(super) fn files() -> impl Iterator<Item = &'static str> {
    TABLE_FILES.into_iter().chain([MANIFEST_FILE])
}

#[derive(Serialize, Deserialize)]
pub(super) enum Message {
    /// For standard output.
    Result(String),
    Patch(Patch),
    Alive,
}

/// From `offset` on, the file is `text`.
#[derive(Serialize, Deserialize)]
pub(super) struct Patch {
    name: String,
    offset: u64,
    text: String,
}

impl Message {
    pub(super) fn parse(line: &str) -> Result<Option<Self>> {
        let parsed = line.strip_prefix(START).map(serde_json::from_str).transpose();
        parsed.context("a message from the guest is damaged")
    }

    /// It has left the port on return, and so costs nothing in the next window.
    fn send(&self) -> Result<()> {
        let mut port = io::stderr().lock();
        port.write_all(format!("{START}{}\n", serde_json::to_string(self)?).as_bytes())?;
        let _ = nix::sys::termios::tcdrain(&port);
        Ok(())
    }
}

/// The guest's side.
pub struct Mirror {
    folder: PathBuf,
    /// Each file as the host has it.
    known: Vec<Option<Version>>,
    last_sign: Instant,
}

/// A file is only appended to, or replaced by another.
#[derive(Clone, Copy)]
struct Version {
    inode: u64,
    len: u64,
}

impl From<Metadata> for Version {
    fn from(metadata: Metadata) -> Self {
        Self { inode: metadata.ino(), len: metadata.len() }
    }
}

impl Mirror {
    /// Before anything has touched `folder`, which is then as the host has it.
    pub fn new(folder: &Path) -> Self {
        let known =
            files().map(|name| fs::metadata(folder.join(name)).ok().map(Version::from)).collect();
        Self { folder: folder.into(), known, last_sign: Instant::now() }
    }

    pub fn print(text: &str) -> Result<()> {
        Message::Result(text.into()).send()
    }

    pub fn beat(&mut self) -> Result<()> {
        if self.last_sign.elapsed() < HEARTBEAT {
            return Ok(());
        }
        self.last_sign = Instant::now();
        Message::Alive.send()
    }

    /// Sends what has changed.
    pub fn update(&mut self) -> Result<()> {
        for (name, known) in files().zip(&mut self.known) {
            let (mut file, mut text) = (File::open(self.folder.join(name))?, String::new());
            let now = Version::from(file.metadata()?);
            let appended_to =
                known.filter(|known| known.inode == now.inode && name != MANIFEST_FILE);
            let offset = appended_to.map_or(0, |known| known.len);
            file.seek(SeekFrom::Start(offset)).and_then(|_| file.read_to_string(&mut text))?;
            if !text.is_empty() {
                Message::Patch(Patch { name: name.into(), offset, text }).send()?;
            }
            *known = Some(now);
        }
        self.last_sign = Instant::now();
        Ok(())
    }
}

/// The host's side.
pub(super) struct Receiver {
    folder: PathBuf,
    /// None in a dry run.
    held: Option<Folder>,
    has_started: bool,
}

impl Receiver {
    pub(super) fn new(folder: PathBuf, held: Option<Folder>) -> Self {
        Self { folder, held, has_started: false }
    }

    pub(super) fn folder(&self) -> &Path {
        &self.folder
    }

    pub(super) fn has_started(&self) -> bool {
        self.has_started
    }

    pub(super) fn apply(&mut self, Patch { name, offset, text }: &Patch) -> Result<()> {
        ensure!(files().any(|known| known == name), "the guest sent {name:?}, which is no result");
        let path = self.held.as_ref().context("the guest sent results in a dry run")?.join(name);
        if *offset == 0 {
            replace_file(&path, text.as_bytes())?;
        } else {
            let appended = File::options().write(true).open(&path).and_then(|file| {
                let written =
                    file.write_all_at(text.as_bytes(), *offset).and_then(|()| file.sync_data());
                written.inspect_err(|_| drop(file.set_len(*offset)))
            });
            appended.with_context(|| format!("cannot write {}", path.display()))?;
        }
        self.has_started |= name == MANIFEST_FILE;
        Ok(())
    }
}
