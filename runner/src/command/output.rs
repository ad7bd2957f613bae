//! Reads what a command prints, and keeps what pmbench needs of it.

use std::io::{self, PipeReader, Read, Write};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use pmbench_fio::MAX_OUTPUT_BYTES;

pub(super) const MAX_KEPT_BYTES: usize = 64 << 20;
const SIGN_OF_FIO: &[u8] = b"\"fio version\"";
/// A child of the command may keep its output open for good.
const GRACE: Duration = Duration::from_millis(500);
/// For `output.csv`.
const STORED_LINES: usize = 40;
/// For an error.
const QUOTED_LINES: usize = 3;
const MAX_LINE_CHARS: usize = 300;

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Mode {
    /// It goes on to our own output, and is kept from the start of a fio report.
    PassOn,
    /// It is kept, and not shown.
    #[default]
    Keep,
}

#[derive(Default)]
pub(super) struct Printed {
    pub(super) kept: Vec<u8>,
    /// Whether the start was dropped, for [`MAX_KEPT_BYTES`].
    pub(super) is_cut: bool,
    /// How many there were in all.
    pub(super) bytes: u64,
    pub(super) has_sign_of_fio: bool,
}

pub(super) struct Reader {
    printed: Arc<Mutex<Printed>>,
    /// Closes at the end of the output.
    ended: Receiver<()>,
}

impl Reader {
    pub(super) fn start(mut from: PipeReader, mode: Mode) -> Self {
        let (printed, (sender, ended)) = (Arc::<Mutex<Printed>>::default(), mpsc::channel());
        let shared = printed.clone();
        std::thread::spawn(move || {
            let (_open, mut buffer) = (sender, vec![0; 64 << 10]);
            while let Ok(len @ 1..) = from.read(&mut buffer) {
                shared.lock().unwrap_or_else(PoisonError::into_inner).add(&buffer[..len], mode);
                // The command then finds its pipe closed, as it would have without us.
                if mode == Mode::PassOn && pass_on(&buffer[..len]).is_err() {
                    break;
                }
            }
        });
        Self { printed, ended }
    }

    /// What comes later is still read, so that a server that prints does not die of it.
    pub(super) fn finish(self) -> Printed {
        let _ = self.ended.recv_timeout(GRACE);
        std::mem::take(&mut self.printed.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

fn pass_on(chunk: &[u8]) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(chunk)?;
    stdout.flush()
}

impl Printed {
    fn add(&mut self, chunk: &[u8], mode: Mode) {
        self.bytes += chunk.len() as u64;
        match mode {
            Mode::PassOn => self.keep_from_report(chunk),
            Mode::Keep => {
                if self.kept.len() + chunk.len() > MAX_KEPT_BYTES {
                    self.kept.drain(..MAX_KEPT_BYTES / 2);
                    self.is_cut = true;
                }
                self.kept.extend_from_slice(chunk);
            }
        }
    }

    fn keep_from_report(&mut self, chunk: &[u8]) {
        if !self.has_sign_of_fio {
            // Enough for a sign that straddles two chunks.
            self.kept.drain(..self.kept.len().saturating_sub(2 * SIGN_OF_FIO.len()));
        }
        if (self.kept.len() as u64) < MAX_OUTPUT_BYTES {
            self.kept.extend_from_slice(chunk);
        }
        self.has_sign_of_fio =
            self.has_sign_of_fio || memchr::memmem::find(&self.kept, SIGN_OF_FIO).is_some();
    }

    pub(super) fn last_lines(&self) -> Vec<String> {
        let lines = self.kept.rsplit(|byte| b"\n\r".contains(byte)).map(<[u8]>::trim_ascii);
        let lines = lines.filter(|line| !line.is_empty()).take(STORED_LINES);
        let shortened =
            |line| String::from_iter(String::from_utf8_lossy(line).chars().take(MAX_LINE_CHARS));
        let mut lines = Vec::from_iter(lines.map(shortened));
        lines.reverse();
        lines
    }

    /// A clause for a message.
    pub(super) fn ending(&self) -> String {
        let lines = self.last_lines();
        if lines.is_empty() {
            return "it printed nothing".into();
        }
        format!(
            "its output ends: {}",
            lines[lines.len().saturating_sub(QUOTED_LINES)..].join(" / ")
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_is_kept_wherever_the_chunks_end_and_other_output_is_not() {
        let report = "\n{\n  \"fio version\" : \"fio-3.33\",\n  \"jobs\" : []\n}\n";
        let text = "noise ".repeat(500) + report;
        for len in 1..60 {
            let mut printed = Printed::default();
            text.as_bytes().chunks(len).for_each(|chunk| printed.add(chunk, Mode::PassOn));
            assert!(printed.kept.ends_with(report.as_bytes()) && printed.kept.len() < 200);
            assert_eq!(printed.bytes, text.len() as u64);
        }
    }
}
