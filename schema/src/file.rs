//! Opens files that anything may have replaced, without hanging and within a limit of size.

use std::fs::{self, File};
use std::io::Read;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Result, ensure};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, poll};

use crate::units::{format_size, format_size_roughly};

/// How long a named pipe may wait for the program that writes to it.
const WRITER_PATIENCE_MS: u16 = 2000;

/// Opens a stored or imported file. Pipes and devices are refused, since they may never end.
/// The error does not name the file.
pub fn open_plain(path: &Path, max_bytes: u64) -> Result<File> {
    let metadata = fs::metadata(path)?;
    ensure!(metadata.is_file(), "it is not a plain file; put the file itself in its place");
    ensure!(
        metadata.len() <= max_bytes,
        "it has {}, and the limit is {}; check that it is the right file, or restore it from a copy",
        format_size_roughly(metadata.len()),
        format_size(max_bytes)
    );
    Ok(File::open(path)?)
}

/// Reads all of a file that [`open_plain`] accepts.
pub fn read_plain(path: &Path, max_bytes: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    open_plain(path, max_bytes)?.take(max_bytes).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Reads up to `max_bytes` of a file or of a pipe, such as the shell's `<(…)`.
pub(crate) fn read_start(path: &Path, max_bytes: u64) -> Result<Vec<u8>> {
    let is_pipe = fs::metadata(path)?.file_type().is_fifo();
    let file = if is_pipe { open_pipe(path)? } else { File::open(path)? };
    let mut bytes = Vec::new();
    (&file).take(max_bytes).read_to_end(&mut bytes)?;
    // A writer that has come and gone leaves a hang-up, which counts as ready.
    ensure!(
        !is_pipe || !bytes.is_empty() || is_ready(&file, 0)?,
        "it is a pipe that nothing writes to; start its writer, or name a file"
    );
    Ok(bytes)
}

/// A plain `open` of a named pipe would wait for a writer forever.
fn open_pipe(path: &Path) -> Result<File> {
    let pipe = File::options().read(true).custom_flags(OFlag::O_NONBLOCK.bits()).open(path)?;
    is_ready(&pipe, WRITER_PATIENCE_MS)?;
    fcntl(&pipe, FcntlArg::F_SETFL(OFlag::empty()))?;
    Ok(pipe)
}

fn is_ready(pipe: &File, patience_ms: u16) -> Result<bool> {
    Ok(poll(&mut [PollFd::new(pipe.as_fd(), PollFlags::POLLIN)], patience_ms)? > 0)
}
