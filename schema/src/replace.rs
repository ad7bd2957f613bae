//! Writes a file of results as a whole.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::Path;

use anyhow::{Context, Result};

/// Readers see the old contents or the new, even after a power failure.
pub fn replace_file(path: &Path, contents: &[u8]) -> Result<()> {
    replace_with(path, |to| to.write_all(contents))
}

pub fn replace_with(
    path: &Path,
    write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> Result<()> {
    let partial = path.with_added_extension("partial");
    // A link under that name must not lead the write to another file, or to a device.
    let _ = fs::remove_file(&partial);
    let replaced = File::create_new(&partial).and_then(|file| {
        let mut writer = BufWriter::new(file);
        write(&mut writer)?;
        writer.into_inner()?.sync_data()?;
        fs::rename(&partial, path)?;
        // Not every file system can sync a folder.
        let _ = path.parent().map(|folder| File::open(folder)?.sync_all());
        Ok(())
    });
    let replaced = replaced.inspect_err(|_| drop(fs::remove_file(&partial)));
    replaced.with_context(|| format!("cannot write {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_link_is_followed() {
        let folder = tempfile::tempdir().unwrap();
        let path = |name| folder.path().join(name);
        fs::write(path("mine"), "kept").unwrap();
        for link in ["result", "result.partial"] {
            std::os::unix::fs::symlink("mine", path(link)).unwrap();
        }
        replace_file(&path("result"), b"new").unwrap();
        let read = |name| fs::read_to_string(path(name)).unwrap();
        assert_eq!([read("mine"), read("result")], ["kept", "new"]);
    }
}
