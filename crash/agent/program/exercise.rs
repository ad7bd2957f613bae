//! Writes to a recovered file system. Damage to its allocator or its
//! checksums often shows only then.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use pmbench_agent::{Entry, Kind};

use crate::dump;

const PROBE: &str = ".pmbench-probe";
const DATA: &[u8] = b"written after the crash\n";

/// A new file in each directory, more data in each file, and then the removal of all.
pub(crate) fn run(entries: &[(PathBuf, Entry)], max_bytes: u64) -> Result<()> {
    let of_kind = |kind| entries.iter().filter(move |(_, entry)| entry.kind == kind);
    for (path, entry) in of_kind(Kind::Directory) {
        let probe = path.join(PROBE);
        let came_back = fs::write(&probe, DATA).and_then(|()| Ok(fs::read(&probe)? == DATA));
        let came_back = unless_full(came_back, true)
            .with_context(|| format!("cannot create a file in {}", entry.path))?;
        ensure!(came_back, "a new file in {} does not hold what was written", entry.path);
    }
    for (path, entry) in of_kind(Kind::File) {
        let content = dump::file_content(path, max_bytes)
            .with_context(|| format!("cannot read {} again", entry.path))?;
        ensure!(content == entry.content, "writing a new file has changed {}", entry.path);
    }
    for (path, entry) in of_kind(Kind::File) {
        let appended =
            File::options().append(true).open(path).and_then(|mut file| file.write_all(DATA));
        unless_full(appended, ()).with_context(|| format!("cannot append to {}", entry.path))?;
    }
    for (path, entry) in entries.iter().skip(1).rev() {
        let removed = match entry.kind {
            Kind::Directory => fs::remove_file(path.join(PROBE))
                .or_else(
                    |error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) },
                )
                .and_then(|()| fs::remove_dir(path)),
            _ => fs::remove_file(path),
        };
        removed.with_context(|| format!("cannot remove {}", entry.path))?;
    }
    Ok(())
}

/// A test may fill the file system.
fn unless_full<T>(result: io::Result<T>, instead: T) -> io::Result<T> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::FileTooLarge) => {
            Ok(instead)
        }
        result => result,
    }
}
