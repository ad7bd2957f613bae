//! A result folder that this process alone may write to.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::ops::Deref;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::fcntl::OFlag;
use nix::sys::statvfs::statvfs;
use pmbench_schema::text::file_name;
use pmbench_schema::units::{MIB, format_size, format_size_roughly};

use crate::find::{DEFAULT_PARENT, TIMESTAMP};
use crate::{Kind, find_to_resume};

/// A file and not the folder itself, which NFS cannot lock across hosts. One that a killed
/// pmbench has left is unlocked, and counts for nothing.
const LOCK_FILE: &str = ".pmbench-lock";
/// Even the smallest results, with their report, need most of this.
const LEAST_FREE_BYTES: u64 = MIB;
/// Each loss of a race for a name or a lock costs one.
const MAX_ATTEMPTS: u32 = 10_000;

/// Dropping it gives the folder up, and removes a new one to which nothing was written.
#[derive(Debug)]
pub struct Folder {
    path: PathBuf,
    is_resumed: bool,
    // In this order, since a folder can go only after its lock file.
    _lock: Lock,
    _made: MadeFolders,
}

#[derive(Debug)]
struct Lock {
    path: PathBuf,
    file: File,
}

/// The folders that a claim has made, the outermost first.
#[derive(Debug, Default)]
struct MadeFolders(Vec<PathBuf>);

impl Folder {
    /// Takes `out` if it holds nothing yet, and by default makes `results/NAME-TIMESTAMP`.
    pub fn claim(out: Option<&Path>, name: &str) -> Result<Self> {
        let mut made = MadeFolders::default();
        let path = match out {
            Some(out) => {
                // Not even the lock goes into a folder that has something else.
                ensure_is_empty(out)?;
                made.make(out).with_context(|| cannot_create(out))?;
                out.into()
            }
            None => made.make_with_new_name(name)?,
        };
        let folder = Self::hold(path, made, false)?;
        // Again, now that nobody else can be writing.
        ensure_is_empty(&folder)?;
        folder.ensure_has_room()?;
        log::info!("claimed the result folder {}", folder.display());
        Ok(folder)
    }

    /// The path that [`Folder::claim`] would take, for a dry run. It makes nothing.
    pub fn preview(out: Option<&Path>, name: &str) -> Result<PathBuf> {
        match out {
            Some(out) => ensure_is_empty(out).map(|()| out.into()),
            None => Ok(Path::new(DEFAULT_PARENT).join(default_name(name))),
        }
    }

    /// Takes a folder with all that it holds, to add to that.
    pub fn take_up(path: &Path) -> Result<Self> {
        ensure!(path.is_dir(), "there is no folder {}; check `--out`", path.display());
        let folder = Self::hold(path.into(), MadeFolders::default(), true)?;
        log::info!("took up the result folder {}", folder.display());
        Ok(folder)
    }

    /// What `--out` and `--resume` ask for. A start that was killed before it had written
    /// anything has left nothing to resume, so its folder is claimed anew.
    pub fn open(kind: Kind, out: Option<&Path>, name: &str, resume: bool) -> Result<Self> {
        if !resume || out.is_some_and(is_empty) {
            return Self::claim(out, name);
        }
        Self::take_up(&find_to_resume(kind, out, name)?)
    }

    pub fn is_resumed(&self) -> bool {
        self.is_resumed
    }

    fn hold(path: PathBuf, made: MadeFolders, is_resumed: bool) -> Result<Self> {
        match Lock::take(&path) {
            Ok(Some(lock)) => Ok(Self { path, is_resumed, _lock: lock, _made: made }),
            Ok(None) => bail!(in_use(&path)),
            Err(error) => bail!(
                "cannot write to {}: {error}; make room there, or choose another `--out`",
                path.display()
            ),
        }
    }

    fn ensure_has_room(&self) -> Result<()> {
        // Some file systems give no size at all.
        let Some(usage) = statvfs(&self.path).ok().filter(|usage| usage.blocks() > 0) else {
            return Ok(());
        };
        let is_root = nix::unistd::geteuid().is_root();
        let free_blocks = if is_root { usage.blocks_free() } else { usage.blocks_available() };
        let free_bytes = free_blocks.saturating_mul(usage.fragment_size());
        ensure!(
            free_bytes >= LEAST_FREE_BYTES,
            "the disk of {} has {} free, and results need at least {}; make room there, or choose another `--out`",
            self.display(),
            format_size_roughly(free_bytes),
            format_size(LEAST_FREE_BYTES)
        );
        Ok(())
    }
}

impl Deref for Folder {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.path
    }
}

fn default_name(name: &str) -> String {
    format!("{}-{}", file_name(name), jiff::Timestamp::now().strftime(TIMESTAMP))
}

fn is_empty(folder: &Path) -> bool {
    let mut entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.all(|entry| entry.file_name() == LOCK_FILE)
}

