//! A private pool file, in a folder that goes with it.

use std::collections::BTreeSet;
use std::fs::{File, Metadata};
use std::io::ErrorKind;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::unistd::{Whence, geteuid, lseek};
use pmbench_model::{CrashImage, Image};
use pmbench_trace::{Event, LINE_BYTES, Medium};
use tempfile::TempDir;

const PREFIX: &str = "pmbench-pool-";
/// Until then, its owner may not have locked it yet.
const SETTLED: Duration = Duration::from_secs(10);
const PAGE_BYTES: u64 = 4096;
/// Containers have a small `/dev/shm`, and a pool of PMDK's takes all its size at once.
const ENOUGH_BYTES: u64 = 2 << 30;

pub(super) struct Pool {
    pub(super) path: PathBuf,
    _folder: TempDir,
    _lock: File,
}

/// Where pools go. Its path needs no quotes, so `{pool}` works within any.
fn home() -> PathBuf {
    let is_plain = |path: &PathBuf| {
        path.is_absolute()
            && path.to_str().is_some_and(|it| {
                it.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c))
            })
    };
    let has_room = |path: &PathBuf| {
        nix::sys::statvfs::statvfs(path)
            .is_ok_and(|it| it.blocks_available() * it.fragment_size() >= ENOUGH_BYTES)
    };
    let chosen = std::env::var_os("TMPDIR").map(PathBuf::from).filter(is_plain);
    chosen.or_else(|| Some("/dev/shm".into()).filter(has_room)).unwrap_or("/tmp".into())
}

/// It removes the pools of this user's runs that were killed, which may take up memory.
pub(super) fn clean_home() -> PathBuf {
    let home = home();
    let entries = std::fs::read_dir(&home).into_iter().flatten().flatten();
    for entry in entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(PREFIX)) {
        let is_settled = |it: &Metadata| {
            it.modified().is_ok_and(|time| time.elapsed().is_ok_and(|age| age > SETTLED))
        };
        let is_own = entry
            .metadata()
            .is_ok_and(|it| it.is_dir() && it.uid() == geteuid().as_raw() && is_settled(&it));
        if is_own && File::open(entry.path()).is_ok_and(|folder| folder.try_lock().is_ok()) {
            let _ = std::fs::remove_dir_all(entry.path());
        }
    }
    home
}

/// From the first to the last changed byte of each run of changed cache lines. A line that has not
/// changed is in no run, since its stores may still be in flight.
fn changed_runs(before: &[u8], now: &[u8]) -> Vec<Range<usize>> {
    let line_bytes = LINE_BYTES as usize;
    let mut runs = Vec::<Range<usize>>::new();
    for line in (0..now.len()).step_by(line_bytes) {
        let mut changed = (line..line + line_bytes).filter(|&at| now[at] != before[at]);
        let Some(first) = changed.next() else { continue };
        let end = changed.next_back().unwrap_or(first) + 1;
        match runs.last_mut() {
            Some(run) if run.end + line_bytes > line => run.end = end,
            _ => runs.push(first..end),
        }
    }
    runs
}

impl Pool {
    /// The file is absent if the image has no length.
    pub(super) fn new(home: &Path, image: &CrashImage) -> Result<Self> {
        let failed = || {
            format!("cannot write a pool to {}; set TMPDIR to a folder with room", home.display())
        };
        let folder =
            tempfile::Builder::new().prefix(PREFIX).tempdir_in(home).with_context(failed)?;
        let lock = File::open(folder.path())
            .and_then(|lock| lock.lock().map(|()| lock))
            .with_context(failed)?;
        let (path, bytes) = (folder.path().join("pool"), image.length());
        if bytes > 0 {
            let file = File::create_new(&path).with_context(failed)?;
            file.set_len(bytes)
                .and_then(|()| image.save(Medium::Pm, bytes, &file, 0))
                .with_context(failed)?;
        }
        Ok(Self { path, _folder: folder, _lock: lock })
    }

    pub(super) fn length(&self) -> u64 {
        self.path.metadata().map_or(0, |metadata| metadata.len())
    }

    /// None if there is no such file.
    pub(super) fn open(&self) -> Result<Option<File>> {
        match File::open(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            opened => Ok(Some(opened.context("cannot read the pool")?)),
        }
    }

    /// Whether the path still leads to a file that [`Self::open`] has given.
    pub(super) fn is_still(&self, file: &File) -> bool {
        match (self.path.metadata(), file.metadata()) {
            (Ok(now), Ok(before)) => (now.dev(), now.ino()) == (before.dev(), before.ino()),
            _ => false,
        }
    }

    /// The runs of cache lines in which the file is not as `image` has it, each with its address.
    pub(super) fn differences(&self, image: &Image) -> Result<Vec<(u64, Vec<u8>)>> {
        let file = self.open()?;
        ensure!(!self.path.is_dir(), "{{pool}} has become a folder; it must be one file");
        let written = image.contents().filter_map(|event| {
            if let Event::Contents { address, .. } = event { Some(address) } else { None }
        });
        let (mut pages, mut end) = (BTreeSet::from_iter(written), 0);
        while let Some((file, Ok(start))) =
            file.as_ref().map(|file| (file, lseek(file, end, Whence::SeekData)))
        {
            end = lseek(file, start, Whence::SeekHole)?;
            pages.extend(
                (start as u64 / PAGE_BYTES..(end as u64).div_ceil(PAGE_BYTES))
                    .map(|page| page * PAGE_BYTES),
            );
        }
        let (mut found, length) = (Vec::new(), self.length());
        for page in pages {
            let (mut now, before) =
                ([0; PAGE_BYTES as usize], image.read(Medium::Pm, page, PAGE_BYTES));
            if let Some(file) = &file {
                file.read_exact_at(
                    &mut now[..length.saturating_sub(page).min(PAGE_BYTES) as usize],
                    page,
                )
                .context("cannot read the pool")?;
            }
            if now != before {
                let runs = changed_runs(before, &now).into_iter();
                found.extend(runs.map(|run| (page + run.start as u64, now[run].to_vec())));
            }
        }
        Ok(found)
    }

    pub(super) fn image(&self) -> Result<Image> {
        let mut image = Image::default();
        image.apply(Event::Length(self.length()));
        for (address, data) in self.differences(&image)? {
            image.write(Medium::Pm, address, &data);
        }
        Ok(image)
    }
}
