//! Results go to standard output, all else to standard error. Neither panics
//! when its reader has gone, as `println!` would.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};

use anyhow::{Context, Result};

pub(crate) fn result(text: impl Display) -> Result<()> {
    is_read(text).map(drop)
}

/// Like [`result`], and says whether anyone still reads.
pub(crate) fn is_read(text: impl Display) -> Result<bool> {
    match write(io::stdout().lock(), text) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(false),
        written => written.map(|()| true).context("cannot write to standard output"),
    }
}

/// For text that pmbench has made itself.
pub(crate) fn verbatim(bytes: &[u8]) -> Result<()> {
    match io::stdout().write_all(bytes) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

pub(crate) fn status(text: impl Display) {
    let _ = write(io::stderr().lock(), text);
}

pub(crate) fn warning(text: impl Display) {
    status(format_args!("warning: {text}"));
}

pub(crate) fn error(text: impl Display) {
    status(format_args!("error: {text}"));
}

/// Control characters from users' files and paths must not drive the terminal.
pub(crate) fn harmless(text: impl Display) -> String {
    text.to_string().replace(|c: char| c.is_control() && c != '\n', "\u{fffd}")
}

fn write(mut to: impl Write, text: impl Display) -> io::Result<()> {
    let mut line = harmless(text);
    line.push('\n');
    to.write_all(line.as_bytes())
}
