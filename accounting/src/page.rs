//! The counters in shared memory. `docs/reference/formats.md` has the layout, in words of 64 bits.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::fence;

use anyhow::{Context, Result, ensure};
use pmbench_host::SharedWords;
use tempfile::NamedTempFile;

use crate::Task;
use crate::attribution::{Device, Tally};
use crate::policy::Load;

const MAGIC: [u8; 8] = *b"pmbcount";
const VERSION: u64 = 1;
const SEQUENCE: usize = 2;
const FLAGS: usize = 4;
const HAS_BYTES: u64 = 1;
const HAS_ENDED: u64 = 2;
const HEADER_WORDS: usize = 8;
const DEVICES: usize = 64;
const DEVICE_WORDS: usize = 16;
const NAME_BYTES: usize = 80;
const THREADS: usize = 1024;
const THREAD_WORDS: usize = 8;
const FIRST_THREAD: usize = HEADER_WORDS + DEVICES * DEVICE_WORDS;
const BYTES: usize = 8 * (FIRST_THREAD + THREADS * THREAD_WORDS);

pub(crate) struct ThreadSlot {
    pub(crate) task: Task,
    pub(crate) device: Device,
    pub(crate) cpu_ns: u64,
    pub(crate) tally: Tally,
    pub(crate) is_heavy: bool,
    pub(crate) is_pinned: bool,
}

/// Dropping it marks it as ended, and removes the file.
pub(crate) struct Page {
    path: PathBuf,
    words: SharedWords,
    /// Its lock tells a page in use from one that is left over.
    _file: File,
}

impl Page {
    pub(crate) fn create(path: &Path, has_bytes: bool) -> Result<Self> {
        remove_leftover(path)?;
        let create = || {
            let absolute = std::path::absolute(path)?;
            let file = NamedTempFile::new_in(absolute.parent().unwrap_or(&absolute))?;
            // Room now, rather than SIGBUS later.
            nix::fcntl::posix_fallocate(file.as_file(), 0, BYTES as i64)?;
            file.as_file().set_permissions(Permissions::from_mode(0o644))?;
            file.as_file().lock()?;
            let words = SharedWords::map(file.as_file(), BYTES)?;
            for (at, value) in [
                (0, u64::from_le_bytes(MAGIC)),
                (1, VERSION),
                (FLAGS, HAS_BYTES * u64::from(has_bytes)),
            ] {
                words[at].store(value, Relaxed);
            }
            std::io::Result::Ok(Self {
                _file: file.persist_noclobber(path)?,
                path: absolute,
                words,
            })
        };
        create().with_context(|| {
            format!("cannot create the page {} (put it in /dev/shm)", path.display())
        })
    }

    pub(crate) fn publish<'a>(
        &self,
        now_ns: u64,
        lost: u64,
        devices: impl Iterator<Item = (&'a String, Tally, Load)>,
        threads: &[ThreadSlot],
    ) {
        let put = |start: usize, values: &[u64]| {
            self.words[start..]
                .iter()
                .zip(values)
                .for_each(|(word, &value)| word.store(value, Relaxed));
        };
        let counters = |it: Tally| [it.write_ns, it.read_ns, it.written_bytes, it.read_bytes];
        let sequence = self.words[SEQUENCE].load(Relaxed);
        self.words[SEQUENCE].store(sequence + 1, Relaxed);
        fence(Release);
        let (mut device_count, mut thread_count) = (0, 0);
        for (name, tally, load) in devices.take(DEVICES) {
            let start = HEADER_WORDS + device_count * DEVICE_WORDS;
            put(start, &counters(tally));
            put(start + 4, &[load.heavy_threads as u64, load.is_overloaded().into()]);
            // The end of a path says the most.
            let end = &name[name.ceil_char_boundary(name.len().saturating_sub(NAME_BYTES - 1))..];
            let mut padded = [0; NAME_BYTES];
            padded[..end.len()].copy_from_slice(end.as_bytes());
            put(
                start + 6,
                &Vec::from_iter(
                    padded.as_chunks().0.iter().map(|&bytes| u64::from_le_bytes(bytes)),
                ),
            );
            device_count += 1;
        }
        for slot in threads.iter().filter(|slot| slot.device < DEVICES).take(THREADS) {
            let start = FIRST_THREAD + thread_count * THREAD_WORDS;
            let ids = slot.task.pid as u64 | (slot.task.tid as u64) << 32;
            put(start, &counters(slot.tally));
            put(
                start + 4,
                &[
                    slot.cpu_ns,
                    ids,
                    slot.device as u64,
                    u64::from(slot.is_heavy) | u64::from(slot.is_pinned) << 1,
                ],
            );
            thread_count += 1;
        }
        put(3, &[now_ns]);
        put(5, &[lost, device_count as u64, thread_count as u64]);
        self.words[SEQUENCE].store(sequence + 2, Release);
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        self.words[FLAGS].fetch_or(HAS_ENDED, Release);
        let _ = fs::remove_file(&self.path);
    }
}

fn remove_leftover(path: &Path) -> Result<()> {
    let Ok(found) = fs::symlink_metadata(path) else { return Ok(()) };
    let (name, mut magic) = (path.display(), [0; 8]);
    let file = Some(path).filter(|_| found.is_file()).and_then(|path| File::open(path).ok());
    let file = file.filter(|mut file| file.read_exact(&mut magic).is_ok() && magic == MAGIC);
    let file = file.with_context(|| {
        format!("{name} exists, and is no page of pmbench's; choose another name")
    })?;
    ensure!(
        !matches!(file.try_lock(), Err(TryLockError::WouldBlock)),
        "another `pmbench account` publishes {name}; choose another name"
    );
    fs::remove_file(path).with_context(|| format!("cannot replace {name}"))
}