fn ensure_is_empty(folder: &Path) -> Result<()> {
    ensure!(
        folder.is_dir() || !folder.exists(),
        "{} is not a folder; choose another `--out`",
        folder.display()
    );
    if is_empty(folder) {
        return Ok(());
    }
    let hint = match Kind::of(folder) {
        Some(Kind::Sweep | Kind::Campaign | Kind::Corpus) => {
            ", or, if its work was cut short, repeat that command with `--resume`"
        }
        Some(Kind::Program) | None => "",
    };
    bail!(
        "{} is not empty, and results are never overwritten; choose another `--out`{hint}",
        folder.display()
    )
}

fn in_use(folder: &Path) -> String {
    format!(
        "another pmbench is writing to {}; wait for it, end it, or choose another `--out`",
        folder.display()
    )
}

fn cannot_create(folder: &Path) -> String {
    format!("cannot create {} (choose another `--out`)", folder.display())
}

impl Lock {
    /// None if another process has it.
    fn take(folder: &Path) -> io::Result<Option<Self>> {
        let path = folder.join(LOCK_FILE);
        let mut options = File::options();
        options.write(true).create(true);
        options.custom_flags((OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK).bits());
        for _ in 0..MAX_ATTEMPTS {
            let file = options.open(&path)?;
            match file.try_lock() {
                Ok(()) => {}
                Err(TryLockError::WouldBlock) => return Ok(None),
                // Some network file systems have no locks, which is no reason to refuse them.
                Err(TryLockError::Error(error)) => {
                    log::info!("cannot lock {}, and going on without: {error}", path.display())
                }
            }
            // Its last holder may have removed the file between our open and our lock.
            let inode = file.metadata()?.ino();
            if fs::metadata(&path).is_ok_and(|named| named.ino() == inode) {
                let mut lock = Self { path, file };
                // This finds a full quota, which no count of free blocks shows.
                lock.file.write_all(b"\n")?;
                return Ok(Some(lock));
            }
        }
        Ok(None)
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

impl MadeFolders {
    /// Makes `folder` and its parents, and says whether `folder` itself is new.
    fn make(&mut self, folder: &Path) -> io::Result<bool> {
        let mut created = fs::create_dir(folder);
        // Another pmbench may remove an empty parent just when we need it.
        for _ in 0..3 {
            let lacks_parent =
                created.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound);
            if let Some(parent) = folder.parent().filter(|_| lacks_parent) {
                self.make(parent)?;
                created = fs::create_dir(folder);
            }
        }
        match created {
            Ok(()) => {
                self.0.push(folder.into());
                Ok(true)
            }
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Making a folder is atomic, so of all who want one name, one gets it.
    fn make_with_new_name(&mut self, name: &str) -> Result<PathBuf> {
        let stem = default_name(name);
        for number in 1..=MAX_ATTEMPTS {
            let name = if number == 1 { stem.clone() } else { format!("{stem}-{number}") };
            let folder = Path::new(DEFAULT_PARENT).join(name);
            if self.make(&folder).with_context(|| cannot_create(&folder))? {
                return Ok(folder);
            }
        }
        bail!("{DEFAULT_PARENT}/ has no free name for the result folder; name one with `--out`")
    }
}

impl Drop for MadeFolders {
    fn drop(&mut self) {
        for folder in self.0.iter().rev() {
            // This fails, as it should, if the folder has results.
            let _ = fs::remove_dir(folder);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn of_many_who_claim_one_folder_at_once_one_gets_it() {
        let scratch = tempfile::tempdir().unwrap();
        for round in 0..50 {
            let out = scratch.path().join(format!("{round}/out"));
            fs::create_dir_all(&out).unwrap();
            let start = Barrier::new(4);
            let claim = || {
                start.wait();
                Folder::claim(Some(&out), "")
            };
            let claims = std::thread::scope(|scope| {
                [(); 4].map(|()| scope.spawn(claim)).map(|thread| thread.join().unwrap())
            });
            assert_eq!(claims.iter().filter(|claim| claim.is_ok()).count(), 1, "{claims:?}");
        }
    }

    #[test]
    fn an_unused_claim_leaves_nothing_and_a_used_one_only_its_results() {
        let scratch = tempfile::tempdir().unwrap();
        let out = scratch.path().join("a/b/out");
        drop(Folder::claim(Some(&out), "").unwrap());
        assert_eq!(fs::read_dir(&scratch).unwrap().count(), 0);

        let folder = Folder::claim(Some(&out), "").unwrap();
        fs::write(folder.join("result"), "1").unwrap();
        assert!(Folder::take_up(&out).is_err());
        drop(folder);
        assert_eq!(fs::read_dir(&out).unwrap().count(), 1);
        assert!(Folder::claim(Some(&out), "").is_err());
        assert!(Folder::take_up(&out).unwrap().is_resumed());
    }

    #[test]
    fn the_lock_file_of_a_killed_start_counts_for_nothing() {
        let scratch = tempfile::tempdir().unwrap();
        fs::write(scratch.path().join(LOCK_FILE), "\n").unwrap();
        let folder = Folder::open(Kind::Campaign, Some(scratch.path()), "", true).unwrap();
        assert!(!folder.is_resumed());
    }
}
